"""Many recordings, conditions, windows and methods, on Dask."""
