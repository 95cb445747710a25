"""The first pass: each feature's moments, and which samples have too little in them."""

from dataclasses import dataclass

import numpy as np

from misspa_dask._kernels.columns import summarise
from misspa_dask._records import record

_EXAMPLES = 10


@dataclass(frozen=True)
class FeatureMoments:
    """Centred moments of some rows, which merge without the cancellation that raw sums suffer."""

    table: np.ndarray
    """See `columns.summarise`."""

    @classmethod
    def of(cls, x: np.ndarray) -> tuple["FeatureMoments", np.ndarray]:
        table, row_gaps = summarise(x)
        return cls(table), row_gaps

    def __add__(self, other: "FeatureMoments") -> "FeatureMoments":
        (na, mean_a, square_a, cube_a, low_a, high_a) = self.table
        (nb, mean_b, square_b, cube_b, low_b, high_b) = other.table
        n, step = np.maximum(na + nb, 1), mean_b - mean_a
        with np.errstate(over="ignore", invalid="ignore"):
            square = square_a + square_b + step**2 * na * nb / n
            cube = cube_a + cube_b + step**3 * na * nb * (na - nb) / n**2
            cube += 3 * step * (na * square_b - nb * square_a) / n
        ends = np.minimum(low_a, low_b), np.maximum(high_a, high_b)
        return FeatureMoments(np.stack([na + nb, mean_a + step * (nb / n), square, cube, *ends]))


@record("row-list")
@dataclass(frozen=True)
class RowList:
    """How many rows are of some kind, and the first few of them."""

    count: int
    first: list[int]

    @classmethod
    def of(cls, chosen: np.ndarray, start: int) -> "RowList":
        rows = np.flatnonzero(chosen) + start
        return cls(rows.size, rows[:_EXAMPLES].tolist())

    def __add__(self, other: "RowList") -> "RowList":
        return RowList(self.count + other.count, sorted(self.first + other.first)[:_EXAMPLES])


@record("survey")
@dataclass(frozen=True)
class Survey:
    """One entry a feature, over its observed cells, on the scale of the fit. NaN where there are none."""

    rows: int
    count: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    skewness: np.ndarray
    empty_samples: RowList
    skipped_samples: RowList

    @classmethod
    def of(cls, rows: int, tally: FeatureMoments, empty: RowList, skipped: RowList) -> "Survey":
        count, mean, square, cube, low, high = np.where(tally.table[0] > 0, tally.table, np.nan)
        constant = low == high
        with np.errstate(all="ignore"):
            sd = np.where(constant, 0.0, np.sqrt(square / count))
            skewness = np.where(constant, 0.0, cube / count / sd**3)
        counts = tally.table[0].astype(np.int64)
        return cls(rows, counts, np.where(constant, low, mean), sd, low, high, skewness, empty, skipped)
