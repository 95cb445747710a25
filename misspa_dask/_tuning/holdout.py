"""Folds: copies of a bounded sample that lack some observed cells, on which models are then scored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misspa_dask._em.rows import Resident
from misspa_dask._models.fitter import Fitter, TallFitter, WideFitter
from misspa_dask._models.method import Method
from misspa_dask._tuning.lending import Lending

_FEWEST_LEFT = 3
_CELLS_A_BLOCK_ROW = 5
"""What a lent row counts for, at most, as evidence."""


class Sample(NamedTuple):
    """Standardised rows of one window."""

    z: np.ndarray
    offsets: np.ndarray
    """The features' means in their standard deviations, which z has had taken off."""
    own: np.ndarray
    """The features that the window fills."""


@dataclass(frozen=True)
class Fold:
    """Its fitter knows nothing of the hidden cells, not even through the features' means and spreads."""

    fitter: Fitter
    z: np.ndarray
    """The rows that the fitter's trials predict."""
    held: np.ndarray
    """Which of their gaps are scored."""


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


def hold_out(sample: Sample, method: Method, wide: bool, cells: int) -> HeldOut | None:
    """About so many `cells`' worth. A small matrix needs several folds for them."""
    z, offsets, own = sample
    if not own.size:
        return None
    lending = Lending(z, own, method.seed, cells, method.blends, wide)
    is_target, rough = np.isin(np.arange(z.shape[1]), lending.targets), method.for_trials()
    folds, parts, evidence, in_blocks = [], [], 0, lending.block_share > 0.5
    for lone, lent in lending.folds():
        rest = np.where(lone | lent, np.nan, z)
        spread = np.fmax.reduce(rest, axis=0) > np.fmin.reduce(rest, axis=0)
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
            fitter, rows = WideFitter(rest, (offsets + shift) / stretch, rough, lending.targets), slice(None)
            predicted = rest
        else:
            rows = np.flatnonzero(scored.any(axis=1))  # type: ignore[assignment]
            fitter = TallFitter(Resident(rest), rough, lending.targets, scored_rows=rows, in_blocks=in_blocks)
            predicted = fitter.scored
        folds.append(Fold(fitter, predicted, scored[rows][np.isnan(predicted)]))
        feature = np.nonzero(scored)[1]
        parts.append((z[scored], feature, shift[feature], stretch[feature], lent[scored]))
        evidence += lone.sum() + np.minimum(lent.sum(axis=1), _CELLS_A_BLOCK_ROW).sum()
    if not folds:
        return None
    truth, feature, shift, stretch, in_block = map(np.concatenate, zip(*parts, strict=True))
    importance = lending.importance(feature, in_block)
    return HeldOut(folds, truth, feature, shift, stretch, importance, evidence, in_blocks)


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
