"""Compile every kernel ahead of its use."""
