"""Genotype calls in the layout of VCF Zarr and sgkit, in memory and on disk."""
