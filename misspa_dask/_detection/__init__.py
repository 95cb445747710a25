"""Detection limits: the signs of one, its curve, and what a gap under it says of its value."""
