"""FITS images: their WCS, and the regions that their pixels make on the sky."""
