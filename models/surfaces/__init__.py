"""Surfaces through scattered heights."""
