"""Check a finished mask against the rule that defines it."""
