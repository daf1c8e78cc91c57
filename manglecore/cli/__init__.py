"""The `manglecore` command."""
