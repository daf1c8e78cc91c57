"""How much input is accepted. Each limit is far above real use; past one, the refusal is quick and cheap."""

MAX_LINE_LENGTH = 64 * 2**20  # bytes: room for an outline of a million vertices
MAX_LINES = 2**31 - 1  # line numbers are kept in 32 bits
MAX_CAPS = 1_000_000  # in one polygon
MAX_VERTICES = 2_000_000  # in one outline of great circles
MAX_CURVED_EDGES = 10_000  # in one outline of the edges format, whose check takes time as their square
MAX_CROSSED_VERTICES = 1_000  # in a polygon that crosses itself, whose filling takes time as their square
MAX_DECLARED_COUNT = 2**31 - 1  # of polygons or rows. Nothing is ever allocated on a text file's word
MAX_DECOMPRESSED_SIZE = 64 * 2**30  # bytes of a file that is streamed
MAX_LOADED_SIZE = 8 * 2**30  # decompressed bytes of a table or map, which is held whole
MAX_SMALL_FILE_SIZE = 16 * 2**20  # bytes of a config
MAX_TEXT_MOC_SIZE = 128 * 2**20  # bytes of a MOC that is not FITS
# Polygon files shrink 3 to 30 times. Text that grows by more than this, once past the free size, is a bomb.
MAX_COMPRESSION_RATIO = 200
FREE_DECOMPRESSED_SIZE = 64 * 2**20
MAX_LMAX = 20_000  # 3.2 GB of coefficients
MAX_NSIDE = 2**17  # 1.6 arcsec pixels, in a map that is written
MAX_BLOCK_SIZE = 2**28  # numbers in one block of a healsparse map, which is unpacked whole
MAX_MAP_PIXELS = 20_000_000  # pixels of a map that each become a polygon
MAX_BORDER_SIDES = 10_000_000  # sides on the border of a MOC, or of one value in a map
MAX_YAML_DEPTH = 20
MAX_REGION_DEPTH = 20  # of brackets in STC-S
