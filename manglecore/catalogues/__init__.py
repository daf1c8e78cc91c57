"""What a mask says of a catalogue of objects."""
