"""What a fit tells its user: warnings, and the summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from misspa_dask._em.waves import History
from misspa_dask._execution.fit import Fit
from misspa_dask._models.blend import Blend
from misspa_dask._observation.features import FEWEST_TO_MODEL
from misspa_dask._statistics.diagnostics import diagnose

_MOST_NAMED = 10


def _named(kind: str, count: int, places: Sequence[int] | np.ndarray, labels: np.ndarray | None) -> str:
    names = [str(place) if labels is None else repr(str(labels[place])) for place in places[:_MOST_NAMED]]
    more = f" and {count - len(names):,} more" if count > len(names) else ""
    return f"{count:,} {kind}{'s' * (count > 1)} ({', '.join(names)}{more})"


def history(fit: Fit) -> History:
    """That of the panel furthest from convergence. Where panels are fitted on demand, that of the sample."""
    known = [part.history for part in fit.parts if isinstance(part, Blend)] or [fit.pilot.history]
    return max(known, key=lambda found: (not found.converged, len(found.changes)))


def _kinds(fit: Fit) -> dict[str, np.ndarray]:
    count, left = fit.survey.count, np.isnan(fit.features.plain)
    rare = (count > 0) & (count < min(FEWEST_TO_MODEL, fit.survey.rows)) & ~left
    return {"empty": count == 0, "skipped": left & (count > 0), "rare": rare}


def about(fit: Fit, samples: np.ndarray | None, features: np.ndarray | None) -> list[str]:
    survey, controls, found = fit.survey, fit.controls, []
    fate = (
        "Left missing; fill_empty (--fill-empty) gives a constant."
        if controls.fill_empty is None
        else f"Filled with {controls.fill_empty}."
    )
    texts = {
        "empty": f"Never observed: {{}}. {fate}",
        "skipped": f"More gaps than max_feature_missing={controls.max_feature_missing} allows: {{}}. "
        "Left as they are.",
        "rare": "Observed only once or twice: {}. Filled with the mean of those values.",
    }
    for kind, chosen in _kinds(fit).items():
        if chosen.any():
            found.append(
                texts[kind].format(_named("feature", int(chosen.sum()), np.flatnonzero(chosen), features))
            )
    if survey.rows == 1:
        found.append("There is only one sample, so nothing can be learned about how the features vary.")
    elif (rows := survey.skipped_samples).count:
        named = _named("sample", rows.count, rows.first, samples)
        found.append(
            f"More gaps than max_sample_missing={controls.max_sample_missing} allows: {named}. "
            "Left as they are."
        )
    elif (rows := survey.empty_samples).count and survey.count.any():
        named = _named("sample", rows.count, rows.first, samples)
        found.append(f"Never observed: {named}. Filled with the features' means.")
    if (survey.count < survey.rows).any():
        found += diagnose(survey, rescaled=controls.scale is not None)
    return found + unconverged(fit)


def _converged(fit: Fit, run: History) -> bool:
    return run.converged or run.changes[-1] <= fit.method.tol


def unconverged(fit: Fit) -> list[str]:
    run = history(fit)
    # The fits to the sample stop sooner than the user's, so only one that used all its cycles is a sign.
    only_sampled = not any(isinstance(part, Blend) for part in fit.parts)
    if _converged(fit, run) or (only_sampled and len(run.changes) < fit.method.max_iter):
        return []
    remedy = "The held-out error still says how good the fills are."
    if fit.method.kind != "auto":
        remedy = "Raise max_iter or tol, or use a larger penalty or ridge."
    return [
        f"Stopped after {len(run.changes)} cycle(s) without converging: the last change was "
        f"{run.changes[-1]:.3g}, and the tolerance is {fit.method.tol:.3g}. {remedy}"
    ]


def summary(fit: Fit, settings: dict[str, Any]) -> dict[str, Any]:
    survey, pilot, run = fit.survey, fit.pilot, history(fit)
    return {
        "method": fit.method.kind,
        "settings": settings,
        "choices": {
            name: {"weight": fit.choice.weights.get(name, 0.0), **chosen}
            for name, chosen in fit.choice.settings.items()
        },
        "held_out_error": pilot.error,
        "mean_fill_error": pilot.mean_fill_error,
        "held_out_cells": pilot.cells,
        "tuning_samples": pilot.rows,
        "trials": {name: [dict(trial) for trial in trials] for name, trials in pilot.trials.items()},
        "samples": survey.rows,
        "features": survey.count.size,
        "missing": int(survey.rows * survey.count.size - survey.count.sum()),
        **{f"{kind}_features": int(chosen.sum()) for kind, chosen in _kinds(fit).items()},
        "empty_samples": survey.empty_samples.count,
        "skipped_samples": survey.skipped_samples.count,
        "plan": dict(fit.plan),
        "convergence": {
            "converged": _converged(fit, run),
            "tol": fit.method.tol,
            "changes": list(run.changes),
        },
        "warnings": list(fit.warnings),
    }
