"""The factor model, which starts the dense one, or stands in for it, where many gaps make that dear.

A dense cycle costs the cube of a row's gaps or values, and moves a covariance only by the share of rows that
have both features. The factor model gets the large part of T for the price of a few such cycles. Those that
follow add what the factors miss, and then noise, so their number is a setting. With none, it stands alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._em.factors import factor_work, fit_factors
from misspa_dask._em.gaussian import Gaussian, cycle_work
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.rows import Resident, Rows, sample_size
from misspa_dask._em.starts import by_stages
from misspa_dask._em.waves import History, Schedule, independent, misspa
from misspa_dask._models.dense import Dense, DenseModel, Transposed, bounded, by_means
from misspa_dask._models.fitter import Fitter, TallFitter, WideFitter
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis
from misspa_dask._statistics.moments import Moments
from misspa_dask._statistics.randomness import bootstrap_weights

CYCLES = "cycles"
_TRIED_CYCLES = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_RIDGE, _RIVAL_RIDGE, _RIVAL_CYCLES = 1e-3, 0.03, 2.0
_LOOSEST = 1e-3
_LEAST_ROOM = 16
_RIDGES_TRIED, _USUAL_CYCLES, _WORTH_SAVING = 4, 16, 1e7


def _room(shape: tuple[int, int]) -> int:
    """The most factors: so many that their systems take the memory of the data in double precision."""
    return max(int((2 * min(shape)) ** 0.5), _LEAST_ROOM)


def is_dear(z: np.ndarray, wide: bool) -> bool:
    """Whether a search by the dense model alone would be more work than one that starts from the factors.

    A cycle leaves of a covariance's error the share of rows that lack one of the pair, and each ridge that
    is tried takes that error to a hundredth.
    """
    share = np.clip(1 - (1 - np.isnan(z).mean()) ** 2, 0.01, 0.8)
    saved = _RIDGES_TRIED * np.log(0.01) / np.log(share) - _USUAL_CYCLES
    if saved <= 0:
        return False
    saved *= cycle_work(np.ascontiguousarray(z.T) if wide else z)
    return bool(saved > factor_work(z.shape, _room(z.shape)) + _WORTH_SAVING)


def _law(mean: np.ndarray, loadings: np.ndarray, noise: np.ndarray) -> Dense:
    return Dense(mean, loadings @ loadings.T + np.diag(noise), 0.0, loadings)


def _of_features(bootstrap: tuple[int, ...] | None, sample: Resident) -> Dense:
    z, seen = sample.z, ~np.isnan(sample.z)
    y, weights = np.where(seen, z, 0).astype(np.float32), bootstrap_weights(bootstrap, np.arange(len(z)))
    found = fit_factors(y, seen.astype(np.float32), _room(sample.shape), weights)
    assert found.mean is not None
    return _law(
        found.mean.astype(float), found.loadings.astype(float), found.noise + found.doubts.sum(axis=1)
    )


def _of_samples(z: np.ndarray, offsets: np.ndarray, bootstrap: tuple[int, ...] | None) -> Dense:
    """The same model, as a law of one feature's values in all samples. Its offset is one more factor."""
    (n, p), step = z.shape, max(z.shape[1] // sample_size(len(z)), 1)
    seen = (~np.isnan(z[:, ::step])).astype(np.float32)
    y = np.nan_to_num(z[:, ::step]).astype(np.float32)
    found = fit_factors(y, seen, _room((n, p)), np.ones(n))
    assert found.mean is not None
    scores = np.column_stack([found.scores(y - seen * found.mean, seen)[0], np.ones(n)])
    loadings = np.column_stack([found.loadings, found.mean + offsets[::step]])
    weights = bootstrap_weights(bootstrap, np.arange(0, p, step))
    variances, axes = np.linalg.eigh(np.cov(loadings.T, aweights=weights, bias=True))
    mean, root = np.average(loadings, 0, weights), axes * np.sqrt(np.maximum(variances, 0))
    return _law(scores @ mean, scores @ root, np.full(n, found.noise.mean(dtype=float)))


def _grid(ridge: float, factors: float, fewest: float, method: Method) -> dict[str, Axis]:
    cycles = (fewest, *(count for count in _TRIED_CYCLES if fewest < count <= method.max_iter))
    return {
        "ridge": Axis((ridge,), ridge),
        "factors": Axis((factors,), factors),
        CYCLES: Axis(cycles, fewest),
    }


class FactorModel(DenseModel):
    """It has the dense model's name and predictors, and two more settings."""

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        """Stopping early does the work of a ridge."""
        return _grid(_RIDGE, 1.0, 0.0, method)

    def rival_grid(self, method: Method) -> dict[str, Axis]:
        """From independent features. Rare alleles, for one, give factors that no cycle corrects."""
        return _grid(_RIVAL_RIDGE, 0.0, _RIVAL_CYCLES, method)

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        """More rows bear more cycles."""
        cycles = min(round((settings[CYCLES] + 1) / share**0.5) - 1, method.max_iter)
        return settings | super().for_all_rows(settings, method, share) | {CYCLES: float(cycles)}

    def adopt(self, fitter: Fitter, settings: Settings, guide: dict[str, float]) -> None:
        """No trial follows, so their starts need no longer be held."""
        super().adopt(fitter, settings, guide)
        fitter.warm = {name: kept for name, kept in fitter.warm.items() if not name.startswith("factors")}

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Dense:
        rows, (n, p) = fitter.rows, fitter.rows.shape
        if settings["factors"] and "factors" not in fitter.warm:
            work = partial(_of_features, fitter.bootstrap)
            fitter.warm["factors"] = rows.on_sample("factors", work, sample_size(p))

        def start() -> Moments:
            moments = _moments(fitter.warm["factors"], n) if settings["factors"] else independent(n, p)
            if fitter.bootstrap or rows.real.shape[0] <= 2 * sample_size(p):
                return moments
            # The sample may hardly have seen a rare feature.
            return by_stages(rows.real, settings["ridge"], False, moments) or moments

        return _cycled(fitter, rows, settings, fitter.schedule, start)

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        return self.fit_tall(fitter, settings).regression.predict(fitter.scored, fitter.single)

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        predictor, fills = super().fit_wide(fitter, settings)
        assert isinstance(predictor, Transposed)
        return replace(predictor, finds_ridge=True), fills

    def _transposed_law(
        self, fitter: WideFitter, y: np.ndarray, ridge: float, settings: Settings
    ) -> Gaussian:
        offsets = bounded(fitter.offsets)
        if settings["factors"] and "factors" not in fitter.warm:
            fitter.warm["factors"] = _of_samples(fitter.z, offsets, fitter.bootstrap)

        def start() -> Moments:
            return _moments(fitter.warm["factors"], len(y)) if settings["factors"] else by_means(y, offsets)

        schedule = Schedule(0, _LOOSEST, 1, bootstrap=fitter.bootstrap)
        return _cycled(fitter, Resident(y), settings | {"ridge": ridge}, schedule, start).regression


def _moments(law: Dense, rows: int) -> Moments:
    return Moments.of(law.mean, law.covariance, rows)


def _cycled(
    fitter: Fitter, rows: Rows, settings: Settings, schedule: Schedule, start: Callable[[], Moments]
) -> Dense:
    """The law after its cycles. Each start's last two results are kept, to go on from one or to adopt it."""
    ridge, cycles, path = settings["ridge"], int(settings[CYCLES]), f"factors-{settings['factors']}"
    fitter.history = History(cut_short=True)
    if settings["factors"] and not cycles:
        return replace(fitter.warm["factors"], ridge=ridge)
    stops = [stop for stop in fitter.warm.get(path, []) if stop[0] <= cycles][-1:]
    done, moments = stops[0] if stops else (0, start())
    if done < cycles:
        schedule = replace(schedule, max_iter=cycles - done, tol=min(schedule.tol, _LOOSEST))
        moments, history = misspa(rows, ridge, schedule, moments)
        fitter.history, fitter.warm[path] = (
            replace(history, converged=True, cut_short=True),
            [*stops, (cycles, moments)],
        )
    mean, covariance = moments.parameters(False)
    return Dense(mean, covariance, ridge)
