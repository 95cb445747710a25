"""Zarr, saved models and checkpoints, and outputs that are whole or absent, here or by URL."""
