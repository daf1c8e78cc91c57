"""Exact angular masks for galaxy surveys."""

__version__ = "1.0.0"
