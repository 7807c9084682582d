"""All that is read or written."""
