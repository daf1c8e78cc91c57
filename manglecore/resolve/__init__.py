"""From overlapping layers to a mask of disjoint polygons: snap, plan, balkanize, weigh and unify."""
