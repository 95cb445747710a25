"""The mixture model, which stands in for the dense one in a wide window with censored columns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from misspa_dask._detection.curve import Curve, Laws, Posterior
from misspa_dask._detection.detection import Detection, Units
from misspa_dask._em.mixture import Conditioned, Mixture, components
from misspa_dask._em.prediction import Prediction, Predictor, filled
from misspa_dask._em.waves import History
from misspa_dask._kinds.features import FEWEST_TO_MODEL
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.dense import DenseModel, Transposed, bounded, safe_ridge
from misspa_dask._models.fitter import Fitter, WideFitter
from misspa_dask._models.method import Choice, Settings
from misspa_dask._statistics.randomness import bootstrap_weights

_CELLS_AT_ONCE, _CELLS_IN_A_TRIAL = 2**17, 2**12
_FEATURES_A_SAMPLE, _MOST_FEATURES = 40, 4096
_CYCLES_A_COMPONENT, _TOL = 6, 1e-4
_RIDGE_OF_TRIALS = 0.1
_SHARP_ROUNDS = 2
_FEWEST_ABSENT = 5
_DOUBT_OF_SLOPES = 0.15
_NO_LIMITS = np.empty((0, 0, 0))


class MixtureModel(DenseModel):
    """The mixture has the dense model's name and settings, and the same predictor for new rows."""

    def suits(self, wide: bool, censored: bool) -> bool:
        return wide and censored

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        """Fill the gaps as random ones, and leave a last step that moves the blend's under the curve."""
        assert fitter.units is not None
        (n, p), mixture = fitter.z.shape, fitter.last_step
        ridge = safe_ridge(settings["ridge"], n, p)
        # These are the features' weights, which take no notice of subjects.
        weights = bootstrap_weights(fitter.bootstrap and tuple(fitter.bootstrap), np.arange(p))
        if fitter.censoring is not None:
            mixture = _FittedMixture(fitter.z, fitter.units, weights, ridge)
            mixture.detect(fitter.censoring)
        else:
            if not isinstance(mixture, _FittedMixture):
                mixture = _FittedMixture(fitter.z, fitter.units, weights)
            mixture.try_ridge(ridge)
        fitter.history, fitter.last_step = mixture.history, mixture
        fills, misfit = mixture.at_random()
        return Transposed(
            np.empty((0, 0), np.float32), bounded(fitter.offsets), settings["ridge"], misfit
        ), fills

    def adopt(self, fitter: Fitter, settings: Settings, guide: dict[str, float]) -> None:
        """Under sharp limits, later models regress on the censored fills."""
        super().adopt(fitter, settings, guide)
        assert isinstance(fitter, WideFitter) and isinstance(fitter.last_step, _FittedMixture)
        if fitter.last_step.is_sharp:
            fitter.complete_with(fitter.last_step.tilted()[0])
            fitter.keeps_guess = True


def _parts(n: int, p: int, rough: bool = False) -> int:
    cells = _CELLS_IN_A_TRIAL if rough else _CELLS_AT_ONCE
    return max(p // max(cells // n, min(_FEATURES_A_SAMPLE * n, _MOST_FEATURES)), 1)


def mixture_memory(n: int, p: int) -> int:
    """The bytes beside the dense model's: some 24 numbers a cell and component, in the largest part."""
    features = p // _parts(n, p)
    return 8 * 24 * (components(n, features) + 1) * n * features


def _with_extrapolation(tilted: Prediction, at_random: Prediction) -> Prediction:
    """A feature's regression has seen no value as far out as its censored gaps, which adds to their error."""
    moved = np.abs(tilted.values - at_random.values) / np.sqrt(tilted.variances + 1e-18)
    doubt = _DOUBT_OF_SLOPES * tilted.values * np.minimum(moved, 1)
    return Prediction(tilted.values, tilted.variances + doubt**2)


class _FittedMixture:
    """A mixture, fitted to the first of several interleaved parts of the features, and applied to each."""

    def __init__(self, z: np.ndarray, units: Units, weights: np.ndarray, ridge: float | None = None) -> None:
        """`weights` are the features' in a bootstrap. Without a `ridge` it is a rough fit, for trials."""
        rough = ridge is None
        self.z, self.units, (n, p) = z, units, z.shape
        count = _parts(n, p, rough)
        self.parts = [slice(part, None, count) for part in range(count)]
        self.y = units.by_feature(z, self.parts[0])
        self.gaps = np.isnan(self.y)
        self.weights = (weights[self.parts[0]] * (np.count_nonzero(~self.gaps, axis=1) > 1))[:, None]
        self.mixture = Mixture.start(self.y, ridge or _RIDGE_OF_TRIALS)
        self.found = self.mixture.condition(self.y)
        changes: list[float] = []
        while len(changes) < _CYCLES_A_COMPONENT * components(n, len(self.y)) / (1 + rough):
            before = self.found.parts[0, 0]
            self._refit(
                self.mixture.updated(self.found, np.exp(self.found.log_weights) * self.weights, self.gaps)
            )
            changes.append(float(np.mean((self.found.parts[0, 0] - before) ** 2) / np.mean(units.spreads**2)))
            if changes[-1] <= _TOL and len(self.mixture.means) == 1:
                break
        self.history = History(changes)
        self.censoring: Censoring | None = None
        self.curve, self.is_sharp = Curve(False), False

    def __call__(self, fitter: WideFitter, fills: Prediction, choice: Choice) -> tuple[Prediction, Detection]:
        """The fitter's `last_step`."""
        refits = [refit for name, refit in fitter.refits.items() if choice.weights.get(name)]
        if self.is_sharp and refits and fitter.targets.size == self.z.shape[1]:
            # Under sharp limits a gap's best predictors are gaps too, so their better fills are worth using.
            fitter.complete_with(self.tilted(fills)[0])
            for refit in refits:
                refit(fitter)
            fills = fitter.blended(choice)[0]
        tilted, detection = self.tilted(fills)
        return _with_extrapolation(tilted, fills), detection

    def _refit(self, mixture: Mixture) -> None:
        self.mixture, self.found = mixture, mixture.condition(self.y)

    def try_ridge(self, ridge: float) -> None:
        """The covariances hardly depend on it, so they are kept."""
        self._refit(replace(self.mixture, ridge=ridge))

    def _each(self) -> Iterator[tuple[slice, np.ndarray, Conditioned]]:
        yield self.parts[0], self.y, self.found
        for part in self.parts[1:]:
            y = self.units.by_feature(self.z, part)
            yield part, y, self.mixture.condition(y, self.found.typical)

    def _laws(self, part: slice, y: np.ndarray, found: Conditioned, shift: np.ndarray | None = None) -> Laws:
        parts, limits, curved = found.parts.copy(), _NO_LIMITS, np.zeros(len(y), bool)
        parts[:, 1] *= np.sqrt(found.scales)[..., None]
        parts[:, 2] *= found.scales[..., None]
        if shift is not None:
            parts[:, 0] += shift
        if self.censoring is None:
            return Laws(y, parts, found.log_weights, limits, curved)
        if (known := self.censoring.known) is not None:
            rows, columns = np.meshgrid(np.arange(y.shape[1]), np.arange(self.z.shape[1])[part])
            ends = np.stack(known.of_gaps(rows.ravel(), columns.ravel())[:2]).reshape(2, *y.shape)
            limits = ends * self.units.spreads[part, None] + self.units.centres[part, None]
        laws = Laws(y, parts, found.log_weights, limits, self.censoring.curved[part])
        return self._with_level_prior(laws) if self.units.shared else laws

    def _with_level_prior(self, laws: Laws) -> Laws:
        """Few features lie far below all others. That holds up one that is seldom seen."""
        levels = self.units.centres
        middle = np.median(levels)
        # Intensities are skewed, and it is their lower half that matters here.
        prior = max(np.mean((levels[levels <= middle] - middle) ** 2), np.mean(self.units.spreads**2))
        mean, shared = laws.parts[:, 0], laws.parts[:, 1]
        distance, loading = middle - mean.mean(axis=2), shared.mean(axis=2)
        variance = prior + loading**2
        mean += shared * (loading * distance / variance)[..., None]
        shared *= np.sqrt(prior / variance)[..., None]
        observed = (middle - np.nanmean(laws.y, axis=1)) ** 2 / prior
        evidence = (observed - distance**2 / variance - np.log(variance / prior)) / 2
        return laws._replace(log_weights=laws.log_weights + evidence.T)

    def _in_order(self, moments: np.ndarray) -> Prediction:
        """From (2, p, n) in the curve's units."""
        gaps, (centres, spreads, _) = np.isnan(self.z), self.units
        columns = np.nonzero(gaps)[1]
        values, variances = moments[0].T[gaps], moments[1].T[gaps]
        return Prediction((values - centres[columns]) / spreads[columns], variances / spreads[columns] ** 2)

    def at_random(self) -> tuple[Prediction, np.ndarray]:
        """What the observed cells alone say of the gaps, and each feature's residual variance."""
        moments, scales = np.empty((2, *self.z.shape[::-1])), np.empty(self.z.shape[1])
        sizes = self.mixture.covariances.diagonal(axis1=1, axis2=2).mean(axis=1)
        for part, y, found in self._each():
            parts = found.parts * (found.scales[:, None] ** [[0], [0.5], [1]])[..., None]
            moments[:, part] = Laws(y, parts, found.log_weights, _NO_LIMITS, np.empty(0)).moments()
            scales[part] = np.einsum("pk,kp,k->p", np.exp(found.log_weights), found.scales, sizes)
        return self._in_order(moments), scales / self.units.spreads**2

    def _tilt(
        self,
        part: slice,
        y: np.ndarray,
        found: Conditioned,
        shift: np.ndarray | None = None,
        factor: float = 1.0,
    ) -> tuple[Posterior, Conditioned]:
        """A part's laws given that its gaps are missing, and its earlier ones at the resulting scales."""
        shifted = found
        for turn in range(1 + _SHARP_ROUNDS * self.is_sharp):
            posterior = self.curve.tilt(
                self._laws(part, y, shifted._replace(scales=shifted.scales * factor), shift)
            )
            if turn < _SHARP_ROUNDS * self.is_sharp:
                moments = posterior.parts[:-1].copy()
                moments[:, 0] -= 0.0 if shift is None else shift
                scales = self.mixture.completed_scales(found, moments, np.isnan(y), part == self.parts[0])
                shifted = found._replace(scales=scales)
        return posterior, shifted

    def detect(self, censoring: Censoring) -> None:
        """Estimate the curve. A sharp one cuts the features short, so the mixture is then fitted again."""
        self.censoring, first = censoring, self.parts[0]
        laws = self._laws(first, self.y, self.found)
        self.curve = Curve.estimate(laws, self.units.shared)
        posterior = self.curve.tilt(laws)
        if posterior.absent.sum() >= _FEWEST_ABSENT:
            self._refit(self.mixture.with_component(posterior.moments()[0], posterior.absent))
            self.curve = self.curve.fitted(self._laws(first, self.y, self.found))
        spread = np.median(self.units.spreads[first][self.gaps.any(axis=1)]) if self.gaps.any() else 0.0
        self.is_sharp = censoring.known is not None or self.curve.softness < spread / 2
        for turn in range(_SHARP_ROUNDS * self.is_sharp):
            posterior, found = self._tilt(first, self.y, self.found)
            if turn:
                self.curve = self.curve.fitted(self._laws(first, self.y, found))
            shares = posterior.weights[:, :-1] * self.weights
            self._refit(self.mixture.updated(found, shares, self.gaps, posterior.parts[:-1]))

    def tilted(self, blended: Prediction | None = None) -> tuple[Prediction, Detection]:
        """The gaps given that they are missing. The laws are first moved to the blend's calibrated ones."""
        assert self.censoring is not None
        (n, p), shifts, factor = self.z.shape, None, 1.0
        if blended is not None and blended.values.size:
            own, counts = self.at_random()[0], np.count_nonzero(~np.isnan(self.z), axis=0)
            shifts = filled(self.z * 0, blended.values - own.values)
            shifts *= self.units.spreads * (counts >= FEWEST_TO_MODEL)
            known = (blended.variances > 0) & (counts >= FEWEST_TO_MODEL)[np.nonzero(np.isnan(self.z))[1]]
            ratios = self.censoring.calibrated(blended.variances[known]) / own.variances[known]
            factor = float(np.median(ratios)) if ratios.size else 1.0
        moments, totals = np.empty((2, p, n)), np.empty((p, 8))
        for part, y, found in self._each():
            posterior = self._tilt(part, y, found, None if shifts is None else shifts[:, part].T, factor)[0]
            moments[:, part], totals[part] = posterior.moments(), posterior.totals
        losses = np.where(self.censoring.curved, self.curve.loss, 1.0)
        detection = Detection.of(self.curve, posterior._replace(totals=totals), losses, self.units)
        return self._in_order(moments), detection if self.censoring.curved.any() else replace(
            detection, curve=None
        )
