"""mangle's text formats, read and written."""
