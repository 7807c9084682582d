"""Grids, map frames and footprints."""
