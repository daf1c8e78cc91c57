"""Turn outlines, which may be concave or curved, into polygons."""
