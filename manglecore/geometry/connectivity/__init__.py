"""Split a polygon into its connected parts."""
