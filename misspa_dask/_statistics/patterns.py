"""The missingness patterns of one block."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from misspa_dask._kernels.compiling import is_small
from misspa_dask._kernels.gaps import centre, gap_bits, list_bits, mix_all


@cache
def _factors(words: int) -> np.ndarray:
    return mix_all(np.arange(words, dtype=np.uint64)) | np.uint64(1)


@dataclass(frozen=True)
class Patterns:
    """Row i lacks columns[starts[i]:starts[i + 1]]. A vector over the gaps has that order too.

    It unpacks to `starts, columns, first, following`, as kernels take it. Small blocks with the same gaps
    share one, so its arrays are never written to.
    """

    starts: np.ndarray
    columns: np.ndarray
    bits: np.ndarray
    """See `gaps.gap_bits`."""

    @classmethod
    def of(cls, z: np.ndarray) -> "Patterns":
        return _listed(gap_bits(z), z.size)

    @classmethod
    def centred(cls, z: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, "Patterns"]:
        """z less its mean, with zero in the gaps, and its patterns, from one reading of it."""
        x, bits = centre(z, mean)
        return x, _listed(bits, z.size)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.starts, self.columns, self.first, self.following))

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each row's number of gaps."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows with gaps, pattern by pattern and ascending in each; and where each pattern starts."""
        rows = np.flatnonzero(self.sizes)
        if not rows.size:
            return rows, np.zeros(1, np.intp)
        rows = rows[np.lexsort(self.bits[rows].T)]
        bits = self.bits[rows]
        return rows, np.flatnonzero(np.concatenate([[True], (bits[1:] != bits[:-1]).any(axis=1), [True]]))

    @cached_property
    def first(self) -> np.ndarray:
        """Each pattern's first row, in order of size and then of appearance. Complete rows belong to none."""
        rows, borders = self._groups
        heads = np.sort(rows[borders[:-1]])
        return heads[np.argsort(self.sizes[heads], kind="stable")]

    @cached_property
    def following(self) -> np.ndarray:
        """For each row, the next row of its pattern, or -1."""
        (rows, borders), following = self._groups, np.full(self.sizes.size, -1)
        following[rows[:-1]] = rows[1:]
        following[rows[borders[1:] - 1]] = -1
        return following

    def missing(self, row: int) -> np.ndarray:
        return self.columns[self.starts[row] : self.starts[row + 1]].astype(np.intp)

    def gaps(self, rows: np.ndarray, p: int) -> np.ndarray:
        """These rows' gaps, as a mask of p columns."""
        return np.unpackbits(self.bits[rows].view(np.uint8), axis=1, count=p, bitorder="little").view(bool)

    def members(self, heads: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows and the missing columns of the patterns whose first rows are given."""
        rows, borders = self._groups
        group = np.empty(self.sizes.size, np.intp)
        group[rows[borders[:-1]]] = np.arange(borders.size - 1)
        for head in heads:
            yield rows[borders[group[head]] : borders[group[head] + 1]], self.missing(head)

    def _may_repeat(self, times: int) -> bool:
        """A quick look at some of the rows, which seldom overlooks a pattern that occurs so many times."""
        step = max(times // 16, 1) | 1
        keys = np.sort(self.bits[::step] @ _factors(self.bits.shape[1]))
        keys, run = keys[keys > 0], max(times // step // 2, 1)
        return bool((keys[run - 1 :] == keys[: max(keys.size - run + 1, 0)]).any())

    def with_rows(self, least: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The `members` of patterns with m gaps and least[m] rows or more. Above 1, it may miss some."""
        fewest = int(least[: self.sizes.max(initial=0) + 1].min())
        if fewest > 1 and (fewest > self.sizes.size or not self._may_repeat(fewest)):
            return iter(())
        rows, borders = self._groups
        heads = rows[borders[:-1]]
        return self.members(heads[np.diff(borders) >= least[self.sizes[heads]]])


def _listed(bits: np.ndarray, cells: int) -> Patterns:
    return _remembered(bits.tobytes(), bits.shape) if is_small(cells) else Patterns(*list_bits(bits), bits)


@lru_cache(32)
def _remembered(words: bytes, shape: tuple[int, ...]) -> Patterns:
    """Tuning goes over the same small folds hundreds of times."""
    bits = np.frombuffer(words, np.uint64).reshape(shape).copy()
    return Patterns(*list_bits(bits), bits)
