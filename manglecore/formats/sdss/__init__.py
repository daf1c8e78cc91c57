"""SDSS polygon tables in FITS, of which `mask.fits` is one."""
