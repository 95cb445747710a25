"""Choosing one window's settings, its blend's weights and its calibration, on held-out cells."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._models.blend import combine
from misspa_dask._models.catalogue import models_of
from misspa_dask._models.method import Choice, Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._tuning.calibration import Calibration
from misspa_dask._tuning.holdout import HeldOut, Sample, hold_out
from misspa_dask._tuning.result import Tuning, Validation
from misspa_dask._tuning.scoring import LEAST_GAIN
from misspa_dask._tuning.trials import FinishedTrials, Paused, Trials

_FEWEST_CELLS = 20
_CELLS_TO_SEARCH, _CELLS_TO_SCORE = 6000, 2000
_RELIABLE_CELLS = 8000


@dataclass(frozen=True)
class Search:
    method: Method
    wide: bool
    kept_cells: int
    """The most held-out cells that the result keeps, for the report."""
    start: dict[str, Settings] | None = None
    """Other windows' settings, in place of the start of each grid."""
    walks: bool = True
    """Whether to look for better settings than those it starts from."""
    has_plenty: bool = False
    """Whether the matrix has so many more rows than the sample that no penalty could help."""

    def untuned(self, rows: int) -> Tuning:
        """For a sample with too few cells to hide: the first model, where its search would start."""
        model = models_of(self.method, self.wide)[0]
        settings = {name: axis.start for name, axis in self._grid(model, {}).items()}
        choice = Choice(self.wide, {model.name: settings}, {model.name: 1.0})
        return Tuning(choice, Calibration(), Validation.joined([]), rows)

    def run(self, sample: Sample, done: FinishedTrials, seconds: float) -> Tuning | FinishedTrials:
        """Go on from `done`, and pause at the first trial that would start after so many seconds.

        The result is the same wherever it pauses.
        """
        # The state of a fit that takes one pattern at a time is too large to hand on.
        deadline = np.inf if self.method.literal else time.monotonic() + seconds
        held = hold_out(sample, self.method, self.wide, _CELLS_TO_SEARCH if self.walks else _CELLS_TO_SCORE)
        if held is None or held.truth.size < _FEWEST_CELLS:
            return self.untuned(len(sample.z))
        trials = Trials(held, done, deadline)
        try:
            return self._search(trials, held, len(sample.z))
        except Paused:
            return trials.finished()

    def _grid(self, model: Model, chosen: dict[str, Settings]) -> dict[str, Axis]:
        axes = model.grid(self.method, chosen)
        start = (self.start or {}).get(model.name, {})
        return {name: axis._replace(start=start.get(name, axis.start)) for name, axis in axes.items()}

    def _best_settings(self, model: Model, axes: dict[str, Axis], trials: Trials) -> Settings:
        def loss(settings: Settings) -> float:
            return trials.run(model, settings).loss

        start = {name: axis.start for name, axis in axes.items()}
        if not self.walks:
            return start
        if not self.method.is_tuned:
            return min(({name: value} for name in axes for value in axes[name].values), key=loss)
        return _climb(axes, loss)

    def _search(self, trials: Trials, held: HeldOut, rows: int) -> Tuning:
        scorer, models = trials.scorer, models_of(self.method, self.wide)
        settings: dict[str, Settings] = {}
        predictions: dict[str, Prediction] = {}
        values: dict[str, np.ndarray] = {}
        guide = {models[0].name: 1.0}
        for model in models:
            name, axes = model.name, self._grid(model, settings)
            settings[name] = {axis: grid.start for axis, grid in axes.items()}
            if model.saves_rows and self.has_plenty:
                continue
            if held.truth.size >= _RELIABLE_CELLS and trials.is_useless(model, settings[name], values):
                continue
            settings[name] = self._best_settings(model, axes, trials)
            predictions[name] = trials.run(model, settings[name]).prediction
            values[name] = scorer.scaled(predictions[name]).values
            if guides := self.wide and model.guides_wide and model is not models[0]:
                guide = scorer.blend(values)[0]
            if self.method.is_tuned and (guides or model is models[0]):
                trials.adopt(model, settings[name], guide)

        weights = scorer.pruned_blend(values) if self.method.blends else {models[0].name: 1.0}
        blended = combine(predictions, weights, held.truth.size)
        final, twins = scorer.scaled(blended), False
        if self.method.is_tuned:
            corrected = scorer.scaled(trials.with_twins(blended))
            if twins := scorer.loss(corrected.values) <= scorer.loss(final.values):
                final = corrected
        needed = _needed(models, weights, guide)
        if not guide.keys() <= needed:
            guide = {models[0].name: 1.0}
        run = {name: settings[name] for name in settings if name in needed}
        choice = Choice(self.wide, run, weights, guide, twins, held.in_blocks)

        errors = final.values - scorer.target
        calibration = Calibration.fit(errors, final.variances, held.importance)
        kept = _thinned(held.importance, self.kept_cells)
        columns = held.truth, held.truth + errors, calibration.standard_error(final.variances), held.feature
        validation = Validation(*(column[kept] for column in columns))
        scores = scorer.error(final.values), scorer.error(np.zeros(errors.size))
        history = held.folds[0].fitter.history
        return Tuning(
            choice, calibration, validation, rows, errors.size, *scores, trials.errors(), history, settings
        )


def _needed(models: list[Model], weights: dict[str, float], guide: dict[str, float]) -> set[str]:
    """The models with a weight, and those that they build on."""
    needed = {models[0].name, *weights}
    for model in reversed(models):
        if model.name in needed:
            needed.update(model.needs, (name for name in guide if model.guided and guide[name] > 0))
    return needed


def _thinned(importance: np.ndarray, most: int) -> np.ndarray:
    """At most so many cells, each as likely to be among them as it is important."""
    steps = np.floor(np.cumsum(importance) * min(most / importance.size, 1.0) + 0.5)
    return np.flatnonzero(np.diff(steps, prepend=0) > 0)


def _climb(axes: dict[str, Axis], loss: Callable[[Settings], float]) -> Settings:
    """Walk along one axis after another for as long as the loss falls."""
    best = {name: axis.start for name, axis in axes.items()}
    least = loss(best)
    for sweep in range(2 if len(axes) > 2 else 1):
        for name, (values, _) in list(axes.items())[: None if sweep == 0 else 1]:
            for step in (1, -1):
                origin = place = values.index(best[name])
                while 0 <= place + step < len(values):
                    tried = loss({**best, name: values[place + step]})
                    if not tried < least * (1 - LEAST_GAIN):
                        break
                    place += step
                    best, least = {**best, name: values[place]}, tried
                if place != origin:
                    break
    return best
