"""The shapes that the rows of a table describe."""
