"""The fits that tuning asks for, each made once, and kept so that another task can go on from them."""

import time
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._models.method import Settings
from misspa_dask._models.model import Model
from misspa_dask._records import record
from misspa_dask._tuning.holdout import HeldOut
from misspa_dask._tuning.scoring import DEAR_GAIN, LEAST_GAIN, Scorer


@record("trial")
@dataclass(frozen=True)
class Trial:
    settings: Settings
    loss: float
    error: float
    held: np.ndarray | None
    """(2, cells): the hidden cells' values and variances, for as long as the search may want them."""
    promise: float = 1.0
    """The share of the first model's loss that this one saves in a blend, if two more such steps follow."""

    @property
    def prediction(self) -> Prediction:
        assert self.held is not None
        return Prediction(*self.held)


class Branch(NamedTuple):
    """What a task has found of one model, while other tasks tried the rest."""

    trials: dict[str, list[Trial]]
    probes: dict[str, np.ndarray]


@record("finished-trials")
@dataclass(frozen=True)
class FinishedTrials:
    trials: dict[str, list[Trial]] = field(default_factory=dict)
    adopted: list[str] = field(default_factory=list)
    fitters: list[dict[str, Any]] = field(default_factory=list)
    probes: dict[str, np.ndarray] = field(default_factory=dict)

    def __add__(self, branch: Branch) -> "FinishedTrials":
        return replace(self, trials=self.trials | branch.trials, probes=self.probes | branch.probes)


class Paused(Exception):
    """The time is up. The search runs again from its start, and is given the finished trials."""


class Trials:
    def __init__(self, held: HeldOut, done: FinishedTrials, deadline: float, dear: bool) -> None:
        """Where they are `dear`, each has its `promise` worked out, and a step must gain more."""
        self._dear = dear
        self.folds, self.scorer, self._deadline = held.folds, Scorer(held), deadline
        self._stretch = held.stretch
        self._trials = {name: list(trials) for name, trials in done.trials.items()}
        self._adopted, self._probes, self._has_worked = list(done.adopted), dict(done.probes), False
        for fold, state in zip(self.folds, done.fitters, strict=False):
            fold.fitter.restore(state)
        if self._trials:
            first = next(iter(self._trials.values()))[0]
            self.scorer.discount_outliers(self.scorer.scaled(first.prediction).values)

    def finished(self) -> FinishedTrials:
        states = [fold.fitter.state() for fold in self.folds]
        return FinishedTrials(self._trials, self._adopted, states, self._probes)

    def branch(self, name: str) -> Branch:
        trials = {name: self._trials[name]} if name in self._trials else {}
        return Branch(trials, {name: self._probes[name]} if name in self._probes else {})

    def errors(self, name: str) -> list[dict[str, float]]:
        return [{**trial.settings, "error": trial.error} for trial in self._trials[name]]

    def _begin(self) -> None:
        if self._has_worked and time.monotonic() >= self._deadline:
            raise Paused
        self._has_worked = True

    def _held(self, predictions: list[Prediction]) -> np.ndarray:
        pairs = zip(self.folds, predictions, strict=True)
        return np.hstack([[vector[fold.held] for vector in prediction] for fold, prediction in pairs])

    def run(self, model: Model, settings: Settings) -> Trial:
        name = model.name
        for trial in self._trials.get(name, ()):
            if trial.settings == settings:
                return trial
        self._begin()
        held = self._held([model.trial(fold.fitter, settings) for fold in self.folds])
        values = self.scorer.scaled(Prediction(*held)).values
        if not self._trials:
            self.scorer.discount_outliers(values)
        trials = self._trials.setdefault(name, [])
        trial = Trial(settings, self.scorer.loss(values), self.scorer.error(values), held)
        trials.append(replace(trial, promise=self._promise(trial, trials)) if self._dear else trial)
        limit = min(trial.loss for trial in trials) / (1 - (DEAR_GAIN if self._dear else LEAST_GAIN))
        trials[1:] = [replace(trial, held=None) if trial.loss > limit else trial for trial in trials[1:]]
        return trials[-1]

    def _promise(self, trial: Trial, before: list[Trial]) -> float:
        """Beside the first model alone, since others may be tried side by side."""
        leading = next(iter(self._trials.values()))
        if not before or before is leading:
            return 1.0
        by_loss = attrgetter("loss")
        ranked = min(leading, key=by_loss), *sorted([trial, min(before, key=by_loss)], key=by_loss)
        first, better, worse = (self.scorer.scaled(one.prediction).values for one in ranked)
        blended = self.scorer.blend({"first": first, "better": better, "beyond": 3 * better - 2 * worse})
        return 1 - blended[1] / max(self.scorer.blend({"first": first})[1], 1e-300)

    def is_useless(
        self, model: Model, settings: Settings, earlier: dict[str, np.ndarray], gain: float
    ) -> bool:
        """Whether a probe shows that the model would save less than `gain` of the `earlier` ones' loss."""
        if model.name not in self._probes:
            probes = [model.probe(fold.fitter, settings) for fold in self.folds]
            found = [one[fold.held] for fold, one in zip(self.folds, probes, strict=True) if one is not None]
            if not found:
                return False
            self._probes[model.name] = np.concatenate(found) * self._stretch
        return not self.scorer.adds(self._probes[model.name], earlier, gain)

    def adopt(self, model: Model, settings: Settings, guide: dict[str, float]) -> None:
        if model.name not in self._adopted:
            self._begin()
            for fold in self.folds:
                model.adopt(fold.fitter, settings, guide)
            self._adopted.append(model.name)

    def with_twins(self, prediction: Prediction) -> Prediction | None:
        """The hidden cells' prediction, with near copies filled from each other. None if there are none."""
        twins = [fold.fitter.twins() for fold in self.folds]
        if not any(twins):
            return None
        borders, corrected = np.cumsum([fold.held.sum() for fold in self.folds])[:-1], []
        parts = np.split(np.stack(prediction), borders, axis=1)
        for fold, found, part in zip(self.folds, twins, parts, strict=True):
            gaps = np.zeros((2, fold.held.size))
            gaps[:, fold.held] = part
            corrected.append(found.correct(fold.z, Prediction(*gaps)))
        return Prediction(*self._held(corrected))
