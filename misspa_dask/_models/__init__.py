"""The regressions that predict gaps, one a file, and their blend."""
