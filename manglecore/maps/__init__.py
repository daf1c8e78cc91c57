"""HEALPix products, made shard by shard: the coverage of the mask, and maps of a layer's properties."""
