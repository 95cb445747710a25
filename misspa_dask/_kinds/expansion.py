"""The columns that the models see: one for a number, and indicators for a category."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._records import record

_RARE_COUNT, _RARE_SHARE, _VERY_RARE_SHARE = 10, 0.02, 2e-4


@record("indicators")
@dataclass(frozen=True)
class Indicators:
    """A categorical feature as standardised indicator columns, one for each class but the commonest.

    A class is one level, or several that are too rare to be told apart.
    """

    counts: np.ndarray
    """How often each level was observed."""
    class_of: np.ndarray
    """Each level's class, from 0 for the commonest; -1 for a level that was not observed."""
    ordered: bool

    @classmethod
    def of(cls, counts: np.ndarray, ordered: bool) -> "Indicators":
        """Rare levels form one class together, or, in an order, join the nearest level that is not rare."""
        total, group = counts.sum(), np.arange(counts.size)
        enough = max(min(_RARE_COUNT, _RARE_SHARE * total), _VERY_RARE_SHARE * total, 1)
        common, rare = np.flatnonzero(counts >= enough), np.flatnonzero(counts < enough)
        if ordered and common.size > 1:
            group[rare] = common[np.abs(rare[:, None] - common).argmin(axis=1)]
        elif common.size:
            group[rare] = rare[:1]
        sizes = np.bincount(group, counts, counts.size)
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        return cls(counts, np.where(counts > 0, rank[group], -1), ordered)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each class's share of the observed cells."""
        seen = self.class_of >= 0
        return np.bincount(self.class_of[seen], self.counts[seen]) / max(self.counts.sum(), 1)

    @property
    def width(self) -> int:
        return max(self.shares.size - 1, 0)

    @cached_property
    def corners(self) -> np.ndarray:
        """(classes, width): what the columns hold for each class."""
        shares = self.shares[1:]
        return (np.eye(self.shares.size)[:, 1:] - shares) / np.sqrt(shares * (1 - shares))

    @cached_property
    def within(self) -> np.ndarray:
        """(classes, levels): each level's share of its class."""
        members = (self.class_of == np.arange(self.shares.size)[:, None]) * self.counts
        return members / members.sum(axis=1, keepdims=True)

    @cached_property
    def positions(self) -> np.ndarray:
        """Each class's standardised place in the order; without an order, its rank by size."""
        places = self.within @ np.arange(self.counts.size) if self.ordered else np.arange(self.shares.size)
        centred = places - self.shares @ places
        return centred / np.sqrt(self.shares @ centred**2)

    def classes(self, codes: np.ndarray) -> np.ndarray:
        """-1 for a gap, and for a level that the fit has not seen."""
        known = (codes >= 0) & (codes < self.counts.size)
        return np.append(self.class_of, -1)[np.where(known, codes, -1).astype(np.intp)]

    def columns(self, classes: np.ndarray) -> np.ndarray:
        return np.vstack([self.corners, np.full(self.width, np.nan)])[classes]

    def expected(self, columns: np.ndarray) -> np.ndarray:
        """(rows, classes): the indicators that values of the columns stand for. Each row sums to 1."""
        shares = self.shares[1:]
        others = shares + columns * np.sqrt(shares * (1 - shares))
        return np.column_stack([1 - others.sum(axis=1), others])

    def classes_in(self, columns: np.ndarray) -> np.ndarray:
        """Invert `columns`, for rows without a gap."""
        return self.expected(columns).argmax(axis=1)


@dataclass(frozen=True)
class Expansion:
    """How modelled features lie among the models' columns: a number takes one, a category its indicators."""

    features: int
    categories: tuple[int, ...] = ()
    """The categorical features, in rising order."""
    indicators: tuple[Indicators, ...] = ()

    @cached_property
    def by_feature(self) -> dict[int, Indicators]:
        return dict(zip(self.categories, self.indicators, strict=True))

    @cached_property
    def starts(self) -> np.ndarray:
        """Feature j has the columns from starts[j] up to starts[j + 1]."""
        widths = np.ones(self.features, np.int64)
        widths[list(self.categories)] = [one.width for one in self.indicators]
        return np.append(0, np.cumsum(widths))

    @cached_property
    def feature_of(self) -> np.ndarray:
        """The feature that each column belongs to."""
        return np.repeat(np.arange(self.features), np.diff(self.starts))

    @cached_property
    def is_number(self) -> np.ndarray:
        """Which features are no categories."""
        return ~np.isin(np.arange(self.features), self.categories)

    @cached_property
    def column_shares(self) -> np.ndarray:
        """Each column's part of its feature's variance."""
        shares = np.ones(self.feature_of.size)
        for feature, one in self.by_feature.items():
            variances = (one.shares * (1 - one.shares))[1:]
            shares[self.span(feature)] = variances / variances.sum()
        return shares

    def by_column(self, cells: np.ndarray) -> np.ndarray:
        """Repeat each feature's entries, along the last axis, for its columns."""
        return np.take(cells, self.feature_of, axis=-1) if self.categories else cells

    def first_columns(self, cells: np.ndarray) -> np.ndarray:
        """Each feature's first column, along the last axis."""
        return np.take(cells, self.starts[:-1], axis=-1) if self.categories else cells

    def span(self, feature: int) -> slice:
        return slice(int(self.starts[feature]), int(self.starts[feature + 1]))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """The models' columns, from standardised numbers and codes."""
        z = self.by_column(values)
        for feature, one in self.by_feature.items():
            z[:, self.span(feature)] = one.columns(one.classes(values[:, feature]))
        return z
