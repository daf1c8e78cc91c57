"""Caps, polygons and what follows from their shape alone. No input or output."""
