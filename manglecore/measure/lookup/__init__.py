"""Find the polygons that hold points."""
