"""RR from a sample of great circles."""
