"""What is computed from a mask: look-ups, randoms, harmonics, correlations and maps."""
