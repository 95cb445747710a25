"""A window of genotypes is scored and calibrated within its one fit, since there is nothing to search.

It is phased without some of its calls, which then weigh the evidence and score the result. Further sweeps
take them back in.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from misspa_dask._em.rows import Resident, Rows
from misspa_dask._kinds.call import DOSAGES, CallErrors, Leaning, law_of, moments
from misspa_dask._kinds.number import Validation
from misspa_dask._models.blend import Blend, TrainingFills
from misspa_dask._models.call_calibration import CallCalibration, Evidence
from misspa_dask._models.haplotypes import FURTHER_SWEEPS, SWEEPS, Copying
from misspa_dask._models.kinship import Kinship
from misspa_dask._models.method import Method
from misspa_dask._models.window import fit_window
from misspa_dask._tuning.lending import Hidden, Lending
from misspa_dask._tuning.result import Tuning

_CELLS = 30_000
_ENOUGH_CELLS, _MOST_TRIALS = 6000, 3
"""A small window is phased several times, each without other calls. That also averages out the sweeps."""
_LONE_CELLS = 16_000
"""No more lone calls are hidden than this, because the hidden calls cost the fit too."""
_SMALL_WINDOW = 2**19
"""All the linear predictions take about a second for so many calls."""
_LITTLE_LEFT = 0.1
"""A share of the dosages' variance. On human sequence haplotypes leave half as much, and all the linear
predictions then take three times as long as they do, to mend under one call in 1,000."""


Cells = tuple[np.ndarray, ...]
"""Rows and columns. A mask would take a byte for every call of the window."""


class _Fold(NamedTuple):
    hidden: Cells
    scored: Cells
    lent: np.ndarray
    """Which of the scored calls were hidden as part of a block."""
    borrowers: np.ndarray
    """Which rows were lent a block."""


class _Trial(NamedTuple):
    """A fit without some calls, and the law that its haplotypes give to those that the window scores."""

    model: Copying
    fold: _Fold
    law: np.ndarray

    @property
    def variants(self) -> np.ndarray:
        return self.fold.scored[1]

    @property
    def frequency(self) -> np.ndarray:
        return self.model.haplotypes.frequency[self.variants]

    def evidence(self, z: np.ndarray, near_only: bool) -> Evidence:
        dosages = _without(z, self.fold.hidden)
        model = replace(self.model, kinship=Kinship.fit(dosages, near_only))
        return Evidence.joined(model.evidence(self.law, dosages, _mask(z, self.fold.scored)))


def fit_and_score(own: np.ndarray, method: Method, untuned: Tuning, kept_cells: int, rows: Rows) -> Blend:
    """`own` are the features that the window fills. The result's predictor carries the window's `Tuning`."""
    assert isinstance(rows, Resident)
    z = rows.z.astype(np.float32, copy=False)

    def fit(dosages: np.ndarray, start: Blend | None, number: int) -> Blend:
        chosen = replace(method, seed=method.seed + number)
        return fit_window(np.empty(0), own, chosen, untuned.choice, None, start, Resident(dosages))

    if not own.size:
        return fit(z, None, 0)
    folds, weights = _folds(z, own, method.seed)
    final, law, trials = _phased(z, folds, fit)
    predictor = replace(_fitted(final)[0], calibration=CallCalibration(), score=untuned)
    if (truth := np.concatenate([z[fold.scored] for fold in folds])).size:
        near_only = _leaves_little(trials[0], z)
        evidence = Evidence.joined(trial.evidence(z, near_only) for trial in trials)
        calibration = CallCalibration.fit(evidence, truth)
        weights *= (np.count_nonzero(np.isnan(z[:, own])) + 1e-3) / truth.size
        score = _scored(untuned, trials, calibration(evidence), truth, weights, kept_cells)
        predictor = replace(
            predictor, calibration=calibration, score=score, kinship=Kinship.fit(z, near_only)
        )
    fills = TrainingFills.of(z, predictor.blended(law, z))
    return replace(final, predictors=dict.fromkeys(final.predictors, predictor), training_fills=fills)


def _folds(z: np.ndarray, own: np.ndarray, seed: int) -> tuple[list[_Fold], np.ndarray]:
    """The calls that each trial goes without, and the importance of all those that are scored."""
    lending = Lending(z, own, seed, _CELLS, by_feature=False, wide=False)
    gaps, is_own, folds = np.isnan(z), np.isin(np.arange(z.shape[1]), own), []
    for proposed in islice(lending.folds(), _MOST_TRIALS):
        hidden, lent = _hidden(proposed, gaps)
        scored = np.nonzero(hidden & is_own)
        folds.append(_Fold(np.nonzero(hidden), scored, lent[scored], lent.sum(axis=1) > 0))
        if sum(fold.lent.size for fold in folds) >= _ENOUGH_CELLS:
            break
    feature, lent = np.hstack([fold.scored[1] for fold in folds]), np.hstack([fold.lent for fold in folds])
    return folds, lending.importance(feature, lent) if feature.size else np.empty(0)


def _phased(
    z: np.ndarray, folds: list[_Fold], fit: Callable[[np.ndarray, Blend | None, int], Blend]
) -> tuple[Blend, np.ndarray, list[_Trial]]:
    """The fit to all calls, the law of the gaps over all sweeps, and the trials that came before."""
    by_row, trials = np.isnan(z).sum(axis=1), []
    pooled, sweeps = np.zeros((by_row.sum(), 3), np.float32), np.full(len(z), FURTHER_SWEEPS, np.float32)
    for number, fold in enumerate(folds):
        model, law = _fitted(latest := fit(_without(z, fold.hidden), None, number))
        unseen = np.nonzero(np.isnan(z) | _mask(z, fold.hidden))
        trials.append(_Trial(model, fold, law[_mask(z, fold.scored)[unseen]]))
        # A trial counts for the real gaps too, but for the rows that a lent block has left half blind.
        counted = ~fold.borrowers * np.float32(SWEEPS)
        pooled += np.repeat(counted, by_row)[:, None] * law[np.isnan(z[unseen])]
        sweeps += counted
    final = fit(z, latest, 0)
    pooled += FURTHER_SWEEPS * _fitted(final)[1]
    return final, pooled / np.repeat(sweeps, by_row)[:, None], trials


def _without(z: np.ndarray, cells: Cells) -> np.ndarray:
    out = z.copy()
    out[cells] = np.nan
    return out


def _mask(z: np.ndarray, cells: Cells) -> np.ndarray:
    out = np.zeros(z.shape, bool)
    out[cells] = True
    return out


def _fitted(blend: Blend) -> tuple[Copying, np.ndarray]:
    """The predictor, and the law of the gaps that it was fitted with."""
    assert isinstance(blend.first, Copying) and blend.training_fills is not None
    return blend.first, law_of(blend.training_fills.values, blend.training_fills.variances)


def _hidden(fold: Hidden, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the cells to hide, and those of them in blocks. No feature loses most of its calls."""
    lone, lent = fold
    count = np.count_nonzero(lone)
    lone[lone.copy()] = np.arange(count) % (count // _LONE_CELLS + 1) == 0
    spared = 2 * (lone | lent).sum(axis=0) > (~gaps).sum(axis=0)
    return (lone | lent) & ~spared, lent & ~spared


def _leaves_little(trial: _Trial, z: np.ndarray) -> bool:
    """Whether the haplotypes leave too little of a large window to pay for all the linear predictions."""
    truth = z[trial.fold.scored]
    left, whole = (np.sum((mean - truth) ** 2) for mean in (trial.law @ DOSAGES, 2 * trial.frequency))
    return bool(z.size > _SMALL_WINDOW and left < _LITTLE_LEFT * whole)


def _scored(
    untuned: Tuning,
    trials: list[_Trial],
    law: np.ndarray,
    truth: np.ndarray,
    weights: np.ndarray,
    kept_cells: int,
) -> Tuning:
    """The error is in alleles, over that of the mean. In each feature's spread, rare ones would decide it.

    `law` and `truth` are those of all the trials' calls, and `weights` the real gaps that each stands for.
    """
    feature = np.concatenate([trial.variants for trial in trials])
    frequency = np.concatenate([trial.frequency for trial in trials])
    commonest = np.concatenate([trial.model.counts[trial.variants].argmax(axis=1) for trial in trials])
    centre, spread = 2 * frequency, np.sqrt(2 * frequency * (1 - frequency))
    leaning = Leaning.affordable(law, frequency, weights)
    mean, variance = moments(law)
    kept = slice(None, None, -(-truth.size // kept_cells))
    columns = (truth - centre) / spread, (mean - centre) / spread, np.sqrt(variance) / spread, feature
    error = np.sqrt(weights @ (mean - truth) ** 2 / (weights @ (centre - truth) ** 2 + 1e-12))
    return replace(
        untuned,
        validation=Validation(*(column[kept].copy() for column in columns)),
        cells=truth.size,
        error=float(error),
        mean_fill_error=1.0,
        calls=CallErrors.of(leaning.calls(law, frequency), frequency, commonest, truth, weights),
        leaning=leaning,
    )
