"""The state that the models of one window share while they are fitted in turn."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from misspa_dask._detection.detection import Detection, Units
from misspa_dask._em.implicit import FeatureGaps, filled_by_feature
from misspa_dask._em.prediction import Prediction, Predictor, filled
from misspa_dask._em.rows import Resident, Rows, sample_size
from misspa_dask._em.waves import History
from misspa_dask._kinds.features import FEWEST_TO_MODEL
from misspa_dask._models.blend import Blend, TrainingFills, combine
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.method import CANDIDATES, Choice, Method
from misspa_dask._models.twins import Twins, closest_in_shared_rows
from misspa_dask._statistics.randomness import bootstrap_weights
from misspa_dask._statistics.screening import Candidates, screen_covariance, screen_data

Value = TypeVar("Value")


class _Fitter(ABC):
    """A model is tried with several settings and then adopted, after which later models may build on it."""

    def __init__(
        self,
        method: Method,
        width: int,
        targets: np.ndarray | None,
        bootstrap: tuple[int, ...] | None,
        start: Blend | None,
    ) -> None:
        self.method, self.bootstrap = method, bootstrap
        self.targets = np.arange(width) if targets is None else targets
        """The features whose fills are wanted. A model may skip the costly work for all others."""
        self.start = start
        """An earlier fit to the same rows, from which cycles can begin."""
        self.predictors: dict[str, Predictor] = {}
        self.history = History()
        self.warm: dict[str, Any] = {}
        """What a model's next trial starts from, as records, since a checkpoint keeps it."""
        self.one_trial = False
        """Whether each model is tried just once, to be scored. Its trial may then be rough, and adopted."""
        self._cache: dict[str, Any] = {}

    @property
    def first(self) -> Any:
        """On tall data it holds the `mean` and `covariance` of T, from which the others are derived."""
        return next(iter(self.predictors.values()))

    def cached(self, name: str, make: Callable[[], Value]) -> Value:
        """Something that trials share, and that follows from the data and the adopted models."""
        if name not in self._cache:
            self._cache[name] = make()
        return self._cache[name]

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What later trials start from, as records. It is not enough for `finish`."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def twins(self) -> Twins: ...

    @abstractmethod
    def finish(self, choice: Choice) -> Blend: ...


def _find_twins(likeliest: np.ndarray | None, sample: Resident) -> Twins:
    return Twins.find(sample.z, closest_in_shared_rows(sample.z) if likeliest is None else likeliest)


class TallFitter(_Fitter):
    """For a window whose T is explicit, with its rows in memory or on workers."""

    def __init__(
        self,
        rows: Rows,
        method: Method,
        targets: np.ndarray | None = None,
        bootstrap: tuple[int, ...] | None = None,
        start: Blend | None = None,
        scored_rows: np.ndarray | slice = slice(None),
        in_blocks: bool = False,
        single: bool = False,
    ) -> None:
        """`single` lets trials invert and predict in single precision."""
        super().__init__(method, rows.shape[1], targets, bootstrap, start)
        self.rows, self.scored_rows, self.in_blocks, self.single = rows, scored_rows, in_blocks, single
        self.schedule = replace(method.schedule(bootstrap), inverts_roughly=single)
        self.held: np.ndarray | None = None
        """Which gaps of the scored rows a trial is judged on."""
        self.own_fills: Prediction | None = None
        """Set by a model whose fills of the training rows do not follow from its predictor."""

    @property
    def z(self) -> np.ndarray:
        """All the rows, which only a trial or the paper's own schedule has in memory."""
        assert isinstance(self.rows, Resident)
        return self.rows.z

    @cached_property
    def scored(self) -> np.ndarray:
        return np.ascontiguousarray(self.z[self.scored_rows])

    @cached_property
    def guess(self) -> np.ndarray:
        """The dense model's values for the gaps of the scored rows."""
        return self.first.regression.predict(self.scored, self.single, variances=False).values

    def completed(self) -> np.ndarray:
        """All the rows, filled by the dense model."""
        out, others = np.empty_like(self.z), np.ones(len(self.z), bool)
        out[self.scored_rows], others[self.scored_rows] = filled(self.scored, self.guess), False
        rest = self.z[others]
        out[others] = filled(rest, self.first.regression.predict(rest, self.single, variances=False).values)
        return out

    @cached_property
    def candidates(self) -> Candidates:
        return screen_covariance(self.first.covariance, CANDIDATES)

    def state(self) -> dict[str, Any]:
        return {"predictors": self.predictors.copy(), "history": self.history, "warm": self.warm.copy()}

    def restore(self, state: dict[str, Any]) -> None:
        self.predictors, self.warm = dict(state["predictors"]), dict(state["warm"])
        self.history = state["history"]

    def twins(self) -> Twins:
        p = self.rows.shape[1]
        likeliest = screen_covariance(self.first.covariance, 1).features[:, 0] if p > 1 else np.full(p, -1)
        return self.rows.on_sample(
            "twins", partial(_find_twins, None if self.history.cut_short else likeliest), sample_size(p)
        )

    def finish(self, choice: Choice) -> Blend:
        twins, known = self.twins() if choice.twins else None, None
        if (fills := self.own_fills) is not None:
            known = TrainingFills.of(self.z, fills if twins is None else twins.correct(self.z, fills))
        if (detection := self.schedule.detection) is not None:
            hidden = np.maximum(self.first.covariance.diagonal() - 1, 0)
            ridge = getattr(self.first, "ridge", 0.0)
            detection = replace(detection, known=None, hidden=hidden, ridge=ridge)
        return Blend(
            self.predictors.copy(), choice.weights, choice.guide, self.history, twins, known, detection
        )


class WideFitter(_Fitter):
    """For a window with more features than samples, which one task holds whole."""

    def __init__(
        self,
        z: np.ndarray,
        offsets: np.ndarray,
        method: Method,
        targets: np.ndarray | None = None,
        bootstrap: tuple[int, ...] | None = None,
        start: Blend | None = None,
        units: Units | None = None,
        censoring: Censoring | None = None,
    ) -> None:
        """`offsets` are the features' means in their standard deviations, which z has had taken off.

        `units` are given where some column is censored. Trials have no `censoring` even then, as their
        held-out cells are missing at random.
        """
        super().__init__(method, z.shape[1], targets, bootstrap, start)
        self.z, self.offsets, self.gaps = z, offsets, FeatureGaps.of(z)
        self.gapped = np.intersect1d(self.targets, self.gaps.features)
        self.weights = bootstrap_weights(bootstrap, np.arange(len(z)))
        self.predictions: dict[str, Prediction] = {}
        self.units, self.censoring = units, censoring
        self.tried: dict[str, tuple[Predictor, Prediction]] = {}
        """Where each model has `one_trial`, its result, until it is adopted."""
        self.refits: dict[str, Callable[[WideFitter], None]] = {}
        """For each adopted model that builds on `reference`, the way to fit it again."""
        self.keeps_guess = False
        """Set by a model whose completed matrix later models would not improve."""
        self.last_step: Callable[[WideFitter, Prediction, Choice], tuple[Prediction, Detection]] | None = None
        """Set by a model that has the last word on the blended fills."""
        if units is not None and units.shared:
            # One that is seen once or twice is left to the mixture.
            self.gapped = self.gapped[len(z) - np.diff(self.gaps.starts)[self.gapped] >= FEWEST_TO_MODEL]
        self.guess = Prediction(np.empty(0), np.empty(0))

    def complete_with(self, guess: Prediction) -> None:
        """Set `reference`, the filled (p, n) matrix that later models take their predictors from."""
        self.guess, self.reference = guess, filled_by_feature(self.z, guess.values)
        self._cache.clear()

    @property
    def candidates(self) -> np.ndarray:
        """Each target's most correlated features (p, K), screened once, on the first completed matrix."""
        if "candidates" not in self.warm:
            count = self.method.predictors(True, self.z.shape[1])
            assert count is not None
            self.warm["candidates"] = screen_data(self.reference, count, self.targets)
        return self.warm["candidates"]

    def keep(
        self, name: str, predictor: Predictor, fills: Prediction, guide: dict[str, float] | None
    ) -> None:
        """With a `guide`, the matrix is completed anew by that blend."""
        self.predictors[name], self.predictions[name] = predictor, fills
        if guide is not None and not self.keeps_guess:
            weights = guide if len(self.predictions) > 1 else {name: 1.0}
            self.complete_with(combine(self.predictions, weights, self.gaps.samples.size))

    def state(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "warm": self.warm.copy(),
            "guess": self.guess,
            "predictions": self.predictions.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """A stored prediction has become a plain tuple."""
        self.history, self.warm = state["history"], dict(state["warm"])
        self.predictions = {name: Prediction(*pair) for name, pair in state["predictions"].items()}
        if state["guess"][0].size:
            self.complete_with(Prediction(*state["guess"]))

    def twins(self) -> Twins:
        likeliest = np.full(self.z.shape[1], -1)
        if self.candidates.size:
            likeliest[self.targets] = self.candidates[self.targets, 0]
        return Twins.find(self.z, likeliest)

    def blended(self, choice: Choice) -> tuple[Prediction, Twins | None]:
        fills, twins = combine(self.predictions, choice.weights, self.gaps.samples.size), None
        if choice.twins:
            twins = self.twins()
            fills = twins.correct(self.z, fills)
        return fills, twins

    def finish(self, choice: Choice) -> Blend:
        self._cache.clear()
        fills, twins = self.blended(choice)
        if self.targets.size < self.z.shape[1] and self.guess.values.size:
            others = self.gaps.of_features(np.setdiff1d(np.arange(self.z.shape[1]), self.targets)).order
            fills.values[others] = self.guess.values[others]
        detection = None
        if self.last_step is not None:
            fills, detection = self.last_step(self, fills, choice)
        # New rows are predicted from the best fill there is, which the predictors share.
        reference = filled_by_feature(self.z, fills.values)
        predictors: dict[str, Any] = self.predictors
        predictors = {
            name: replace(one, reference=reference) if hasattr(one, "reference") else one
            for name, one in predictors.items()
        }
        if detection is not None:
            # The observed cells alone would put a censored feature too high in every new row.
            predictors = {
                name: replace(one, observed=np.ones_like(one.observed)) if hasattr(one, "observed") else one
                for name, one in predictors.items()
            }
        known = TrainingFills.of(self.z, fills)
        return Blend(predictors, choice.weights, choice.guide, self.history, twins, known, detection)


Fitter = TallFitter | WideFitter
