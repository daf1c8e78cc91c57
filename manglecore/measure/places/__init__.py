"""Questions about places: the share of an aperture that is in a mask, and the distance to its border."""
