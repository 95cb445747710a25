"""Checking an estimator's arguments, which scikit-learn's contract leaves until `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from misspa_dask._codebook.book import COUNT, KEEP, NUMBER, clash
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._detection.limits import Limits
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.call import Call
from misspa_dask._kinds.censored import Censored
from misspa_dask._kinds.count import Count
from misspa_dask._kinds.description import STATED, Categories, Description
from misspa_dask._kinds.level import Level
from misspa_dask._kinds.scales import LINEAR, LOG, LOGIT, SCALES
from misspa_dask._wording import flag

_SCALES = (None, LOG, LOGIT, LINEAR)

NOT_FOR_CALLS = "A genotype has neither an interval nor a shift. Use its probabilities, or plain draws."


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


def _by_feature(name: str, by_label: Any, p: int, features: np.ndarray | None) -> list[Any]:
    """An entry for each feature, None for those that the mapping does not name."""
    places = {str(label): j for j, label in enumerate(range(p) if features is None else features)}
    values = [None] * p
    for label, value in by_label.items():
        if str(label) not in places:
            raise MisspaError(f"{name} names {label!r}, which is not a feature. Check its spelling.")
        values[places[str(label)]] = value
    return values


def confidence(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MisspaError(f"{name} must lie between 0 and 1, as 0.9 does for 90%, and is {value!r}.")
    return float(value)


def shifts(shift: Any, matrix: LabelledMatrix) -> np.ndarray | None:
    """What is added to each feature's draws."""
    if shift is None:
        return None
    if not is_mapping(shift):
        raise MisspaError(
            f"shift must name its features, as in {{'bmi': 2}} (--shift bmi=2), and is {shift!r}."
        )
    given = _by_feature("shift", shift, matrix.values.shape[1], matrix.features)
    for j in (j for j in matrix.levels or () if given[j] is not None):
        raise MisspaError(f"shift names {_label(j, matrix.features)}, which has levels. Name only numbers.")
    return np.array([0.0 if one is None else number("shift", one) for one in given])


def is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "to_dict")


def _by_column(estimator: Any, name: str, matrix: LabelledMatrix, given: np.ndarray, none: Any) -> np.ndarray:
    """What an option `given` for each feature and the codebook's field of that name state together."""
    book, found = estimator._book(), given
    for value, places in book.by_value(feature_names(matrix), name).items() if name in book.fields else ():
        is_set = (given[places] == given[places]) & (given[places] != none)
        for j in places[is_set & (given[places] != value)][:1]:
            raise clash(feature_names(matrix)[j], f"the {name} {value}", f"{name}={given[j]} ({flag(name)})")
        found = found.copy() if found is given else found
        found[places] = value
    return found


def numbers(estimator: Any, name: str, matrix: LabelledMatrix) -> np.ndarray:
    """A bound or a limit for each feature, NaN where none is given."""
    value, p = getattr(estimator, name), matrix.values.shape[1]
    value = _by_feature(name, value, p, matrix.features) if is_mapping(value) else value
    try:
        given = np.broadcast_to(np.array(value, dtype=np.float64), p)
    except (TypeError, ValueError):
        raise MisspaError(
            f"{name} must be a number, {p:,} numbers (one a feature) or a mapping from features to numbers."
        ) from None
    return _by_column(estimator, name, matrix, given, np.nan)


def description(estimator: Any, matrix: LabelledMatrix, categories: Categories, calls: bool) -> Description:
    """What the arguments, the codebook and the input state of each feature. The limits need a survey."""
    p, labels = matrix.values.shape[1], matrix.features
    marks = (
        (-np.inf, np.inf) if one_of("infinite", estimator.infinite, ("error", "missing")) == "missing" else ()
    )
    found = replace(Description.of_numbers(p, marks), categories=categories)
    coded = categories.among(np.arange(p))
    found = found.where(coded, STATED, kind=Level.name).where(~coded & calls, STATED, kind=Call.name)
    if book := estimator._book():
        if calls:
            raise MisspaError("Genotypes take no codebook: every variant is treated alike. Leave it out.")
        names = feature_names(matrix)
        # Without a limit or a curve, a censored number is a plain one.
        for word, kind in (NUMBER, Censored), (COUNT, Count):
            found = found.where(book.have(names, "kind", word) & ~coded, STATED, kind=kind.name)
        found = found.noting("idle", book.have(names, "only_if") | book.have(names, "role", KEEP))
        decides, read = (
            np.array([name.strip() in among for name in names])
            for among in (book.read_by("only_if"), book.read)
        )
        found = found.noting("decides", decides).noting("read", read | book.have(names, "formula"))
    for name in "min_value", "max_value":
        bound = numbers(estimator, name, matrix)
        found = found.where(~np.isnan(bound) & ~coded, STATED, **{name: bound})
    if (crossed := np.flatnonzero(found.min_value > found.max_value)).size:
        j = crossed[0]
        raise MisspaError(
            f"min_value {found.min_value[j]:g} exceeds max_value {found.max_value[j]:g} for feature "
            f"{_label(j, labels)}. Correct one."
        )
    return _with_scales(found, estimator, matrix, coded)


def _with_scales(
    found: Description, estimator: Any, matrix: LabelledMatrix, coded: np.ndarray
) -> Description:
    scale, labels = estimator.scale, matrix.features
    each = _by_feature("scale", scale, coded.size, labels) if is_mapping(scale) else [scale]
    name = "A scale" if is_mapping(scale) else "scale"
    scales = np.broadcast_to(np.array([one_of(name, one, _SCALES) or "" for one in each], object), coded.size)
    if is_mapping(scale) and (levels := np.flatnonzero(coded & (scales != ""))).size:
        raise MisspaError(f"scale names {_label(levels[0], labels)}, whose values are levels. Leave it out.")
    scales = _by_column(estimator, "scale", matrix, scales, "")
    for name in (*SCALES, LINEAR):
        found = found.where(~coded & (scales == name), STATED, scale=name)
    return found


def _label(place: int, labels: np.ndarray | None) -> str:
    return str(place) if labels is None else repr(str(labels[place]))


def limits(estimator: Any, matrix: LabelledMatrix, categories: Categories) -> Limits:
    """The detection limits that the arguments give, and elsewhere those that the matrix states."""
    stated, p = matrix.limits or Limits(), matrix.values.shape[1]
    sides = []
    for name, own in ("lower_limit", stated.lower), ("upper_limit", stated.upper):
        side = numbers(estimator, name, matrix)
        side = side if own is None else np.where(np.isnan(side), own, side)
        sides.append(np.where(categories.among(np.arange(p)), np.nan, side))
    if (crossed := np.flatnonzero(sides[0] >= sides[1])).size:
        j = crossed[0]
        raise MisspaError(
            f"The lower limit {sides[0][j]:g} of feature {_label(j, matrix.features)} is not below its upper "
            f"limit {sides[1][j]:g}. Correct one."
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
