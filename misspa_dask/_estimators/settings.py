"""An estimator's arguments, as models and checkpoints record them."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# The arguments that the checkpoints of format 1 knew. Never add to this list.
_ALWAYS_IDENTIFYING = frozenset({
    "add_indicator", "assume_centered", "fill_empty", "infinite", "m_step", "max_feature_missing", "max_iter",
    "max_predictors", "max_sample_missing", "max_value", "min_value", "missing_values", "n_waves", "penalty",
    "random_state", "ridge", "sample_dim", "scale", "schedule", "tol",
})  # fmt: skip


def settings(estimator: Any) -> dict[str, Any]:
    """The constructor's arguments, as a record can hold them."""
    given = estimator.get_params()
    if given.get("codebook") is not None:  # what it says, wherever it came from
        given["codebook"] = estimator._book().entries
    return {name: _plain(value) for name, value in given.items()}


def identifying_settings(estimator: Any) -> dict[str, Any]:
    """The settings by which a checkpoint knows its job.

    An argument that a later release added counts only if it is set, so that older checkpoints resume.
    """
    defaults = inspect.signature(public_class(estimator)).parameters
    return {
        name: list(value.items()) if name == "codebook" else value  # the order of its patterns counts
        for name, value in settings(estimator).items()
        if name in _ALWAYS_IDENTIFYING
        or name not in defaults
        or repr(value) != repr(_plain(defaults[name].default))
    }


def public_class(estimator: Any) -> type:
    """The estimator's class or, for a user's subclass, the one of this package that does its arithmetic."""
    return next(cls for cls in type(estimator).__mro__ if cls.__module__.startswith("misspa_dask."))


def _plain(value: Any) -> Any:
    if value is pd.NA:
        return np.nan
    if isinstance(value, np.random.RandomState | np.random.Generator):
        # The fit keeps the seed that it drew.
        return None
    if isinstance(value, pd.Series | Mapping):
        return {str(label): _plain(part) for label, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_plain(part) for part in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, range) or hasattr(value, "__array__"):
        return (
            [_plain(part) for part in np.asarray(value).tolist()]
            if np.ndim(value)
            else np.asarray(value).item()
        )
    return value
