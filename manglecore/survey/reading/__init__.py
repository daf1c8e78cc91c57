"""The steps by which `survey.ingest` turns a source into shapes."""
