"""From `subjects=` and `time=` to the order in which rows belong together."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.labels import of_samples
from misspa_dask._execution.fit import Fit
from misspa_dask._statistics.visits import Visits

Keys = dict[str, Any]
"""`subjects` and `time`, where given: the name of an annotation, or a value for each sample."""
_NO_VALUE = ("", "na", "n/a", "nan", "nat", "null", "none", ".")
_DAY = pd.Timedelta(days=1)


def given_keys(subjects: Any, time: Any) -> Keys:
    return {name: value for name, value in (("subjects", subjects), ("time", time)) if value is not None}


def names_of(keys: Keys) -> dict[str, str | None]:
    """What a fit remembers of them."""
    return {name: value if isinstance(value, str) else None for name, value in keys.items()}


def like_the_fit(keys: Keys, fitted: dict[str, str | None]) -> Keys:
    for name in keys.keys() - fitted.keys():
        raise MisspaError(
            f"This estimator was fitted without {name}. Pass {name}= (--{name}) to the fit as well."
        )
    for name in fitted.keys() - keys.keys():
        if fitted[name] is None:
            raise MisspaError(
                f"This estimator was fitted with {name}. Give each sample's, with {name}= (--{name})."
            )
    return fitted | keys


def with_visits(document: Document, keys: Keys, dated: bool | None = None) -> Document:
    """`dated` says whether the times of a fit were dates."""
    if not keys or document.matrices[0].visits is not None:
        return document
    if document.from_probabilities:
        raise MisspaError("Genotypes do not change between visits. Leave out subjects and time.")
    found = [_visits(matrix, keys) for matrix in document.matrices]
    if {dated, found[0].dated} == {True, False}:
        then, now = ("dates", "numbers") if dated else ("numbers", "dates")
        raise MisspaError(
            f"The times were {then} at the fit, and these are {now}. Give them in the same way."
        )
    return document.with_matrices(
        [replace(one, visits=own) for one, own in zip(document.matrices, found, strict=True)]
    )


def constant_features(fits: Iterable[tuple[Fit, list[str] | None]]) -> list[str]:
    """Those that are constant within subjects, from each fit and its features' labels."""
    places = (
        (labels, j)
        for fit, labels in fits
        for columns, tuning in zip(fit.windows.read, fit.tunings, strict=True)
        if tuning.subjects
        for j in np.asarray(columns)[tuning.subjects.constant]
    )
    return list(dict.fromkeys(labels[j] if labels else str(j) for labels, j in places))


def _visits(matrix: LabelledMatrix, keys: Keys) -> Visits:
    n = matrix.values.shape[0]
    found = {name: of_samples(name, value, matrix, may_lack=True) for name, value in keys.items()}
    subjects = _numbered(found["subjects"]) if "subjects" in found else np.zeros(n, np.int64)
    times, dated = _times(found["time"]) if "time" in found else (np.full(n, np.nan), None)
    return replace(Visits.of(subjects, times), dated=dated)


def _numbered(labels: np.ndarray) -> np.ndarray:
    """In the order of their first rows. A row without a subject is a subject of its own.

    A file's labels are text, so `NA` counts as none: strangers must not be filled from each other.
    """
    codes, names = pd.factorize(labels)
    blank = np.flatnonzero(
        [isinstance(name, str) and name.strip().lower() in _NO_VALUE for name in names]
        if labels.dtype.kind in "OUT"
        else []
    )
    if not (unknown := (codes < 0) | np.isin(codes, blank)).any():
        return codes
    return pd.factorize(np.where(unknown, names.size + np.arange(codes.size), codes))[0]


def _times(given: np.ndarray) -> tuple[np.ndarray, bool | None]:
    """Numbers, with dates and durations in days; and whether they were dates, if any is known."""
    if given.dtype.kind in "iufb":
        times, dated = given.astype(np.float64), False
    else:
        codes, values = pd.factorize(given.astype(str) if given.dtype.kind == "S" else given)
        parsed, dated = _parsed(pd.Index(values))
        times = np.append(parsed, np.nan)[codes]
    if np.isinf(times).any():
        raise MisspaError(
            f"time is infinite in row {np.isinf(times).argmax()} (counted from 0). Leave it empty."
        )
    return times, None if np.isnan(times).all() else dated


def _parsed(values: pd.Index) -> tuple[np.ndarray, bool]:
    if isinstance(values, pd.TimedeltaIndex):
        return np.asarray(values / _DAY), False
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if values.size and hasattr(values[0], "calendar"):  # cftime's dates, whose years may have 360 days
        return np.array([one.toordinal(fractional=True) for one in values]), True
    if values.inferred_type in ("string", "mixed", "mixed-integer"):
        values = values.map(lambda one: str(one).strip())
        values = values.where(~values.str.lower().isin(_NO_VALUE))
    if values.inferred_type not in ("datetime64", "datetime", "date"):
        numbers = pd.to_numeric(values, errors="coerce")
        if numbers.isna().sum() == values.isna().sum():
            return np.asarray(numbers, np.float64), False
    # Only the year first is read, since 01/02/2020 is two different days.
    dates = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)
    if (unread := dates.isna() & values.notna()).any():
        raise MisspaError(
            f"time has {values[unread.argmax()]!r}, which is neither a number nor a date such as "
            "2020-02-01 or 2020-02-01 13:30. Write the times so, or convert them with pandas.to_datetime."
        )
    return np.asarray((dates.as_unit("us") - pd.Timestamp(0, unit="s", tz="UTC")) / _DAY), True
