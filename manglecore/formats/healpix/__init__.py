"""HEALPix maps and MOCs, read and written."""
