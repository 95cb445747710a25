"""Cycles that read no data, where a few patterns hold most rows.

A pattern's share of T is a linear map of its rows' count, sums and Gram matrix. One pass gathers those.
They are then held as twice as many weighted rows as the pattern has observed features, with the very same
moments, so that every partial E-step works on them unchanged.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from misspa_dask._em.rows import Batch, Resident, Rows
from misspa_dask._records import record
from misspa_dask._statistics.common_patterns import commonest, packed, pattern_of
from misspa_dask._statistics.moments import Moments
from misspa_dask._statistics.randomness import bootstrap_weights

_FEWEST_ROWS = 2**16
_MOST_PATTERNS = 64
_ROWS_A_FEATURE = 8
_MOST_CELLS = 2**24
"""The most cells of all the patterns' Gram matrices together."""
_HELD_CELLS = 2**22
"""The most cells of other patterns' rows that are held. If there are more, each cycle reads them again."""


@record("common-patterns")
@dataclass(frozen=True)
class CommonPatterns:
    missing: np.ndarray
    """(patterns, p) bool."""
    share: float
    """The share of the rows that these patterns hold."""

    @classmethod
    def find(cls, sample: np.ndarray, n: int) -> "CommonPatterns | None":
        """The patterns whose sums are much smaller than their rows, if they hold most of all n rows."""
        if n < _FEWEST_ROWS or not sample.size:
            return None
        missing, counts = commonest(np.isnan(sample), _MOST_PATTERNS)
        observed = sample.shape[1] - missing.sum(axis=1)
        kept = (counts > 1) & (counts * (n / len(sample)) >= _ROWS_A_FEATURE * observed)
        kept &= np.cumsum(kept * observed * (observed + 2 * sample.shape[1])) <= 3 * _MOST_CELLS
        share = float(counts[kept].sum() / len(sample))
        return cls(missing[kept], share) if share >= 0.5 else None


@record("pattern-sums")
@dataclass(frozen=True)
class _Sums:
    moments: list[Moments]
    """The sums over each pattern's observed features."""
    others: list[tuple[np.ndarray, np.ndarray]] | None
    """The rows of all other patterns, with their numbers; None where they are too many to hold."""

    def __add__(self, other: "_Sums") -> "_Sums":
        moments = [mine + theirs for mine, theirs in zip(self.moments, other.moments, strict=True)]
        both = None if self.others is None or other.others is None else self.others + other.others
        return _Sums(moments, _if_few(both))


def _if_few(rows: list[tuple[np.ndarray, np.ndarray]] | None) -> list[tuple[np.ndarray, np.ndarray]] | None:
    return rows if rows is not None and sum(z.size for z, _ in rows) <= _HELD_CELLS else None


def _sum_patterns(missing: np.ndarray, bootstrap: tuple[int, ...] | None, batches: Iterable[Batch]) -> _Sums:
    observed = [np.flatnonzero(~pattern) for pattern in missing]
    weight, total = np.zeros(len(missing)), [np.zeros(own.size) for own in observed]
    gram = [np.zeros((own.size, own.size)) for own in observed]
    others: list[tuple[np.ndarray, np.ndarray]] | None = []
    for batch in batches:
        place = pattern_of(np.isnan(batch.z), packed(missing))
        root = np.sqrt(bootstrap_weights(bootstrap, batch.rows))
        for k in np.unique(place[place >= 0]):
            rows = np.flatnonzero(place == k)
            x = batch.z.take(rows, axis=0).take(observed[k], axis=1).astype(np.float64, copy=False)
            if bootstrap is not None:
                x *= root[rows, None]
            weight[k] += root[rows] @ root[rows]
            total[k] += root[rows] @ x
            gram[k] += x.T @ x
        if others is not None and (rare := place < 0).any():
            others = _if_few([*others, (batch.z[rare], batch.rows[rare])])
    return _Sums(list(map(Moments, weight.tolist(), total, gram)), others)


def _as_rows(missing: np.ndarray, moments: Moments, first: int) -> Batch:
    """Rows at the mean plus and minus each principal axis. They are numbered from `first`."""
    mean, covariance = moments.parameters(False)
    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * np.sqrt(np.maximum(variances, 0) * mean.size)).T
    z = np.full((max(2 * mean.size, 1), missing.size), np.nan)
    if mean.size:
        z[:, ~missing] = mean + np.vstack([steps, -steps])
    return Batch(z, first + np.arange(len(z)), np.full(len(z), moments.weight / len(z)))


def _of_other_patterns(
    missing: np.ndarray, work: Callable[[Iterable[Batch]], Any], batches: Iterable[Batch]
) -> Any:
    def others() -> Iterator[Batch]:
        for batch in batches:
            if (rare := pattern_of(np.isnan(batch.z), packed(missing)) < 0).any():
                yield Batch(batch.z[rare], batch.rows[rare])

    return work(others())


class SummedRows(Rows):
    """`reduce` is only for work that is linear in each pattern's moments, as a partial E-step is."""

    def __init__(self, rows: Rows, patterns: CommonPatterns, bootstrap: tuple[int, ...] | None) -> None:
        self._rows, self._missing = rows, patterns.missing
        self.shape, self.observed = rows.shape, rows.observed
        (n, p), work = rows.shape, partial(_sum_patterns, patterns.missing, bootstrap)
        sums = rows.reduce("pattern-sums", work, [range(n)], "patterns")
        # Negative numbers keep these rows apart from the real ones.
        self._patterns = [
            _as_rows(missing, moments, -2 * (p + 1) * (k + 1))
            for k, (missing, moments) in enumerate(zip(patterns.missing, sums.moments, strict=True))
            if moments.weight > 0
        ]
        self.are_read = sums.others is None
        self._others = Batch(*map(np.concatenate, zip(*sums.others, strict=True))) if sums.others else None

    def reduce(
        self, step: str, work: Callable[[Iterable[Batch]], Any], spans: list[range], phase: str
    ) -> Any:
        """A wave gets its own rows of the rare patterns, and its due share of each common one."""
        share = sum(map(len, spans)) / self.shape[0]
        batches = [one._replace(weights=np.asarray(one.weights) * share) for one in self._patterns]
        if self._others is not None:
            mine = self._rows.within(spans, self._others.rows)
            batches += [Batch(self._others.z[mine], self._others.rows[mine])] if mine.any() else []
        total = self._rows.reduce_given(work, batches)
        if self.are_read:
            total += self._rows.reduce(step, partial(_of_other_patterns, self._missing, work), spans, phase)
        return total

    def on_sample(self, step: str, work: Callable[[Resident], Any], size: int) -> Any:
        return self._rows.on_sample(step, work, size)

    @property
    def real(self) -> Rows:
        return self._rows
