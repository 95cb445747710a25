"""A window of genotypes is scored and calibrated within its one fit, since there is nothing to search.

It is phased without some of its calls, which are then scored. Further sweeps take them back in.
"""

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
"""Of the dosages' variance. On human sequence haplotypes leave about half as much, and all the linear
predictions then take three times as long as they do, to mend under one call in 1,000."""


class _Trial(NamedTuple):
    """A fit without some calls, and the law that its haplotypes give to those that the window scores."""

    model: Copying
    dosages: np.ndarray
    scored: np.ndarray
    lent: np.ndarray
    """Which of the scored calls were hidden as part of a block."""
    law: np.ndarray

    def evidence(self, kinship: Kinship) -> Evidence:
        return Evidence.joined(
            replace(self.model, kinship=kinship).evidence(self.law, self.dosages, self.scored)
        )


def fit_and_score(own: np.ndarray, method: Method, untuned: Tuning, kept_cells: int, rows: Rows) -> Blend:
    """`own` are the features that the window fills. The result's predictor carries the window's `Tuning`."""
    assert isinstance(rows, Resident)
    z = rows.z.astype(np.float32, copy=False)

    def fit(dosages: np.ndarray, start: Blend | None, seed: int = method.seed) -> Blend:
        chosen = replace(method, seed=seed)
        return fit_window(np.empty(0), own, chosen, untuned.choice, None, start, Resident(dosages))

    if not own.size:
        return fit(z, None)
    gaps, lending = np.isnan(z), Lending(z, own, method.seed, _CELLS, by_feature=False, wide=False)
    is_own, trials = np.isin(np.arange(z.shape[1]), own), []
    # Every sweep counts for the real gaps too, but for the rows that a lent block had left half blind.
    pooled, sweeps = np.zeros((np.count_nonzero(gaps), 3), np.float32), np.zeros(len(z), np.float32)
    for number, fold in enumerate(islice(lending.folds(), _MOST_TRIALS)):
        hidden, lent = _hidden(fold, gaps)
        dosages = np.where(hidden, np.float32(np.nan), z)
        latest = fit(dosages, None, method.seed + number)
        (model, law), scored, counted = (
            _fitted(latest),
            hidden & is_own,
            ~lent.any(axis=1) * np.float32(SWEEPS),
        )
        trials.append(_Trial(model, dosages, scored, lent[scored], law[scored[gaps | hidden]]))
        pooled += np.repeat(counted, gaps.sum(axis=1))[:, None] * law[gaps[gaps | hidden]]
        sweeps += counted
        if sum(trial.lent.size for trial in trials) >= _ENOUGH_CELLS:
            break
    final = fit(z, latest)
    predictor, law = _fitted(final)
    pooled = (pooled + FURTHER_SWEEPS * law) / np.repeat(sweeps + FURTHER_SWEEPS, gaps.sum(axis=1))[:, None]

    features = [np.nonzero(trial.scored)[1] for trial in trials]
    feature, truth = np.concatenate(features), np.concatenate([z[trial.scored] for trial in trials])
    tuning, calibration, kinship = untuned, CallCalibration(), None
    if truth.size:
        weights = lending.importance(feature, np.concatenate([trial.lent for trial in trials]))
        near_only = _leaves_little(trials[0], z)
        evidence = Evidence.joined(one.evidence(Kinship.fit(one.dosages, near_only)) for one in trials)
        kinship = Kinship.fit(z, near_only)
        calibration = CallCalibration.fit(evidence, truth)
        law, frequency = calibration(evidence), evidence.frequency
        spread = np.sqrt(2 * frequency * (1 - frequency))
        tuning = _scored(untuned, law, truth, feature, 2 * frequency, spread, weights, kept_cells)
        commonest = np.concatenate(
            [one.model.counts[at].argmax(axis=1) for one, at in zip(trials, features, strict=True)]
        )
        each_gap = (np.count_nonzero(gaps[:, own]) + 1e-3) / truth.size
        leaning = Leaning.affordable(law, frequency, weights)
        errors = CallErrors.of(leaning.calls(law, frequency), frequency, commonest, truth, weights * each_gap)
        tuning = replace(tuning, calls=errors, leaning=leaning)
    predictor = replace(predictor, calibration=calibration, score=tuning, kinship=kinship)
    fills = TrainingFills.of(z, predictor.blended(pooled, z))
    return replace(final, predictors=dict.fromkeys(final.predictors, predictor), training_fills=fills)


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
    truth, frequency = z[trial.scored], trial.model.haplotypes.frequency[np.nonzero(trial.scored)[1]]
    left, whole = (np.sum((mean - truth) ** 2) for mean in (trial.law @ DOSAGES, 2 * frequency))
    return bool(z.size > _SMALL_WINDOW and left < _LITTLE_LEFT * whole)


def _scored(
    untuned: Tuning,
    law: np.ndarray,
    truth: np.ndarray,
    feature: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    weights: np.ndarray,
    kept_cells: int,
) -> Tuning:
    """The error is in alleles, over that of the mean. In each feature's spread, rare ones would decide it."""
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
    )
