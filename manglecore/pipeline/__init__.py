"""The config, and one function per rule of the workflow."""
