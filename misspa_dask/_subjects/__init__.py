"""Rows that belong together: what the other rows of a subject say of a gap."""
