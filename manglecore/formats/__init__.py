"""Files: one module per format, behind one reader and one writer."""
