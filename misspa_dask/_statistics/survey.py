"""The first pass: each feature's moments, and which samples have too little in them."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._kernels.columns import count_values, summarise
from misspa_dask._records import record

_EXAMPLES = 10
_FIRST_ROWS = 16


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


@dataclass(frozen=True)
class FeatureSummary:
    """All that the survey learns of each feature from some rows."""

    moments: FeatureMoments
    at_ends: np.ndarray
    """(2, p): how often the minimum and the maximum occur."""
    hashes: np.ndarray
    """One of 64 bits is set for each value, which counts the distinct ones for as long as they are few."""
    tallies: np.ndarray
    """(levels, p): how often each code occurs in the categories."""
    fractional: np.ndarray
    """Whether some value is no whole number, in the user's units."""
    least_positive: np.ndarray
    idle: np.ndarray

    @classmethod
    def of(
        cls, x: np.ndarray, given: np.ndarray, coded: np.ndarray, levels: int, idle: np.ndarray
    ) -> tuple["FeatureSummary", np.ndarray]:
        """x has the `given` values on the scale of the fit. Also returns each row's number of gaps."""
        moments, row_gaps = FeatureMoments.of(x)
        low, high = moments.table[4:]
        least, from_zero = low.copy(), np.compress(low == 0, x, axis=1)
        least[low == 0] = np.fmin.reduce(from_zero, axis=0, where=from_zero > 0, initial=np.inf)
        counts = *count_values(x, low, high), tally(given, coded, levels)
        return cls(moments, *counts, _has_fraction(given), least, idle), row_gaps

    @classmethod
    def side_by_side(cls, parts: list["FeatureSummary"]) -> "FeatureSummary":
        fields = ((part.moments.table, *list(vars(part).values())[1:]) for part in parts)
        table, *others = map(np.hstack, zip(*fields, strict=True))
        return cls(FeatureMoments(table), *others)

    def __add__(self, other: "FeatureSummary") -> "FeatureSummary":
        both = self.moments + other.moments
        mine, theirs = (part.at_ends * (part.moments.table[4:] == both.table[4:]) for part in (self, other))
        return FeatureSummary(
            both,
            mine + theirs,
            self.hashes | other.hashes,
            self.tallies + other.tallies,
            self.fractional | other.fractional,
            np.minimum(self.least_positive, other.least_positive),
            self.idle + other.idle,
        )


def tally(x: np.ndarray, coded: np.ndarray, levels: int) -> np.ndarray:
    """(levels, p): how often each code occurs in the `coded` features."""
    tallies = np.zeros((levels, x.shape[1]), np.int64)
    for j in np.flatnonzero(coded):
        codes = x[:, j]
        tallies[:, j] = np.bincount(codes[codes < levels].astype(np.intp), minlength=levels)
    return tallies


def _has_fraction(x: np.ndarray) -> np.ndarray:
    """Most features show one in their first rows, which spares them a pass over the others."""
    found = (x[:_FIRST_ROWS] > np.floor(x[:_FIRST_ROWS])).any(axis=0)
    rest = np.compress(~found, x[_FIRST_ROWS:], axis=1) if found.any() else x[_FIRST_ROWS:]
    found[~found] = (rest > np.floor(rest)).any(axis=0)
    return found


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


@record("survey-3")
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
    at_minimum: np.ndarray
    """How often the minimum occurs."""
    at_maximum: np.ndarray
    distinct: np.ndarray
    """The number of distinct values, or a little less. It is meaningful up to about 20."""
    level_counts: np.ndarray
    """(levels, p): how often each level of a category occurs."""
    whole: np.ndarray
    """Whether all the values are whole numbers, in the user's units."""
    least_positive: np.ndarray
    """The least value above 0 of a feature that has none below; infinite if there is none."""
    idle: np.ndarray | None = None
    """The number of cells that do not apply."""

    @property
    def gaps(self) -> np.ndarray:
        return self.rows - self.count - (0 if self.idle is None else self.idle)

    @classmethod
    def of(cls, rows: int, summary: FeatureSummary, empty: RowList, skipped: RowList) -> "Survey":
        table = summary.moments.table
        count, mean, square, cube, low, high = np.where(table[0] > 0, table, np.nan)
        constant = low == high
        with np.errstate(all="ignore"):
            sd = np.where(constant, 0.0, np.sqrt(square / count))
            skewness = np.where(constant, 0.0, cube / count / sd**3)
        counts = table[0].astype(np.int64)
        moments = np.where(constant, low, mean), sd, low, high, skewness
        (at_low, at_high), whole = summary.at_ends, ~summary.fractional & (counts > 0)
        values = (
            at_low,
            at_high,
            np.bitwise_count(summary.hashes),
            summary.tallies,
            whole,
            summary.least_positive,
            summary.idle,
        )
        return cls(rows, counts, *moments, empty, skipped, *values)

    def of_features(self, chosen: np.ndarray) -> "Survey":
        arrays = {
            name: part[..., chosen] for name, part in vars(self).items() if isinstance(part, np.ndarray)
        }
        return replace(self, **arrays)  # type: ignore[arg-type]

    def describes_the_same(self, other: "Survey") -> bool:
        """Whether both are of the same values, though perhaps in another order of rows."""
        if self.rows != other.rows or not np.array_equal(self.count, other.count):
            return False
        rounding = 1e-6 * self.sd + 1e-7 * np.abs(self.mean)
        return not (np.abs(self.mean - other.mean) > rounding).any()
