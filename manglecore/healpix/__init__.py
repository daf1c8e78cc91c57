"""Exact areas of polygons within HEALPix pixels."""
