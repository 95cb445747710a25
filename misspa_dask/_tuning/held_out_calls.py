"""A window of genotypes is scored and calibrated within its one fit, since there is nothing to search.

It is phased without some of its calls, which are then scored. Further sweeps take them back in.
"""

from dataclasses import replace

import numpy as np

from misspa_dask._em.rows import Resident, Rows
from misspa_dask._kinds.call import CallCalibration, CallErrors, law_of, moments
from misspa_dask._kinds.number import Validation
from misspa_dask._models.blend import Blend
from misspa_dask._models.haplotypes import FURTHER_SWEEPS, SWEEPS, Copying
from misspa_dask._models.method import Method
from misspa_dask._models.window import fit_window
from misspa_dask._tuning.lending import Lending
from misspa_dask._tuning.result import Tuning

_CELLS = 30_000
_LONE_STRIDE = 3
"""Only one in so many of the lone cells on offer is hidden, because the hidden calls cost the fit too."""


def fit_and_score(own: np.ndarray, method: Method, untuned: Tuning, kept_cells: int, rows: Rows) -> Blend:
    """`own` are the features that the window fills. The result's predictor carries the window's `Tuning`."""
    assert isinstance(rows, Resident)
    z = rows.z.astype(np.float32)

    def fit(dosages: np.ndarray, start: Blend | None) -> Blend:
        return fit_window(np.empty(0), own, method, untuned.choice, None, start, Resident(dosages))

    if not own.size:
        return fit(z, None)
    gaps, lending = np.isnan(z), Lending(z, own, method.seed, _CELLS, by_feature=False, wide=False)
    lone, lent = _hidden(lending, gaps)
    hidden = lone | lent
    trial = fit(np.where(hidden, np.float32(np.nan), z), None)
    final = fit(z, trial)
    blind, predictor, fills = trial.first, final.first, final.training_fills
    assert isinstance(blind, Copying) and isinstance(predictor, Copying)
    assert fills is not None and trial.training_fills is not None

    was_hidden, tried = (
        hidden[gaps | hidden],
        law_of(trial.training_fills.values, trial.training_fills.variances),
    )
    feature = np.nonzero(hidden)[1]
    scored = np.isin(feature, own)
    feature, truth, law = feature[scored], z[hidden][scored], tried[was_hidden][scored]
    frequency, tuning, calibration = blind.haplotypes.frequency[feature], untuned, CallCalibration()
    if truth.size:
        weights = lending.importance(feature, lent[hidden][scored])
        calibration = CallCalibration.fit(law, frequency, truth, weights)
        law = calibration(law, frequency)
        spread = np.sqrt(blind.haplotypes.heterozygosity[feature])
        tuning = _scored(untuned, law, truth, feature, 2 * frequency, spread, weights, kept_cells)
        each_gap = (np.count_nonzero(gaps[:, own]) + 1e-3) / truth.size
        tuning = replace(tuning, calls=CallErrors.of(law, frequency, truth, weights * each_gap))

    # The first sweeps count for the real gaps too, but for the rows that a lent block had left half blind.
    share = np.repeat(~lent.any(axis=1) * SWEEPS / (SWEEPS + FURTHER_SWEEPS), gaps.sum(axis=1))[:, None]
    pooled = share * tried[~was_hidden] + (1 - share) * law_of(fills.values, fills.variances)
    predictor = replace(predictor, calibration=calibration, score=tuning)
    fills = replace(fills, **predictor.calibrated(pooled, z)._asdict())
    return replace(final, predictors=dict.fromkeys(final.predictors, predictor), training_fills=fills)


def _hidden(lending: Lending, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lone cells and those in blocks. No feature loses most of its calls."""
    lone, lent = next(lending.folds())
    lone[lone.copy()] = np.arange(np.count_nonzero(lone)) % _LONE_STRIDE == 0
    spared = 2 * (lone | lent).sum(axis=0) > (~gaps).sum(axis=0)
    return lone & ~spared, lent & ~spared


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
