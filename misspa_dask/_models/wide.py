"""Fitting a panel that has more features than samples, and is held whole by one task."""

from dataclasses import replace
from typing import Any

import numpy as np

from misspa_dask._em.e_step import Prediction
from misspa_dask._em.implicit import FeatureGaps, ImplicitLasso, cycles, filled_by_feature
from misspa_dask._em.waves import History, Schedule
from misspa_dask._kernels.columns import pair_products
from misspa_dask._models.blend import Bench, Blend, Memory, combine
from misspa_dask._models.method import Choice, Method, Settings
from misspa_dask._models.transposed import Transposed, bounded, fit_transposed
from misspa_dask._models.twins import Twins
from misspa_dask._models.weighted_ridge import CANDIDATES, Geometry, SampleRidge, odds
from misspa_dask._statistics.moments import Moments
from misspa_dask._statistics.randomness import bootstrap_weights
from misspa_dask._statistics.screening import screen_data

WideMember = Transposed | ImplicitLasso | SampleRidge

_FIRST_FILL = {"ridge": 0.1}
_SPARSE_CANDIDATES = 50
_SPARSE_SCHEDULE = Schedule(max_iter=2, tol=1e-3)
_DENSE_SCHEDULE = Schedule(max_iter=40, tol=3e-4, waves=1)


class WideBench(Bench):
    """Only `targets` get the costly feature-wise regressions; the other features keep their dense fill."""

    def __init__(
        self,
        z: np.ndarray,
        offsets: np.ndarray,
        method: Method,
        targets: np.ndarray | None = None,
        bootstrap: tuple[int, ...] | None = None,
        start: Blend | None = None,
    ) -> None:
        self.z, self.offsets, self.method, self.bootstrap = z, bounded(offsets), method, bootstrap
        self.gaps = FeatureGaps.of(z)
        self.targets = np.arange(z.shape[1]) if targets is None else targets
        self.gapped = np.intersect1d(self.targets, self.gaps.features)
        self.weights = bootstrap_weights(bootstrap, np.arange(len(z)))
        self.members: dict[str, WideMember] = {}
        self.predictions: dict[str, Prediction] = {}
        self.history = History()
        self._moments: Moments | None = None
        self._lasso: tuple[ImplicitLasso, Prediction] | None = None
        self.guess = Prediction(np.empty(0), np.empty(0))
        self._candidates: np.ndarray | None = None
        self._geometry: Geometry | None = None
        if (
            start is not None
            and start.memory is not None
            and isinstance(last := start.members.get("lasso"), ImplicitLasso)
        ):
            self._lasso = (
                replace(last, row_weights=self.weights),
                Prediction(start.memory.values, start.memory.variances),
            )
            self._candidates = last.candidates

    def _follow(self, guess: Prediction) -> None:
        self.guess, self.reference = guess, filled_by_feature(self.z, guess.values)
        self._geometry = None

    @property
    def candidates(self) -> np.ndarray:
        """Screened once, on the first fill that is followed."""
        if self._candidates is None:
            lasso = self.method.kind == "lasso"
            count = self.method.predictors(True, self.z.shape[1]) if lasso else CANDIDATES
            assert count is not None
            self._candidates = screen_data(self.reference, count, self.targets)
        return self._candidates

    def _dense(self, settings: Settings) -> tuple[WideMember, Prediction]:
        schedule = replace(_DENSE_SCHEDULE, bootstrap=self.bootstrap)
        ridge = settings["ridge"]
        fills, misfit, self._moments, self.history = fit_transposed(
            self.z, self.gaps, self.offsets, ridge, schedule, self._moments
        )
        return Transposed(np.empty((0, 0), np.float32), self.offsets, ridge, misfit), fills

    def _sparse(self, settings: Settings, whole: bool) -> tuple[WideMember, Prediction]:
        """MissPALasso: `whole` runs the user's schedule, from the last penalty tried; else two cycles."""
        schedule = self.method.schedule(None) if whole else _SPARSE_SCHEDULE
        if self._lasso is None:
            if whole:
                self._follow(self._dense(_FIRST_FILL)[1])
            near = np.ascontiguousarray(self.candidates[:, : None if whole else _SPARSE_CANDIDATES])
            model = ImplicitLasso(
                self.reference, self.weights, np.zeros(len(near)), near, np.zeros(near.shape, np.float32),
                0.0, schedule.tol, self.method.centred,
            )  # fmt: skip
            start = Prediction(self.guess.values, np.zeros_like(self.guess.values))
        else:
            model, start = self._lasso
        model = replace(model, penalty=settings["penalty"])
        model, fills, history = cycles(self.z, model, start, self.targets if whole else self.gapped, schedule)
        if whole:
            self._lasso, self.history = (model, fills), history
        return model, fills

    def _weighted_ridge(self, settings: Settings) -> tuple[WideMember, Prediction]:
        self._geometry = self._geometry or Geometry(self.reference, self.candidates)
        nearest = self.candidates[self.targets, :1]
        best = odds(pair_products(self._geometry.unit, self.targets, nearest))
        typical = float(np.median(best)) if best.size else 1.0
        observed = np.ascontiguousarray(~np.isnan(self.z).T)
        model = SampleRidge(self.reference, observed, self.candidates, self.weights, typical, settings)
        return model, model.solve(self.reference, self.gaps, self.gapped, self._geometry)

    def _fit(self, name: str, settings: Settings) -> tuple[WideMember, Prediction]:
        if name == "dense":
            return self._dense(settings)
        if name == "weighted_ridge":
            return self._weighted_ridge(settings)
        return self._sparse(settings, whole=name == "lasso")

    def trial(self, name: str, settings: Settings) -> Prediction:
        return self._fit(name, settings)[1]

    def adopt(self, name: str, settings: Settings, guide: dict[str, float]) -> None:
        self.members[name], self.predictions[name] = self._fit(name, settings)
        if name in ("dense", "sparse"):
            weights = guide if name == "sparse" else {"dense": 1.0}
            self._follow(combine(self.predictions, weights, self.gaps.samples.size))

    def state(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "moments": self._moments,
            "lasso": self._lasso,
            "candidates": self._candidates,
            "guess": self.guess,
            "predictions": self.predictions.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """A stored prediction has become a plain tuple."""
        self.history, self._moments = state["history"], state["moments"]
        self._candidates, lasso = state["candidates"], state["lasso"]
        self._lasso = lasso and (lasso[0], Prediction(*lasso[1]))
        self.predictions = {name: Prediction(*pair) for name, pair in state["predictions"].items()}
        if state["guess"][0].size:
            self._follow(Prediction(*state["guess"]))

    def twins(self) -> Twins:
        likeliest = np.full(self.z.shape[1], -1)
        if self.candidates.size:
            likeliest[self.targets] = self.candidates[self.targets, 0]
        return Twins.find(self.z, likeliest)

    def finish(self, choice: Choice) -> Blend:
        self._geometry = None
        fills = combine(self.predictions, choice.weights, self.gaps.samples.size)
        twins = self.twins() if choice.twins else None
        if twins is not None:
            fills = twins.correct(self.z, fills)
        # New rows are predicted from the best fill there is, which all the members share.
        reference = filled_by_feature(self.z, fills.values)
        members = {name: replace(member, reference=reference) for name, member in self.members.items()}
        return Blend(
            dict(members), choice.weights, choice.guide, self.history, twins, Memory.of(self.z, fills)
        )
