"""Write the sky of non-zero weight for other programs: as an outline, or as HEALPix pixels."""
