"""Comparisons of methods, and the HTML report."""
