"""Held-out cells, the search for settings, the blend's weights, and calibration."""
