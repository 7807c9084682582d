"""Scenes, measures and shortcuts for the benchmarks of break lines and channels."""
