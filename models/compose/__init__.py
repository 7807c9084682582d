"""Clouds, tone and seams."""
