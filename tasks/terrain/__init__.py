"""The steps from clouds and rasters to a terrain model."""
