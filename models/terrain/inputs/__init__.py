"""What the values of a height source show about it: its grid, fill values and ground."""
