"""Cohorts, models, cubes and the store, on threads or on a Dask cluster."""
