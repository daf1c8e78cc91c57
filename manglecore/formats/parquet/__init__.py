"""`mask.parquet`: a mask in tiles that can be read one by one. docs/mask-files.md specifies it."""
