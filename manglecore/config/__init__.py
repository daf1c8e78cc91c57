"""A survey's config: its keys, their defaults and their checks."""
