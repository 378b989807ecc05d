"""Many studies on a Dask cluster."""
