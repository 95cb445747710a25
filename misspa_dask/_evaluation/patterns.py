"""The commonest patterns of gaps in a matrix of any size, and each one's rows."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import dask
import dask.array as da
import numpy as np

from misspa_dask._data.containers import open_container
from misspa_dask._estimators import options as checks
from misspa_dask._estimators.auto import AutoImputer
from misspa_dask._evaluation.blocks import compute, in_blocks
from misspa_dask._execution.source import Matrix
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.reading import Cells
from misspa_dask._statistics.common_patterns import packed, pattern_of, unpacked

_FEWEST_CANDIDATES, _CANDIDATES_A_PATTERN = 1024, 4
_BLOCK_CELLS = 2**22
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """The samples that lack exactly the same features."""

    missing: np.ndarray
    """The positions of those features."""
    labels: np.ndarray | None = field(repr=False)
    """The labels of the missing features, where the input has any."""
    count: int
    share: float
    """The pattern's share of all samples."""
    rows: da.Array = field(repr=False)
    """Lazy, (count, features): the samples' values, in their order."""
    samples: da.Array = field(repr=False)
    """Lazy, (count,): their positions."""


@with_keywords()
def patterns(data: Any, most: int = 20, **options: Unpack[Cells]) -> list[Pattern]:
    """The `most` commonest missingness patterns of `data`, the commonest first.

    The complete samples are a pattern with no missing feature. The data are read twice, in bounded
    memory. The counts are exact, and no pattern is overlooked that has more than one in
    max(1024, 4 * most) of the samples; rarer ones can be, where the matrix has more patterns than that.

    Parameters
    ----------
    data
        Whatever `impute` takes, with one matrix in it.
    most : int
    """
    most = checks.whole("most", most)
    reader = AutoImputer(**settled(patterns, options))
    matrix = reader._only_matrix(open_container(data, reader._reading()))
    blocks, (n, p) = _whole_rows(matrix.values), matrix.values.shape
    pieces, kept = list(blocks.to_delayed().ravel()), max(_FEWEST_CANDIDATES, _CANDIDATES_A_PATTERN * most)
    tallies = [dask.delayed(_tally)(piece, kept) for piece in pieces]
    while len(tallies) > 1:
        tallies = [
            dask.delayed(_merge)(tallies[k : k + _FAN_IN], kept) for k in range(0, len(tallies), _FAN_IN)
        ]
    candidates = compute(matrix.values, tallies[0])[0][0]
    shared = dask.delayed(candidates)
    counts = np.array(compute(matrix.values, *(dask.delayed(_count)(piece, shared) for piece in pieces)))
    found = []
    for k in np.argsort(-counts.sum(axis=0), kind="stable")[:most]:
        (missing,), sizes = unpacked(candidates[k : k + 1], p), tuple(counts[:, k].tolist())
        rows = da.map_blocks(
            _rows, blocks, missing=missing, chunks=(sizes, (p,)), meta=np.empty((0, 0), blocks.dtype)
        )
        samples = da.map_blocks(
            _positions, blocks, missing=missing, chunks=(sizes,), drop_axis=1, meta=np.empty(0, int)
        )
        used = np.flatnonzero(sizes)
        labels = None if matrix.features is None else matrix.features[missing]
        count = sum(sizes)
        found.append(
            Pattern(
                np.flatnonzero(missing), labels, count, count / n, rows.blocks[used], samples.blocks[used]
            )
        )
    return found


def _whole_rows(values: Matrix) -> da.Array:
    most = max(_BLOCK_CELLS // values.shape[1], 1)
    stored = in_blocks(values).chunksize[0]
    return in_blocks(values, (min(stored, most), values.shape[1]))


def _tally(block: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    return _merge([(packed(np.isnan(block)), np.ones(len(block), np.int64))], kept)


def _merge(tallies: list[tuple[np.ndarray, np.ndarray]], kept: int) -> tuple[np.ndarray, np.ndarray]:
    """A Misra-Gries summary: dropping patterns lowers all counts alike, so a common one is never lost."""
    items, inverse = np.unique(np.concatenate([items for items, _ in tallies]), return_inverse=True)
    counts = np.bincount(inverse, np.concatenate([counts for _, counts in tallies])).astype(np.int64)
    order = np.argsort(-counts, kind="stable")
    return items[order[:kept]], counts[order[:kept]] - (counts[order[kept]] if order.size > kept else 0)


def _count(block: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    place = pattern_of(np.isnan(block), candidates)
    return np.bincount(place[place >= 0], minlength=len(candidates))


def _has(block: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return (np.isnan(block) == missing).all(axis=1)


def _rows(block: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return block[_has(block, missing)]


def _positions(block: np.ndarray, missing: np.ndarray, block_info: Any = None) -> np.ndarray:
    return np.flatnonzero(_has(block, missing)) + block_info[0]["array-location"][0][0]
