"""Where a `Mask` keeps its polygons: in memory, or in the tiles of `mask.parquet` until they are needed."""
