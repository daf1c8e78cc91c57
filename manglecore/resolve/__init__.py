"""From overlapping layers to a mask of disjoint polygons; also set operations, `grow` and `minus`."""
