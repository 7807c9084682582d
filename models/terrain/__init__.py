"""The terrain model: ground filters, alignment and grading of height sources, and surfaces through them."""
