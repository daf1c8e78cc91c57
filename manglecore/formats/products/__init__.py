"""The files of a build, other than the mask and its maps."""
