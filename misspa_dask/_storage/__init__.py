"""Locations, locks, whole-or-absent writes, checkpoints and saved models."""
