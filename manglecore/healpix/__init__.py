"""Polygons in HEALPix pixels: their exact areas, and the centres that they hold."""
