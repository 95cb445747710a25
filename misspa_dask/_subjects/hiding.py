"""Held-out cells that lie as the real gaps do: in whole visits, in runs, and in a subject's last visits."""

import numpy as np

from misspa_dask._statistics.visits import Visits

_LONE_CELLS, _LONE_ROWS = 0.01, 0.005
"""The shares that are hidden whatever the gaps are like, since later input may have others."""
_FEWEST_HIDDEN = 0.08
"""The share of a column's cells up to which lone ones are added."""
_OF_CONSTANTS = 0.1
_FEWEST_LEFT = 3


def hidden_like(
    gaps: np.ndarray, visits: Visits, constant: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The cells (rows, features) to hide. Each subject is lent the gaps of one of about its own length.

    Their last rows are laid on each other. A single series is lent its own gaps, from another time.
    """
    sizes, ends = visits.sizes, visits.starts + visits.sizes
    order = np.argsort(np.log(sizes) + rng.normal(0, 0.2, sizes.size))
    donors = np.empty_like(order)
    donors[order] = np.roll(order, 1)
    from_end = visits.spread(ends) - 1 - np.arange(len(visits))
    if sizes.size == 1:
        from_end += rng.integers(sizes[0] // 8, sizes[0] - sizes[0] // 8)
    donors = visits.spread(donors)
    hidden = gaps[ends[donors] - 1 - from_end % sizes[donors]] & ~gaps
    counts = np.count_nonzero(~gaps, axis=0)
    lacking = _FEWEST_HIDDEN - hidden.sum(axis=0) / np.maximum(counts, 1)
    hidden |= rng.random(gaps.shape) < np.maximum(lacking, _LONE_CELLS)
    hidden |= rng.random((len(gaps), 1)) < _LONE_ROWS
    # A constant has a gap only where none of its subject's rows has a value.
    hidden[:, constant] = visits.spread(rng.random((sizes.size, constant.sum())) < _OF_CONSTANTS)
    hidden &= ~gaps
    return hidden & (counts - hidden.sum(axis=0) >= _FEWEST_LEFT)
