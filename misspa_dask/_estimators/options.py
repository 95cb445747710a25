"""Checking an estimator's arguments, which scikit-learn's contract leaves until `fit`."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._detection.limits import Limits
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.levels import Categories


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not (value is None or isinstance(value, str | Integral | np.bool_)) or value not in allowed:
        raise MisspaError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def number(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)) or not least <= float(value) <= most:
        span = (
            f" from {least:g} to {most:g}" if most < np.inf else f" of at least {least:g}" * (least > -np.inf)
        )
        raise MisspaError(f"{name} must be a finite number{span}, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MisspaError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole("random_state", random_state, 0)


def _bound(name: str, value: Any, default: float, p: int, features: np.ndarray | None) -> np.ndarray:
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        places = {str(label): j for j, label in enumerate(range(p) if features is None else features)}
        by_label, value = value, [None] * p
        for label, limit in by_label.items():
            if str(label) not in places:
                raise MisspaError(f"{name} names {label!r}, which is not a feature. Check its spelling.")
            value[places[str(label)]] = limit
    try:
        limits = np.broadcast_to(np.array(value, dtype=np.float64), p)
    except (TypeError, ValueError):
        raise MisspaError(
            f"{name} must be a number, {p:,} numbers (one a feature) or a mapping from features to numbers."
        ) from None
    return np.where(np.isnan(limits), default, limits)


def bounds(least: Any, most: Any, p: int, features: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (
        _bound("min_value", least, -np.inf, p, features),
        _bound("max_value", most, np.inf, p, features),
    )
    if (crossed := np.flatnonzero(lower > upper)).size:
        j = crossed[0]
        label = j if features is None else repr(str(features[j]))
        raise MisspaError(
            f"min_value {lower[j]:g} exceeds max_value {upper[j]:g} for feature {label}. Correct one."
        )
    return lower, upper


def limits(lower: Any, upper: Any, matrix: LabelledMatrix, categories: Categories | None) -> Limits:
    """The detection limits that the arguments give, and elsewhere those that the matrix states."""
    stated, p = matrix.limits or Limits(), matrix.values.shape[1]
    sides = []
    for name, given, own in ("lower_limit", lower, stated.lower), ("upper_limit", upper, stated.upper):
        side = _bound(name, given, np.nan, p, matrix.features)
        side = side if own is None else np.where(np.isnan(side), own, side)
        sides.append(side if categories is None else np.where(categories.among(np.arange(p)), np.nan, side))
    if (crossed := np.flatnonzero(sides[0] >= sides[1])).size:
        j = crossed[0]
        label = j if matrix.features is None else repr(str(matrix.features[j]))
        raise MisspaError(
            f"The lower limit {sides[0][j]:g} of feature {label} is not below its upper limit "
            f"{sides[1][j]:g}. Correct one."
        )
    return Limits(sides[0], sides[1], stated.cells)


def cycles(estimator: Any) -> dict[str, Any]:
    """The fields of a `Method` that MissPA and MissPALasso have in common."""
    literal = one_of("schedule", estimator.schedule, ("waves", "patterns")) == "patterns"
    if literal and estimator.n_waves is not None:
        raise MisspaError("n_waves has no meaning with schedule='patterns'. Leave one of them out.")
    return {
        "seed": seed(estimator.random_state),
        "centred": bool(one_of("assume_centered", estimator.assume_centered, (False, True))),
        "literal": literal,
        "waves": None if estimator.n_waves is None else whole("n_waves", estimator.n_waves),
        "max_iter": whole("max_iter", estimator.max_iter),
        "tol": number("tol", estimator.tol, 0),
    }
