# A small invented survey. Only `name` and `layers` are required. Paths start from this file's folder.

name: demo                  # the products go to results/demo/
frame: icrs                 # or fk5, fk4, galactic, ecliptic, sdss

# The layers are applied in order. `files` is a path, a pattern such as "fields_*.txt", or a list of them.
# `combine` says what a polygon does to the mask beneath it:
#   override (the default), add, min, max, multiply, veto or intersect
layers:
  - name: fields
    files: fields.txt
    combine: add            # the weight is the number of fields over a point

  - name: footprint
    files: footprint.txt
    combine: intersect      # keep only what lies inside

  - name: stars
    files: stars.txt
    combine: veto           # cut holes

  # A layer can also be any table, such as FITS or CSV:
  # - name: more stars
  #   files: stars.csv
  #   table: {shape: circle, ra: RA, dec: DEC, radius: 30 arcsec}    # each a column, or one value for all rows
  #   where: {MAG: {max: 12}}
  #   combine: veto

# Edges closer than this are moved onto each other, which closes the gaps between plates that were meant to abut.
# Without this section nothing is moved. Leave it out if holes or dithers of a few arcseconds matter.
snap: {axis: 2 arcsec, latitude: 2 arcsec, edge: 2 arcsec, edge_to_length: 0.01}

# The function is called at one point in each piece, and scales the layers' weight there.
weight: {function: "weights.py:completeness", mode: multiply}

# A product is made when its section is present.
harmonics: {lmax: 200}
randoms: {count: 100000, seed: 1}
# healpix: {nside: 1024}
# correlation: {theta: {min: 0.01 deg, max: 2 deg, count: 20}, data: galaxies.csv}
