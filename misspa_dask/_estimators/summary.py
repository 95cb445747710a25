"""A fit's summary. A figure that each window has is given for the matrix, with its range over the windows."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from misspa_dask._estimators import findings
from misspa_dask._estimators.categories import level_figures
from misspa_dask._execution.fit import Fit
from misspa_dask._kinds.description import STATED
from misspa_dask._kinds.scales import LINEAR


def _shares(fit: Fit) -> np.ndarray:
    """What each window counts for: its gaps, or its features where there are none."""
    gaps = (fit.survey.gaps + 1e-3) * fit.features.modelled
    return np.array([gaps[columns].sum() + 1e-9 for columns in fit.windows.filled])


def _errors(fit: Fit, name: str) -> tuple[np.ndarray, np.ndarray]:
    errors = np.array([getattr(tuning, name) for tuning in fit.tunings], dtype=float)
    return errors[~np.isnan(errors)], _shares(fit)[~np.isnan(errors)]


def _overall(fit: Fit, name: str) -> float | None:
    errors, shares = _errors(fit, name)
    if errors.size <= 1:
        return float(errors[0]) if errors.size else None
    return float(np.sqrt(np.average(errors**2, weights=shares)))


def held_out_error(fit: Fit) -> float | None:
    return _overall(fit, "error")


def mean_fill_error(fit: Fit) -> float | None:
    return _overall(fit, "mean_fill_error")


def choices(fit: Fit) -> dict[str, dict[str, float]]:
    """For each model that some window runs: its mean weight, and the median of each setting.

    The trees' weight is that of their corrections, in the features that have them.
    """
    chosen, shares = [tuning.choice for tuning in fit.tunings], _shares(fit)
    found = {}
    for name in dict.fromkeys(name for choice in chosen for name in choice.settings):
        settings = [choice.settings.get(name, {}) for choice in chosen]
        axes = dict.fromkeys(axis for one in settings for axis in one)
        runs = {axis: [axis in one for one in settings] for axis in axes}
        values = {axis: [one[axis] for one in settings if axis in one] for axis in axes}
        weights = [choice.weights.get(name, 0.0) for choice in chosen]
        found[name] = {"weight": float(np.dot(weights, shares / shares.sum()))} | {
            axis: float(np.quantile(each, 0.5, weights=shares[runs[axis]], method="inverted_cdf"))
            for axis, each in values.items()
        }
        if len(chosen) > 1:
            for axis, each in {"weight": weights, **values}.items():
                found[name] |= {f"{axis}_min": min(each), f"{axis}_max": max(each)}
    if trees := [one for tuning in fit.tunings for one in tuning.refinement.trees]:
        found["trees"] = {"weight": float(np.mean([one.weight for one in trees])), "features": len(trees)}
    return found


def setting_names(chosen: dict[str, float]) -> list[str]:
    """The settings of one model in `choices`, without its weight and the ranges."""
    return [name for name in chosen if name != "weight" and not name.endswith(("_min", "_max"))]


def wrong_calls(fits: Iterable[Fit]) -> dict[str, Any]:
    """The summary's entry for genotypes, if calls were held out."""
    calls = [tuning.calls for fit in fits for tuning in fit.tunings if tuning.calls is not None]
    return {"calls": reduce(add, calls).as_dict()} if calls else {}


def mechanism(fit: Fit) -> dict[str, Any]:
    description, found = fit.description, findings.curves(fit)
    reasons = description.reasons("curve")[np.flatnonzero(description.curved)]
    curve: dict[str, Any] | None = None
    if found:
        names = "threshold", "spread", "softness", "loss", "sample_spread"
        curve = {name: float(np.median([getattr(one, name) for one in found])) for name in names}
        curve["units"] = "values" if found[0].shared else "standard deviations"
    return {
        "found": "censored" if description.censored.any() else "random",
        "evidence": "; ".join(why for why in reasons.groups if why != STATED),
        "features_with_limits": int(description.limited.sum()),
        "curve": curve,
    }


def scale(fit: Fit) -> dict[str, Any]:
    """The commonest scale but the linear one. Where there are several, each is also counted."""
    counts = {name: int(mask.sum()) for name, mask in fit.description.scaled.items()}
    found = {
        "name": max(counts, key=counts.__getitem__, default=LINEAR),
        "chosen": bool(fit.description.guessed("scale").any()),
    }
    return found | {"features": sum(counts.values())} | ({"by_name": counts} if len(counts) > 1 else {})


def worse_than_trivial(fit: Fit) -> list[str]:
    """A warning for each kind whose held-out error is above that of its trivial fill."""
    levels, calls = level_figures([fit]), wrong_calls([fit]).get("calls")
    pairs = {"the commonest level": (levels.get("wrong_levels"), levels.get("commonest_level_wrong"))}
    if calls:
        pairs["the commonest genotype"] = calls["wrong"], calls["wrong_by_frequency_alone"]
    else:
        pairs["each feature's mean"] = held_out_error(fit), mean_fill_error(fit)
    return [
        f"On held-out cells the error is {ours:.3f}, and that of {trivial} only {plain:.3f}. The features "
        "may say little about each other, or a few extreme values may mislead the model. Check that the "
        "samples lie in rows, and compare methods with evaluate (misspa evaluate)."
        for trivial, (ours, plain) in pairs.items()
        if ours is not None and plain is not None and round(ours, 3) > round(plain, 3)
    ]


def summarise(fit: Fit, settings: dict[str, Any]) -> dict[str, Any]:
    survey, run, errors = fit.survey, findings.history(fit), _errors(fit, "error")[0]
    searched = max(fit.tunings, key=lambda tuning: sum(map(len, tuning.trials.values())))
    return {
        "method": fit.method.kind,
        "settings": settings,
        "choices": choices(fit),
        "mechanism": mechanism(fit),
        "scale": scale(fit),
        "held_out_error": held_out_error(fit),
        "mean_fill_error": mean_fill_error(fit),
        "held_out_cells": sum(tuning.cells for tuning in fit.tunings),
        "windows": {
            "count": len(fit.windows),
            "held_out_error": [float(errors.min()), float(errors.max())] if errors.size else None,
            "chosen_inputs": sum(chosen is not None for chosen in fit.windows.inputs or ()),
        },
        "tuning_samples": searched.rows,
        "trials": {name: [dict(trial) for trial in trials] for name, trials in searched.trials.items()},
        "samples": survey.rows,
        "features": survey.count.size,
        "missing": int(survey.gaps.sum()),
        **{f"{kind}_features": int(chosen.sum()) for kind, chosen in findings.unmodelled(fit).items()},
        "empty_samples": survey.empty_samples.count,
        "skipped_samples": survey.skipped_samples.count,
        "plan": dict(fit.plan),
        "convergence": {
            "converged": findings.converged(fit, run),
            "tol": fit.method.tol,
            "changes": list(run.changes),
        },
        "warnings": list(fit.warnings),
        **wrong_calls([fit]),
    }
