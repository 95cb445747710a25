"""Rows in the order of their subjects and times, and the pieces in which they are worked on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._statistics.randomness import Resampling

PIECE, HALO = 2048, 256
"""A subject with more rows than a piece is cut into such pieces, each of which also reads a halo of rows
on either side. That bounds a task's memory for a quarter more work."""
_RUNS, _GOLDEN = 32, (5**0.5 - 1) / 2
_FEWEST_TO_RESAMPLE = 5
"""With fewer subjects, a bootstrap would have too few degrees of freedom to give a variance."""


@dataclass(frozen=True)
class Visits:
    """Some rows, with each subject's together and in the order of time. Unknown times come last."""

    rows: np.ndarray
    """Their numbers in the matrix."""
    subjects: np.ndarray
    """Numbers that never fall."""
    times: np.ndarray
    """NaN where unknown."""
    dated: bool | None = None
    """Whether the times were dates, which are counted in days. None if there are none."""
    whole: np.ndarray | None = None
    """Only for a piece of a long subject, (3, constants): the least and the greatest value that any of the
    subject's rows has, and the fill of its first row."""

    @classmethod
    def of(cls, subjects: np.ndarray, times: np.ndarray) -> "Visits":
        """From the keys of all the rows. Subjects are numbered as they first appear, so that rows which are
        in order already stay so."""
        changes = np.diff(subjects)
        known = np.nan_to_num(times, nan=np.inf)
        if ((changes > 0) | ((changes == 0) & (known[1:] >= known[:-1]))).all():
            return cls(np.arange(subjects.size), subjects, times)
        order = np.lexsort((known, subjects))
        return cls(order, subjects[order], times[order])

    def __len__(self) -> int:
        return self.rows.size

    def __getitem__(self, chosen: slice | np.ndarray) -> "Visits":
        return Visits(self.rows[chosen], self.subjects[chosen], self.times[chosen])

    @cached_property
    def starts(self) -> np.ndarray:
        """The place of each subject's first row."""
        return np.flatnonzero(np.diff(self.subjects, prepend=-1))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self))

    def spread(self, by_subject: np.ndarray) -> np.ndarray:
        """Repeat each subject's entry for its rows."""
        return np.repeat(by_subject, self.sizes, axis=0)

    @cached_property
    def steps(self) -> np.ndarray:
        """The time since the row before: infinite where it is unknown, and where a subject starts."""
        steps = np.nan_to_num(np.diff(self.times, prepend=np.nan), nan=np.inf)
        steps[self.starts] = np.inf
        return steps

    @cached_property
    def pieces(self) -> np.ndarray:
        """(pieces, 4): where the rows that a piece reads begin, where its own begin and end, and where
        the former end. They follow from the keys alone."""
        counts = -(-self.sizes // PIECE)
        first, size, count = (np.repeat(part, counts) for part in (self.starts, self.sizes, counts))
        place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        begin, end = (first + (place + shift) * size // count for shift in (0, 1))
        return np.column_stack(
            [np.maximum(begin - HALO, first), begin, end, np.minimum(end + HALO, first + size)]
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each subject's mean of its observed `values` (rows, columns), or NaN."""
        gaps = np.isnan(values)
        counts = np.add.reduceat(~gaps, self.starts, dtype=float)
        return np.add.reduceat(np.where(gaps, 0, values), self.starts) / np.where(counts, counts, np.nan)

    def among(self, rows: np.ndarray) -> "Visits":
        """Those of the matrix that has only these `rows`, which ascend."""
        kept = self[np.isin(self.rows, rows)]
        return Visits(np.searchsorted(rows, kept.rows), kept.subjects, kept.times, self.dated)

    def sample(self, size: int) -> "Visits":
        """About `size` rows in runs. Subjects with several rows get their part, however rare they are."""
        if len(self) <= size:
            return self
        lone, places = self.spread(self.sizes == 1), []
        for kind in np.flatnonzero(lone), np.flatnonzero(~lone):
            wanted = max(size * kind.size // len(self), size // 2)
            # Runs at even steps would begin where those of the blend's own sample do.
            shifts = np.arange(1, _RUNS + 1) * _GOLDEN % 1 * ((kind.size - wanted) // _RUNS)
            starts = np.arange(_RUNS) * kind.size // _RUNS + shifts.astype(np.int64)
            runs = starts[:, None] + np.arange(wanted // _RUNS)
            places.append(kind if kind.size <= wanted else kind[runs.ravel()])
        return self[np.sort(np.concatenate(places))]

    def resampling(self, seed: tuple[int, ...] | None, rows: np.ndarray) -> Resampling | None:
        """A bootstrap of the subjects, or if they are few, of stretches of time. `rows` number the rows."""
        if seed is None:
            return None
        few = self.starts.size < _FEWEST_TO_RESAMPLE
        units = np.empty(len(self), np.uint16)  # Subjects that share a weight are as one larger subject.
        units[rows] = np.arange(len(self)) // int(np.sqrt(len(self))) if few else self.subjects
        return Resampling.of(seed, units)


def batches(pieces: np.ndarray, size: int) -> Iterator[tuple[slice, slice]]:
    """The rows to read together, about `size` of them, and those of them that are to be filled.

    Pieces with a halo stand alone, so that no row's result depends on the rows that share its batch.
    """
    alone = (pieces[:, 0] < pieces[:, 1]) | (pieces[:, 2] < pieces[:, 3])
    cuts = np.flatnonzero(alone[1:] | alone[:-1] | (np.diff(pieces[:, 1] // size) > 0)) + 1
    for some in np.split(pieces, cuts):
        yield slice(some[0, 0], some[-1, 3]), slice(some[0, 1], some[-1, 2])
