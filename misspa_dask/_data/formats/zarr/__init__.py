"""Zarr stores, read and written chunk by chunk, here or by URL."""
