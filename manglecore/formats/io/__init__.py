"""Open files for reading and writing, whatever is in them."""
