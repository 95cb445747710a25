"""Stores and files, one module a format."""
