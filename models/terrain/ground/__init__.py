"""Telling the ground from what stands on it."""
