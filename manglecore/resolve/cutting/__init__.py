"""Cut overlapping polygons into disjoint pieces (paper, "Balkanize")."""
