"""Comparing methods, pooling draws, and simulated data."""
