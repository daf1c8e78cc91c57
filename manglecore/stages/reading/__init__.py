"""The steps by which `stages.ingest` turns a source into shapes."""
