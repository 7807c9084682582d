"""Prefect tasks. Each reads, spreads a model over Dask, and writes."""
