"""Stored runs: Zarr groups that plain xarray opens, made so that a crash harms none of them."""
