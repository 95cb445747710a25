"""The first pass: each feature's moments, and which samples have too little in them."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._kernels.columns import count_values, summarise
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


@dataclass(frozen=True)
class FeatureSummary:
    """All that the survey learns of each feature from some rows."""

    moments: FeatureMoments
    at_ends: np.ndarray
    """(2, p): how often the minimum and the maximum occur."""
    hashes: np.ndarray
    """One of 64 bits is set for each value, which counts the distinct ones for as long as they are few."""
    tallies: np.ndarray | None = None
    """See `tally`."""

    @classmethod
    def of(cls, x: np.ndarray) -> tuple["FeatureSummary", np.ndarray]:
        """Also returns each row's number of gaps."""
        moments, row_gaps = FeatureMoments.of(x)
        return cls(moments, *count_values(x, *moments.table[4:])), row_gaps

    @classmethod
    def side_by_side(cls, parts: list["FeatureSummary"]) -> "FeatureSummary":
        fields = zip(*((part.moments.table, part.at_ends, part.hashes) for part in parts), strict=True)
        table, at_ends, hashes = map(np.hstack, fields)
        tallies = [part.tallies for part in parts if part.tallies is not None]
        return cls(FeatureMoments(table), at_ends, hashes, np.hstack(tallies) if tallies else None)

    def __add__(self, other: "FeatureSummary") -> "FeatureSummary":
        both = self.moments + other.moments
        mine, theirs = (part.at_ends * (part.moments.table[4:] == both.table[4:]) for part in (self, other))
        tallies = None if self.tallies is None or other.tallies is None else self.tallies + other.tallies
        return FeatureSummary(both, mine + theirs, self.hashes | other.hashes, tallies)


def tally(x: np.ndarray, coded: np.ndarray, levels: int) -> np.ndarray:
    """(levels + 1, p): how often each code occurs in the `coded` features, and then each one's fractions."""
    tallies = np.zeros((levels + 1, x.shape[1]), np.int64)
    for j in np.flatnonzero(coded):
        codes = x[:, j]
        tallies[:levels, j] = np.bincount(codes[codes < levels].astype(np.intp), minlength=levels)
    tallies[levels] = (x > np.floor(x)).sum(axis=0)
    return tallies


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
    at_minimum: np.ndarray | None = None
    """How often the minimum occurs. This and what follows is None in a survey of format 1."""
    at_maximum: np.ndarray | None = None
    distinct: np.ndarray | None = None
    """The number of distinct values, or a little less. It is meaningful up to about 20."""
    level_counts: np.ndarray | None = None
    """(levels, p). This and `whole` are gathered only with `categorical`."""
    whole: np.ndarray | None = None
    """Whether all the values are whole numbers, in the user's units."""

    @classmethod
    def of(cls, rows: int, summary: FeatureSummary, empty: RowList, skipped: RowList) -> "Survey":
        table = summary.moments.table
        count, mean, square, cube, low, high = np.where(table[0] > 0, table, np.nan)
        constant = low == high
        with np.errstate(all="ignore"):
            sd = np.where(constant, 0.0, np.sqrt(square / count))
            skewness = np.where(constant, 0.0, cube / count / sd**3)
        counts = table[0].astype(np.int64)
        mean, values = np.where(constant, low, mean), (*summary.at_ends, np.bitwise_count(summary.hashes))
        survey = cls(rows, counts, mean, sd, low, high, skewness, empty, skipped, *values)
        if (tallies := summary.tallies) is None:
            return survey
        return replace(survey, level_counts=tallies[:-1], whole=(tallies[-1] == 0) & (counts > 0))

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
