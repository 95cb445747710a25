"""What formats 1 and 2 stored, turned into today's records as it is read. No other module knows of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.tuning import last_kept
from misspa_dask._execution.windows import Windows, cut
from misspa_dask._kinds.call import Call
from misspa_dask._kinds.catalogue import claimed
from misspa_dask._kinds.description import OWN_CURVE, SHARED_CURVE, STATED, Description
from misspa_dask._kinds.features import Controls, Features
from misspa_dask._kinds.level import Level
from misspa_dask._kinds.number import Validation
from misspa_dask._kinds.scales import CUBE_ROOT, LOG, SQUARE_ROOT
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Choice, Method
from misspa_dask._models.window import for_all_rows
from misspa_dask._records import migration
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.trials import FinishedTrials

_GUESSED = "guessed by an earlier release"
_SIGNS = {
    "level": "features with lower values have more gaps",
    "edge": "the features' values end abruptly at a lower limit",
    "prediction": "gaps lie where low values are predicted",
}


class _Old(SimpleNamespace):
    """The fields of a record that is now part of another. One that format 1 lacked is None."""

    def __getattr__(self, name: str) -> Any:
        return None


for _name in "controls", "call-controls", "features", "mechanism-evidence", "observation", "powers":
    migration(_name)(_Old)


def _renamed(name: str, cls: type, **new_names: str) -> None:
    migration(name)(lambda **fields: cls(**{new_names.get(key, key): value for key, value in fields.items()}))


_renamed("blend", Blend, members="predictors", memory="training_fills")
_renamed("tuning-progress", FinishedTrials, benches="fitters")


@migration("method")
def _method(chooses_scale: bool = False, censored: bool = False, **fields: Any) -> Method:
    return Method(**fields)


@migration("panels")
def _windows(borders: list[int], panel_borders: list[int] | None = None, **fields: Any) -> Windows:
    return Windows(borders, panel_borders=panel_borders or borders, **fields)


@migration("survey")
def _survey(**fields: Any) -> Survey:
    none = np.zeros(fields["count"].size, np.int64)
    absent = {
        "at_minimum": none,
        "at_maximum": none,
        "distinct": none,
        "whole": none > 0,
        "least_positive": np.where(fields["minimum"] > 0, fields["minimum"], np.inf),
        "level_counts": none[None][:0],
    }
    return Survey(**absent | {name: value for name, value in fields.items() if value is not None})


def _with_guesses(description: Description, observation: _Old, powers: _Old | None) -> Description:
    description = description.with_limits(observation.known)
    if observation.curved is not None:
        why = ", and ".join(text for sign, text in _SIGNS.items() if getattr(observation.evidence, sign))
        curve = SHARED_CURVE if observation.evidence.level else OWN_CURVE
        description = description.where(observation.curved, why or STATED, curve=curve)
    if powers is None:
        return description
    scale, chosen = {0: LOG, 2: SQUARE_ROOT, 3: CUBE_ROOT}[powers.root], ~np.isnan(powers.floors)
    return description.where(
        chosen, _GUESSED, scale=scale, floor=powers.floors, carries_mean=powers.carries_mean
    )


@migration("fit-2")
def _fit_2(
    method: Method, controls: _Old, survey: Survey, features: _Old, observation: _Old, **fields: Any
) -> Fit:
    p = survey.count.size
    description = Description.of_numbers(p, (-np.inf, np.inf) if controls.infinite_is_missing else ())
    coded = np.zeros(p, bool)
    if controls.categories is not None:
        coded = controls.categories.among(np.arange(p))
        description = replace(description, categories=controls.categories).where(
            coded, STATED, kind=Level.name
        )
    if method.kind == "genotypes":
        description = description.where(~coded, STATED, kind=Call.name)
    if controls.scale is not None:
        description = description.where(~coded, STATED, scale=controls.scale)
    today = Controls(
        controls.fill_empty,
        controls.max_feature_missing,
        controls.max_sample_missing,
        controls.min_probability or 0.0,
        guesses_kinds=controls.categories is not None,
    )
    description = claimed(_with_guesses(description, observation, controls.powers), survey, today)
    description = replace(description, min_value=features.lower, max_value=features.upper)
    measured = (
        getattr(features, name) for name in ("centre", "spread", "modelled", "plain", "doubt", "constant")
    )
    return Fit(
        method,
        today,
        observation.unscaled or survey,
        survey,
        Features(description, survey.count, *measured, features.indicators or ()),  # type: ignore[call-arg]
        **fields,
    )


def _for_all_windows(tuning: Tuning, count: int) -> list[Tuning]:
    """Format 1 had one tuning for all windows. Its held-out cells are counted once."""
    return [tuning, *[replace(tuning, validation=Validation.joined([]), cells=0)] * (count - 1)]


@migration("fit")
def _fit_1(panels: Windows, pilot: Tuning, choice: Choice, **fields: Any) -> Fit:
    tunings = _for_all_windows(replace(pilot, choice=choice), len(panels))
    return _fit_2(windows=panels, tunings=tunings, observation=_Old(), **fields)


class _Migrated(Checkpoint):
    """The steps that an earlier format had under other names are made once the job has got to them."""

    def __init__(self, checkpoint: Checkpoint, steps: Callable[[], dict[str, Any]]) -> None:
        self._checkpoint, self._steps = checkpoint, cache(steps)

    def recall(self, step: str) -> Any | None:
        if step != "survey" and step in self._steps():
            return self._steps()[step]
        return self._checkpoint.recall(step)

    def keep(self, step: str, result: Any) -> None:
        self._checkpoint.keep(step, result)


def with_todays_steps(
    checkpoint: Checkpoint, method: Method, stated: Description, controls: Controls, panels: np.ndarray | None
) -> Checkpoint:
    """One matrix's checkpoint, in which the steps of an earlier format are found under today's names."""
    if (found := checkpoint.recall("observation")) is not None:
        return _Migrated(checkpoint, lambda: {"description": _with_guesses(stated, *found)})
    if isinstance(tuning := last_kept(checkpoint, "tuning/pilot")[0], Tuning):
        return _Migrated(checkpoint, partial(_steps_1, checkpoint, tuning, method, stated, controls, panels))
    return checkpoint


def _steps_1(
    checkpoint: Checkpoint,
    tuning: Tuning,
    method: Method,
    stated: Description,
    controls: Controls,
    panels: np.ndarray | None,
) -> dict[str, Any]:
    """Format 1 guessed nothing, gave its windows no margins, and tuned the largest of them for all."""
    survey: Any = checkpoint.recall("survey")
    windows = replace(cut(survey.rows, len(stated), method, panels)[0], margin=0)
    modelled, places = Features.of(stated, survey, controls, method.centred).modelled, np.arange(len(stated))
    largest = max((places[columns][modelled[columns]] for columns in windows.filled), key=len)
    tuning = replace(
        tuning,
        choice=for_all_rows(tuning.choice, method, tuning.rows, survey.rows),
        validation=replace(tuning.validation, feature=largest[tuning.validation.feature]),
    )
    steps: dict[str, Any] = {"description": stated, "windows": windows}
    for index, one in enumerate(_for_all_windows(tuning, len(windows))):
        steps[f"tuning/search-{index}"] = steps[f"tuning/score-{index}"] = one
    return steps
