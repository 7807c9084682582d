"""When satellites can image an area."""
