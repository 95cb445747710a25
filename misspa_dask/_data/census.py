"""How the gaps of a matrix are spread, counted in one pass with memory that the rows do not raise."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np

from misspa_dask._data.stores.zarr_source import as_dask
from misspa_dask._execution.progress import advance
from misspa_dask._execution.source import Matrix, Source

MOST_PATTERNS = 1_000_000
WORST = 5
_BANDS_AT_ONCE = 8


@dataclass
class Census:
    by_feature: np.ndarray
    """The gaps of each feature."""
    worst_samples: list[tuple[int, int]]
    """The position and the gaps of the emptiest samples."""
    infinite: int = 0
    complete_samples: int = 0
    empty_samples: int = 0
    patterns: int = 0
    """The distinct sets of missing features among the incomplete samples, up to MOST_PATTERNS."""


def worst(counts: np.ndarray) -> list[tuple[int, int]]:
    return [(int(at), int(counts[at])) for at in np.argsort(-counts, kind="stable")[:WORST] if counts[at]]


def take_census(values: Matrix) -> Census:
    lazy = as_dask(values) if isinstance(values, Source) else values
    if not isinstance(lazy, da.Array):
        lazy = da.from_array(lazy, chunks=(max(1, 2**22 // max(lazy.shape[1], 1)), -1), name=False)
    census, seen = Census(np.zeros(lazy.shape[1], np.int64), []), np.empty(0, np.uint64)
    blocks, top = lazy.to_delayed(), 0
    for start in range(0, len(blocks), _BANDS_AT_ONCE):
        bands = [
            [dask.delayed(_count)(block, column) for column, block in enumerate(band)]
            for band in blocks[start : start + _BANDS_AT_ONCE]
        ]
        for band in dask.compute(*bands):
            by_sample, keys, by_feature, infinite = zip(*band, strict=True)
            gaps = np.sum(by_sample, axis=0)
            census.by_feature += np.concatenate(by_feature)
            census.infinite += sum(infinite)
            census.complete_samples += int((gaps == 0).sum())
            census.empty_samples += int((gaps == lazy.shape[1]).sum())
            candidates = census.worst_samples + [(top + at, count) for at, count in worst(gaps)]
            census.worst_samples = sorted(candidates, key=lambda pair: -pair[1])[:WORST]
            if len(seen) < MOST_PATTERNS:
                seen = np.union1d(seen, np.sum(keys, axis=0)[gaps > 0])
            top += len(gaps)
        if len(blocks) > _BANDS_AT_ONCE:
            advance("counting", top, lazy.shape[0])
    census.patterns = min(len(seen), MOST_PATTERNS)
    return census


def _count(block: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """A pattern's key is the sum of a random 64-bit number for each gap, so blocks side by side add up."""
    gaps = np.isnan(block)
    weights = np.random.default_rng(column).integers(2**64, size=block.shape[1], dtype=np.uint64)
    keys = np.einsum("ij,j->i", gaps, weights)
    return gaps.sum(axis=1), keys, gaps.sum(axis=0), int(np.isinf(block).sum())
