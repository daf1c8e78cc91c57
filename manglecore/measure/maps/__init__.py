"""Exact sums over shapes of their areas within a mask and each HEALPix pixel."""
