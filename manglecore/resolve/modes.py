"""The ways in which a layer combines with what lies beneath. The config reads these, so nothing is imported here."""

COMBINE_MODES = ("override", "add", "min", "max", "multiply", "veto", "intersect")
OVERRIDE, ADD, MIN, MAX, MULTIPLY, VETO, INTERSECT = range(len(COMBINE_MODES))
