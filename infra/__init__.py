"""Where it runs: Prefect, Dask, and the terminal's progress bars."""
