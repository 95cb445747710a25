"""Fitting a panel whose T is explicit, from rows in memory or on workers."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from misspa_dask._em.by_pattern import LassoByPattern, misspa_by_pattern
from misspa_dask._em.e_step import Prediction
from misspa_dask._em.penalised import Lasso
from misspa_dask._em.rows import Resident, Rows
from misspa_dask._em.waves import History, Schedule, misspa, misspa_lasso
from misspa_dask._models.blend import Bench, Blend, Member, Memory
from misspa_dask._models.explicit import Dense, Sparse
from misspa_dask._models.method import Choice, Method, Settings
from misspa_dask._models.neighbours import NeighbourCentred, References, neighbours_needed
from misspa_dask._models.twins import Twins
from misspa_dask._models.weighted_ridge import CANDIDATES, Linear
from misspa_dask._statistics.moments import Moments
from misspa_dask._statistics.screening import Candidates, screen_covariance

_SPARSE_TOL = 3e-4
_DEVIATION_SCHEDULE = Schedule(max_iter=4, tol=1e-2)


def sample_size(p: int) -> int:
    """The rows that tuning uses, and that the neighbour-centred model keeps."""
    return max(min(2**23 // max(p, 1), 8192), 3 * p)


def _fit_neighbours(
    dense: Dense, settings: Settings, schedule: Schedule, sample: Resident
) -> NeighbourCentred:
    references = References.of(sample.z, dense)
    nearest = references.nearest(references.samples, references.keys, neighbours_needed(settings["reach"]))
    return NeighbourCentred.fit(sample, references, nearest, settings["reach"], settings["ridge"], schedule)


def _find_twins(likeliest: np.ndarray, sample: Resident) -> Twins:
    return Twins.find(sample.z, likeliest)


class TallBench(Bench):
    def __init__(
        self,
        rows: Rows,
        method: Method,
        bootstrap: tuple[int, ...] | None = None,
        start: Blend | None = None,
        stride: int = 1,
    ) -> None:
        """A trial predicts only every `stride`-th row."""
        self.rows, self.method, self.schedule = rows, method, method.schedule(bootstrap)
        self.stride = stride
        self.members: dict[str, Member] = {}
        self.history = History()
        self._moments: Moments | None = None
        self._betas: np.ndarray | None = None
        if start is not None and isinstance(last := next(iter(start.members.values()), None), Dense | Sparse):
            self._moments = Moments.of(last.mean, last.covariance, rows.shape[0])
            self._betas = last.betas if isinstance(last, Sparse) else None

    @property
    def _z(self) -> np.ndarray:
        assert isinstance(self.rows, Resident)
        return self.rows.z

    @cached_property
    def _scored(self) -> np.ndarray:
        return np.ascontiguousarray(self._z[:: self.stride])

    @property
    def _first(self) -> Dense | Sparse:
        """The model that owns T, from which the others are derived."""
        first = next(iter(self.members.values()))
        assert isinstance(first, Dense | Sparse)
        return first

    def _dense(self, ridge: float) -> Dense:
        if self.method.literal:
            moments, self.history = misspa_by_pattern(self._z, ridge, self.method.leave_out, self.schedule)
        else:
            moments, self.history = misspa(self.rows, ridge, self.schedule, self._moments)
        self._moments = moments
        return Dense(*moments.parameters(self.method.centred), ridge)

    @cached_property
    def _by_pattern(self) -> LassoByPattern:
        cycles = LassoByPattern(self._z, self.schedule)
        if self._moments is not None and self._betas is not None:
            cycles.start_from(self._moments, self._betas)
        return cycles

    def _lasso(self, penalty: float) -> Sparse:
        predictors = None if self.method.literal else self.method.predictors(False, self.rows.shape[1])
        if self.method.literal:
            self.history = self._by_pattern.run(penalty)
            self._moments = self._by_pattern.total
        else:
            m_step = _WarmLasso(penalty, self.method.tol, predictors, self._betas)
            self._moments, self.history = misspa_lasso(self.rows, m_step, self.schedule, self._moments)
            self._betas = m_step.betas
        mean, covariance = self._moments.parameters(self.method.centred)
        return Sparse.fit(mean, covariance, penalty, self.method.tol, predictors, self._betas)

    def _fit(self, name: str, settings: Settings) -> Member:
        if name == "dense":
            return self._dense(settings["ridge"])
        if name == "lasso":
            return self._lasso(settings["penalty"])
        first, (n, p) = self._first, self.rows.shape
        if name == "sparse":
            return Sparse.fit(
                first.mean, first.covariance, settings["penalty"], _SPARSE_TOL, CANDIDATES, None
            )
        if name == "weighted_ridge":
            return Linear.fit(first.mean, first.covariance, self._candidates, n, settings)
        assert isinstance(first, Dense)
        return self.rows.on_sample(
            name, partial(_fit_neighbours, first, settings, self._deviations), sample_size(p)
        )

    @property
    def _deviations(self) -> Schedule:
        return replace(_DEVIATION_SCHEDULE, bootstrap=self.schedule.bootstrap)

    @cached_property
    def _candidates(self) -> Candidates:
        return screen_covariance(self._first.covariance, CANDIDATES)

    @cached_property
    def _guess(self) -> np.ndarray:
        return self._first.regression.predict(self._scored).values

    @cached_property
    def _neighbourhood(self) -> tuple[References, np.ndarray]:
        assert isinstance(self._first, Dense)
        references = References.of(self._z, self._first)
        return references, references.nearest(references.samples, references.keys, neighbours_needed(np.inf))

    def trial(self, name: str, settings: Settings) -> Prediction:
        if name == "neighbour_centred":
            references, nearest = self._neighbourhood
            reach, ridge = settings["reach"], settings["ridge"]
            model = NeighbourCentred.fit(
                Resident(self._z), references, nearest, reach, ridge, self._deviations
            )
            return model.around(self._scored, nearest[:: self.stride])
        member = self._fit(name, settings)
        if name == "lasso" and self.method.literal:
            return self._by_pattern.fills()
        return member.predict(self._scored, self._guess if member.needs_guess else np.empty(0))

    def adopt(self, name: str, settings: Settings, guide: dict[str, float]) -> None:
        self.members[name] = self._fit(name, settings)

    def state(self) -> dict[str, Any]:
        members = self.members.copy()
        return {"members": members, "history": self.history, "moments": self._moments, "betas": self._betas}

    def restore(self, state: dict[str, Any]) -> None:
        self.members, self.history = dict(state["members"]), state["history"]
        self._moments, self._betas = state["moments"], state["betas"]

    def twins(self) -> Twins:
        p = self.rows.shape[1]
        likeliest = screen_covariance(self._first.covariance, 1).features[:, 0] if p > 1 else np.full(p, -1)
        return self.rows.on_sample("twins", partial(_find_twins, likeliest), sample_size(p))

    def finish(self, choice: Choice) -> Blend:
        twins = self.twins() if choice.twins else None
        memory = None
        if self.method.literal and self.method.kind == "lasso":
            # The paper's last step fills each pattern from its own coefficients.
            fills = self._by_pattern.fills()
            memory = Memory.of(self._z, fills if twins is None else twins.correct(self._z, fills))
        return Blend(self.members.copy(), choice.weights, {"dense": 1.0}, self.history, twins, memory)


class _WarmLasso:
    """The lasso's M-step, each started from the one before."""

    def __init__(
        self, penalty: float, tol: float, max_predictors: int | None, betas: np.ndarray | None
    ) -> None:
        self.options, self.betas = (penalty, tol, max_predictors), betas

    def __call__(self, mean: np.ndarray, covariance: np.ndarray) -> Lasso:
        lasso = Lasso(mean, covariance, *self.options, self.betas)
        self.betas = lasso.betas
        return lasso
