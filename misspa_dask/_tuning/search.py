"""Choosing each model's settings, and the blend's weights, on held-out cells."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from misspa_dask._em.e_step import Prediction
from misspa_dask._em.waves import History
from misspa_dask._models.blend import combine
from misspa_dask._models.method import Choice, Method, Settings
from misspa_dask._records import record
from misspa_dask._tuning.calibration import Calibration
from misspa_dask._tuning.holdout import make_folds
from misspa_dask._tuning.scoring import LEAST_GAIN
from misspa_dask._tuning.trials import Paused, Progress, Trials

_FEWEST_CELLS = 20
_RELIABLE_CELLS = 30_000
_KEPT_CELLS = 20_000


class Axis(NamedTuple):
    values: tuple[float, ...]
    start: float


_RIDGE = Axis((1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8, 2.0, 5.0), 0.1)
_PENALTY = Axis(tuple(0.8 / 2 ** (step / 2) for step in range(26)), 0.2)
_COARSE_PENALTY = Axis(tuple(0.4 / 2**step for step in range(8)), 0.1)
_WEIGHTED_RIDGE = {
    "noise": Axis((1e-4, 1e-3, 0.005, 0.02, 0.06, 0.15, 0.4, 1.0, 2.5, 6.0), 0.15),
    "shared": Axis((0.003, 0.03, 0.1, 0.3, 0.6, 0.85), 0.3),
    "sharpness": Axis((1.0, 2.0, 3.0, 5.0), 2.0),
}
_REACH = Axis((0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 8.0)


@record("validation")
@dataclass(frozen=True)
class Validation:
    """Held-out cells, in standard deviations from their features' means, on the scale of the fit."""

    truth: np.ndarray
    prediction: np.ndarray
    standard_error: np.ndarray
    feature: np.ndarray


@record("pilot")
@dataclass(frozen=True)
class Pilot:
    """What the fits to the sample showed. The errors are None where it had too few cells to hide."""

    choice: Choice
    calibration: Calibration
    validation: Validation
    rows: int
    cells: int = 0
    error: float | None = None
    mean_fill_error: float | None = None
    trials: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    """For each model, the settings tried, each with its `error`."""
    history: History = field(default_factory=History)


def _grids(method: Method, chosen: dict[str, Settings], name: str) -> dict[str, Axis]:
    if method.kind == "misspa":
        return {"ridge": Axis((method.ridge,), method.ridge)}
    if name == "lasso":
        return {"penalty": Axis(method.penalties, method.penalties[0]) if method.penalties else _PENALTY}
    if name == "neighbour_centred":
        return {"reach": _REACH, "ridge": Axis(_RIDGE.values, chosen["dense"]["ridge"])}
    return {
        "dense": {"ridge": _RIDGE},
        "sparse": {"penalty": _COARSE_PENALTY},
        "weighted_ridge": _WEIGHTED_RIDGE,
    }[name]


def _models(method: Method, wide: bool) -> tuple[str, ...]:
    if method.kind != "auto":
        return ("lasso",) if method.kind == "lasso" else ("dense",)
    # On wide data the dense model and the sample kernel already regress on the neighbours.
    return ("dense", "sparse", "weighted_ridge", *(() if wide else ("neighbour_centred",)))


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


def _tune_model(
    name: str, axes: dict[str, Axis], trials: Trials, every: bool, earlier: dict[str, np.ndarray]
) -> Settings:
    """`every` tries a whole axis."""

    def loss(settings: Settings) -> float:
        return trials.run(name, settings).loss

    if every:
        return min(({axis: value} for axis in axes for value in axes[axis].values), key=loss)
    start = {axis: grid.start for axis, grid in axes.items()}
    values = trials.scorer.scaled(trials.run(name, start).prediction).values
    # Each trial of this model is a whole fit, spared where plenty of cells show it to add nothing.
    if name == "neighbour_centred" and values.size >= _RELIABLE_CELLS:
        return _climb(axes, loss) if trials.scorer.adds(values, earlier) else start
    return _climb(axes, loss)


def untuned(method: Method, wide: bool, rows: int) -> Pilot:
    """For a matrix with too few cells to hide: the first model, at the start of its grid."""
    name = _models(method, wide)[0]
    settings = {axis: grid.start for axis, grid in _grids(method, {}, name).items()}
    nothing = Validation(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))
    return Pilot(Choice(wide, {name: settings}, {name: 1.0}), Calibration(), nothing, rows)


def tune(
    z: np.ndarray, offsets: np.ndarray, method: Method, wide: bool, done: Progress, seconds: float
) -> Pilot | Progress:
    """Go on from `done`, and pause at the first trial that would start after so many seconds.

    The result is the same wherever it pauses. `offsets` are the features' means in their standard
    deviations, which z has had taken off.
    """
    # The state of a fit that takes one pattern at a time is too large to hand on.
    deadline = np.inf if method.literal else time.monotonic() + seconds
    folds = make_folds(z, offsets, method, wide) if z.size else []
    if sum(fold.truth.size for fold in folds) < _FEWEST_CELLS:
        return untuned(method, wide, len(z))
    trials = Trials(folds, done, deadline)
    try:
        return _search(trials, method, wide, len(z))
    except Paused:
        return trials.progress()


def _search(trials: Trials, method: Method, wide: bool, rows: int) -> Pilot:
    scorer, folds, names = trials.scorer, trials.folds, _models(method, wide)
    has_twins = method.kind == "auto" or (method.kind == "lasso" and not method.penalties)
    settings: dict[str, Settings] = {}
    predictions: dict[str, Prediction] = {}
    values: dict[str, np.ndarray] = {}
    guide = {"dense": 1.0}
    for name in names:
        axes = _grids(method, settings, name)
        settings[name] = _tune_model(name, axes, trials, bool(method.penalties), values)
        predictions[name] = trials.run(name, settings[name]).prediction
        values[name] = scorer.scaled(predictions[name]).values
        if wide and name == "sparse":
            guide = scorer.blend(values)[0]
        if has_twins and (name == names[0] or (wide and name == "sparse")):
            trials.adopt(name, settings[name], guide)

    weights = scorer.pruned_blend(values) if len(names) > 1 else {names[0]: 1.0}
    blended = combine(predictions, weights, scorer.truth.size)
    final, twins = scorer.scaled(blended), False
    if has_twins:
        corrected = scorer.scaled(trials.with_twins(blended))
        if twins := scorer.loss(corrected.values) <= scorer.loss(final.values):
            final = corrected
    needed = {names[0], *weights}
    if wide and "weighted_ridge" in weights and guide["sparse"] > 0:
        needed.add("sparse")
    guide = guide if wide and "sparse" in needed else {"dense": 1.0}
    choice = Choice(wide, {name: settings[name] for name in names if name in needed}, weights, guide, twins)

    errors = final.values - scorer.target
    calibration = Calibration.fit(errors, final.variances)
    kept = slice(None, None, -(-errors.size // _KEPT_CELLS))
    feature = np.concatenate([fold.feature for fold in folds])
    columns = scorer.truth, scorer.truth + errors, calibration.standard_error(final.variances), feature
    validation = Validation(*(column[kept].copy() for column in columns))
    scores = scorer.error(final.values), scorer.error(np.zeros(errors.size))
    return Pilot(
        choice, calibration, validation, rows, errors.size, *scores, trials.errors(), folds[0].bench.history
    )
