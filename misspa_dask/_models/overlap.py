"""Features that are rarely or never observed together.

Their covariance is whatever the cycles drift to, and no held-out cell can test it. So neither is used to
predict the other, and a gap that has no other predictor gets its feature's mean.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from misspa_dask._em.rows import Batch, Rows
from misspa_dask._kinds.law import Law, Stage, infer
from misspa_dask._records import record

_MOST_GROUPS = 16
_WIDE_PARTNERS = 256


def _pair_counts(features: np.ndarray, partners: np.ndarray, batches: Iterable[Batch]) -> np.ndarray:
    counts = np.zeros((features.size, partners.size))
    for z, *_ in batches:
        seen = (~np.isnan(z)).astype(np.float32)
        counts += seen[:, features].T @ seen[:, partners]
    return counts


@record("overlap")
@dataclass(frozen=True)
class Overlap(Stage):
    features: np.ndarray
    """(groups, p) bool: features that share their `strangers`."""
    strangers: np.ndarray
    """(groups, p) bool: the features that a group is hardly ever observed with."""
    wide: bool
    """A wide model regresses on samples, and goes wrong only where a row holds nothing but strangers."""

    @classmethod
    def find(cls, rows: Rows, wide: bool) -> "Overlap | None":
        """The features' counts alone show that most matrices have none, which spares them this pass."""
        (n, p), counts = rows.shape, rows.observed
        enough = 3 if wide or n < 50 else 5
        suspects = np.flatnonzero(counts + counts.min(initial=n) < n + enough)
        if suspects.size < 2 or (wide and suspects.size < p):
            return None

        def rare(step: str, features: np.ndarray, partners: np.ndarray) -> np.ndarray:
            work = partial(_pair_counts, features, partners)
            return rows.reduce(step, work, [range(n)], "overlap") < enough

        partners = suspects[:: -(-suspects.size // _WIDE_PARTNERS) if wide else 1]
        apart = rare("overlap", suspects, partners)
        concerned = np.flatnonzero((apart & (suspects[:, None] != partners)).any(axis=1))
        if not concerned.size:
            return None
        _, first, group = np.unique(
            np.packbits(apart[concerned], axis=1), axis=0, return_index=True, return_inverse=True
        )
        gaps = np.bincount(group.ravel(), n - counts[suspects[concerned]])
        kept = np.argsort(-gaps, kind="stable")[:_MOST_GROUPS]
        features, strangers = np.zeros((2, kept.size, p), bool)
        features[:, suspects[concerned]] = group.ravel() == kept[:, None]
        leaders = concerned[first[kept]]
        strangers[:, suspects] = rare("strangers", suspects[leaders], suspects) if wide else apart[leaders]
        if wide:
            used = rows.reduce("blind", partial(_blind_rows, strangers), [range(n)], "overlap") > 0
            features, strangers = features[used], strangers[used]
        return cls(features, strangers, wide) if len(features) else None

    def example(self) -> tuple[int, int]:
        feature = int(np.argmax(self.features[0]))
        return feature, next(int(j) for j in np.flatnonzero(self.strangers[0]) if j != feature)

    def group_of(self, column: int) -> int | None:
        return int(np.argmax(self.features[:, column])) if self.features[:, column].any() else None

    def without_strangers(self, z: np.ndarray, group: int | None) -> np.ndarray:
        return z if group is None else np.where(self.strangers[group], np.nan, z)

    @property
    def columns(self) -> np.ndarray:
        return np.any(self.features, axis=0)

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        """Ask the earlier stages again, with each gap's strangers kept from it."""
        gaps = law.gaps
        for features, strangers in zip(self.features, self.strangers, strict=True):
            blind, wanted = (gaps | strangers).all(axis=1), law.wanted & features
            cells = law.places(*np.nonzero(gaps & features & blind[:, None]))
            law.values[cells], law.variances[cells], law.recalled[cells] = 0.0, 1.0, False
            rows = np.flatnonzero(wanted.any(axis=1) & (~gaps & strangers).any(axis=1) & ~blind)
            if rows.size and not self.wide:
                again = infer(earlier, np.where(strangers, np.nan, law.z[rows]), law.rows[rows])
                some, columns = np.nonzero(gaps[rows] & features)
                cells, found = law.places(rows[some], columns), again.places(some, columns)
                law.values[cells], law.variances[cells] = again.values[found], again.variances[found]


def _blind_rows(strangers: np.ndarray, batches: Iterable[Batch]) -> np.ndarray:
    """For each group, the rows that have values, but only among its strangers."""
    counts = np.zeros(len(strangers))
    for z, *_ in batches:
        seen = ~np.isnan(z)
        counts += [np.sum(seen.any(axis=1) & ~(seen & ~group).any(axis=1)) for group in strangers]
    return counts
