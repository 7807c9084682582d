"""Height sources, and what is made of them."""
