"""Fitting to no more rows than the fills can tell from all of them.

A regression on p features from r rows has about p / 2r more error than the true one.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from misspa_dask._em.rows import Batch, Resident, Rows, sample_spans

_ROWS_A_FEATURE = 400
_FEWEST_ROWS = 2**15
_UNMOVED = 0.01


def share_with_plenty(observed: np.ndarray, n: int) -> float:
    """The share of the gaps whose features are observed so often that no penalty could lower their error."""
    gaps = n - observed + 1
    return float(gaps[observed >= _ROWS_A_FEATURE * observed.size].sum() / max(gaps.sum(), 1))


def enough_rows(rows: Rows, staged: bool) -> Rows:
    """Runs of rows across the whole matrix, with enough in them of the feature that is observed least.

    `staged` says that rare features start from their regression in all the `real` rows that have them.
    Cycles hardly move the rarest from there, so the runs need not hold more of them.
    """
    (n, p), observed = rows.shape, rows.observed
    least = observed[observed >= staged * _UNMOVED * observed.max()].min()
    needed = int(max(_ROWS_A_FEATURE * p, _FEWEST_ROWS) * n / max(least, 1))
    return _Runs(rows, sample_spans(n, needed)) if 2 * needed <= n else rows


class _Runs(Rows):
    def __init__(self, rows: Rows, runs: list[range]) -> None:
        self._rows, self._runs = rows, runs
        self._starts = list(accumulate(map(len, runs), initial=0))
        self.shape = self._starts[-1], rows.shape[1]
        self.observed = rows.observed * (self.shape[0] / rows.shape[0])

    @property
    def single(self) -> Rows | None:
        return (single := self._rows.single) and _Runs(single, self._runs)

    @property
    def real(self) -> Rows:
        return self._rows

    def _in_the_matrix(self, spans: list[range]) -> Iterator[range]:
        for span in spans:
            for k in range(
                bisect_right(self._starts, span.start) - 1, bisect_right(self._starts, span.stop - 1)
            ):
                yield self._runs[k][max(span.start - self._starts[k], 0) : span.stop - self._starts[k]]

    def reduce(
        self, step: str, work: Callable[[Iterable[Batch]], Any], spans: list[range], phase: str
    ) -> Any:
        return self._rows.reduce(step, work, list(self._in_the_matrix(spans)), phase)

    def reduce_given(self, work: Callable[[Iterable[Batch]], Any], batches: list[Batch]) -> Any:
        return self._rows.reduce_given(work, batches)

    def on_sample(self, step: str, work: Callable[[Resident], Any], size: int) -> Any:
        return self._rows.on_sample(step, work, size)

    def within(self, spans: list[range], numbers: np.ndarray) -> np.ndarray:
        return self._rows.within(list(self._in_the_matrix(spans)), numbers)
