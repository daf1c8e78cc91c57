"""A polygon's boundary, and what follows from it: edges, area, bounds, needless caps and a point inside."""
