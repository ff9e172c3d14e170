"""Many targets, on one machine or a Dask cluster."""
