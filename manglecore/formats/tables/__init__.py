"""Tables in any format, and the shapes that their rows describe."""
