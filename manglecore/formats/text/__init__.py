"""Parse and print numbers in text, by the million."""
