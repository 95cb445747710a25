"""The `misspa` command."""
