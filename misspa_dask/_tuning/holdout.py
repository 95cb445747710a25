"""Folds: copies of a bounded sample that lack some observed cells, on which models are then scored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from misspa_dask._detection.detection import Units
from misspa_dask._em.rows import Resident
from misspa_dask._em.waves import FEWEST_CELLS_IN_SINGLE
from misspa_dask._kinds.expansion import Expansion
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.fitter import Fitter, TallFitter, WideFitter
from misspa_dask._models.method import Method
from misspa_dask._tuning.lending import Lending

_FEWEST_LEFT = 3
_CELLS_A_BLOCK_ROW = 5
"""The cells of a hidden block err together, so one row of them counts as at most so many lone cells."""


class Sample(NamedTuple):
    """Standardised rows of one window."""

    z: np.ndarray
    offsets: np.ndarray
    """The features' means in their standard deviations, which z has had taken off."""
    own: np.ndarray
    """The columns that the window fills."""
    expansion: Expansion
    rows: np.ndarray
    """The rows' numbers in the matrix."""
    censoring: Censoring | None
    from_single: bool

    @property
    def units(self) -> Units | None:
        return None if self.censoring is None else self.censoring.units

    @property
    def censored(self) -> np.ndarray:
        return np.zeros(self.z.shape[1], bool) if self.censoring is None else self.censoring.censored

    def with_gaps(self, rows: np.ndarray | slice, gaps: np.ndarray) -> np.ndarray:
        """Rows with a fold's `gaps`. A censored column keeps its hidden cells, which are beyond no limit."""
        return np.where(gaps & ~self.censored, np.nan, self.z[rows])


@dataclass(frozen=True)
class Fold:
    """A copy of the sample, whose fitter knows nothing of the hidden cells, not even through their means."""

    fitter: Fitter
    z: np.ndarray
    """The rows that the fitter's trials predict."""
    held: np.ndarray
    """Which of their gaps are scored."""
    rows: np.ndarray | slice
    """Where they lie in the sample."""
    units: tuple[np.ndarray, np.ndarray]
    """Each column's shift and stretch, which lead to the sample's units."""

    def in_sample_units(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift, stretch = self.units
        return shift + stretch * mean, covariance * np.outer(stretch, stretch)


@dataclass(frozen=True)
class HeldOut:
    """The folds, and one entry for each of their scored cells."""

    folds: list[Fold]
    truth: np.ndarray
    feature: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray
    """With `shift`, it leads from the fold's units to the sample's."""
    importance: np.ndarray
    """How many real gaps the cell stands for, with a mean of 1."""
    evidence: float
    """The number of independent cells that all of them are worth."""
    in_blocks: bool
    """Whether most of the real gaps come in blocks."""

    def of_cells(self, chosen: np.ndarray) -> "HeldOut":
        """For scores alone: the folds no longer match."""
        cells = {name: part[chosen] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        cells["importance"] /= cells["importance"].mean()
        return replace(self, folds=[], evidence=self.evidence * chosen.mean(), **cells)


def hold_out(sample: Sample, method: Method, wide: bool, cells: int) -> HeldOut | None:
    """About so many `cells`' worth. A small matrix needs several folds for them."""
    z, offsets, own, expansion = sample[:4]
    if sample.units is not None and sample.units.shared:
        # A shared curve lets features be modelled that have no cell to spare.
        own = own[np.count_nonzero(~np.isnan(z), axis=0)[own] > _FEWEST_LEFT]
    if not own.size:
        return None
    # A category's columns are hidden together, as they are missing together.
    own = np.unique(expansion.feature_of[own])
    lending = Lending(expansion.first_columns(z), own, method.seed, cells, method.blends, wide)
    is_target, rough = np.isin(expansion.feature_of, lending.targets), method.for_trials()
    targets = np.flatnonzero(is_target)
    folds, parts, evidence, in_blocks = [], [], 0, lending.block_share > 0.5
    for hidden in lending.folds():
        lone, lent = map(expansion.by_column, hidden)
        rest = np.where(lone | lent, np.nan, z)
        spread = np.fmax.reduce(rest, axis=0) > np.fmin.reduce(rest, axis=0)
        spread = expansion.by_column(np.logical_or.reduceat(spread, expansion.starts[:-1]))
        needed = ~spread | (np.count_nonzero(~np.isnan(rest), axis=0) < _FEWEST_LEFT)
        rest[:, needed] = z[:, needed]
        lone &= is_target & ~needed
        lent &= is_target & ~needed
        scored = lone | lent
        if not scored.any():
            continue
        shift, stretch = _standardise(rest, method.centred)
        fitter: Fitter
        if wide:
            units, rows = sample.units and sample.units.restandardised(shift, stretch), slice(None)
            fitter = WideFitter(rest, (offsets + shift) / stretch, rough, targets, units=units)
            predicted = rest
        else:
            rows = np.flatnonzero(scored.any(axis=1))  # type: ignore[assignment]
            resident = Resident(rest, sample.from_single)
            single = sample.from_single and rest.size >= FEWEST_CELLS_IN_SINGLE
            fitter = TallFitter(
                resident, rough, targets, scored_rows=rows, in_blocks=in_blocks, single=single
            )
            predicted = fitter.scored
            fitter.held = scored[rows][np.isnan(predicted)]
        folds.append(Fold(fitter, predicted, scored[rows][np.isnan(predicted)], rows, (shift, stretch)))
        feature = np.nonzero(scored)[1]
        parts.append((z[scored], feature, shift[feature], stretch[feature], lent[scored]))
        lone, lent = map(expansion.first_columns, (lone, lent))
        evidence += lone.sum() + np.minimum(lent.sum(axis=1), _CELLS_A_BLOCK_ROW).sum()
    if not folds:
        return None
    truth, feature, shift, stretch, in_block = map(np.concatenate, zip(*parts, strict=True))
    first = np.isin(feature, expansion.starts)
    importance = lending.importance(expansion.feature_of[feature[first]], in_block[first])
    importance = importance[np.cumsum(first) - 1] * expansion.column_shares[feature]
    return HeldOut(folds, truth, feature, shift, stretch, importance / importance.mean(), evidence, in_blocks)


def _standardise(z: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """In place. A feature without spread in this sample keeps the scale that it has in the whole matrix."""
    seen = ~np.isnan(z)
    count = np.maximum(seen.sum(axis=0), 1)
    shift = np.zeros(z.shape[1]) if centred else z.sum(axis=0, where=seen) / count
    z -= shift
    stretch = np.sqrt(np.square(z).sum(axis=0, where=seen) / count)
    stretch[stretch < 1e-6] = 1.0
    z /= stretch
    return shift, stretch
