"""The sources of weights: a user's function, a table, a map or a catalogue."""
