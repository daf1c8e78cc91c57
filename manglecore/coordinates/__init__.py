"""Celestial frames, units of angle, and positions as callers give them."""
