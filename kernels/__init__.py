"""Compiled loops on plain arrays: no Dask, pandas or I/O."""
