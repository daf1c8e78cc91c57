"""From a config to its mask, with a module for each stage. The workflow's scripts and `mc.build` both call these."""
