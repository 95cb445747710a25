"""How the gaps of a matrix are spread, counted in one pass with memory that the rows do not raise."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np

from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.source import Matrix, Source

MOST_PATTERNS = 1_000_000
WORST = 5
_BANDS_AT_ONCE = 8


@dataclass
class GapCounts:
    by_feature: np.ndarray
    """The gaps of each feature."""
    worst_samples: list[tuple[int, int]]
    """The position and the gaps of the emptiest samples."""
    infinite: int = 0
    complete_samples: int = 0
    empty_samples: int = 0
    patterns: int = 0
    """The distinct sets of missing features among the incomplete samples, up to MOST_PATTERNS."""


def worst(gaps: np.ndarray) -> list[tuple[int, int]]:
    return [(int(at), int(gaps[at])) for at in np.argsort(-gaps, kind="stable")[:WORST] if gaps[at]]


def count_gaps(values: Matrix, progress: Listener = silent) -> GapCounts:
    lazy = as_dask(values) if isinstance(values, Source) else values
    if not isinstance(lazy, da.Array):
        lazy = da.from_array(lazy, chunks=(max(1, 2**22 // max(lazy.shape[1], 1)), -1), name=False)
    counts, seen = GapCounts(np.zeros(lazy.shape[1], np.int64), []), np.empty(0, np.uint64)
    blocks, top = lazy.to_delayed(), 0
    for start in range(0, len(blocks), _BANDS_AT_ONCE):
        bands = [
            [dask.delayed(_count)(block, column) for column, block in enumerate(band)]
            for band in blocks[start : start + _BANDS_AT_ONCE]
        ]
        for band in dask.compute(*bands):
            by_sample, keys, by_feature, infinite = zip(*band, strict=True)
            gaps = np.sum(by_sample, axis=0)
            counts.by_feature += np.concatenate(by_feature)
            counts.infinite += sum(infinite)
            counts.complete_samples += int((gaps == 0).sum())
            counts.empty_samples += int((gaps == lazy.shape[1]).sum())
            candidates = counts.worst_samples + [(top + at, count) for at, count in worst(gaps)]
            counts.worst_samples = sorted(candidates, key=lambda pair: -pair[1])[:WORST]
            if len(seen) < MOST_PATTERNS:
                seen = np.union1d(seen, np.sum(keys, axis=0)[gaps > 0])
            top += len(gaps)
        if len(blocks) > _BANDS_AT_ONCE:
            progress("counting", top, lazy.shape[0])
    counts.patterns = min(len(seen), MOST_PATTERNS)
    return counts


def _count(block: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """A pattern's key is the sum of a random 64-bit number for each gap, so blocks side by side add up."""
    gaps = np.isnan(block)
    weights = np.random.default_rng(column).integers(2**64, size=block.shape[1], dtype=np.uint64)
    keys = np.einsum("ij,j->i", gaps, weights)
    return gaps.sum(axis=1), keys, gaps.sum(axis=0), int(np.isinf(block).sum())
