"""Region files and strings of other programs."""
