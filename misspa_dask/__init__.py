"""Fill the gaps in numeric matrices of any size."""
