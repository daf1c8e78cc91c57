"""DR and RR as integrals over a mask's edges."""
