"""Random points with density proportional to a mask's weight."""
