"""Edges that are rounded over several cells, so that their faces are nowhere planes.

Patches cannot be fitted to such faces. Instead the whole cross-section is fitted, as a polyline
that a Gaussian has smoothed. Its knots are the edges, and the Gaussian's σ is their `rounding`.
"""
