"""From a config to its layers and its mask, in one process."""
