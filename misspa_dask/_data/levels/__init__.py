"""Categorical columns: which they are, and the way from their cells to codes and back."""
