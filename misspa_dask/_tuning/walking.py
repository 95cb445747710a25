"""The way along a model's grid, which ends sooner where trials are dear."""

from collections.abc import Callable

from misspa_dask._models.factor import CYCLES
from misspa_dask._models.method import Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._tuning.scoring import DEAR_GAIN, LEAST_GAIN, WORTH_RUNNING
from misspa_dask._tuning.trials import Trial, Trials

_DEAR_CYCLES = 8


def starts(axes: dict[str, Axis]) -> Settings:
    return {name: axis.start for name, axis in axes.items()}


def _dear_gain(settings: Settings) -> float:
    """A step must gain in proportion to its work. The first few cycles cost little, and may move little."""
    return DEAR_GAIN * min(settings.get(CYCLES, _DEAR_CYCLES) / _DEAR_CYCLES, 1)


def while_it_can_win(model: Model, axes: dict[str, Axis], trials: Trials) -> Settings:
    """Climb, but give a model up once it would add nothing, even if it went on as its last step has gone."""
    made: list[Trial] = []

    def loss(settings: Settings) -> float:
        if len(made) > 1 and made[-1].promise < WORTH_RUNNING:
            return float("inf")
        made.append(trials.run(model, settings))
        return made[-1].loss

    best = climb(axes, loss, _dear_gain)
    rival = model.rival_grid(trials.folds[0].fitter.method)
    if rival and loss(starts(rival)) < trials.run(model, best).loss * (1 - DEAR_GAIN):
        return climb(rival, loss, _dear_gain)
    return best


def climb(
    axes: dict[str, Axis],
    loss: Callable[[Settings], float],
    gain: Callable[[Settings], float] = lambda _: LEAST_GAIN,
) -> Settings:
    """Walk along one axis after another for as long as the loss falls."""
    best = starts(axes)
    least = loss(best)
    for sweep in range(2 if len(axes) > 2 else 1):
        for name, (values, _) in list(axes.items())[: None if sweep == 0 else 1]:
            for step in (1, -1):
                origin = place = values.index(best[name])
                while 0 <= place + step < len(values):
                    settings = {**best, name: values[place + step]}
                    if not (tried := loss(settings)) < least * (1 - gain(settings)):
                        break
                    place += step
                    best, least = settings, tried
                if place != origin:
                    break
    return best
