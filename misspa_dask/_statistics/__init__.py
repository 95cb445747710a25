"""Missingness patterns, mergeable moments and seeded cell-wise randomness."""
