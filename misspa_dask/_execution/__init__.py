"""Blocks, the memory plan, tree reductions, checkpoints and clusters."""
