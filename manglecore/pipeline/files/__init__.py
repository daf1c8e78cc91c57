"""The intermediate files: their formats, and the hashes that name them."""
