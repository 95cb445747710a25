"""Matching features, groups and panels by their labels."""

from collections import ChainMap, Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._warning import warn
from misspa_dask._wording import listed


def as_text(labels: np.ndarray | None) -> list[str] | None:
    """Labels as they are compared and saved: probe 1007 of a DataFrame is "1007" of a text file."""
    if labels is None:
        return None
    if labels.dtype.kind in "MS":
        return pd.Index(labels).astype(str).tolist()
    return [str(label) for label in labels]


def feature_order(
    fitted: Sequence[str] | None, given: Sequence[str] | None, quiet: bool = False
) -> np.ndarray | None:
    """Where each fitted feature stands among the given ones; None if they are taken as they come."""
    if fitted is None or given is None:
        labels = fitted or given or ()
        if not quiet and any(label != str(position) for position, label in enumerate(labels)):
            side = "The fitted features have" if given is None else "These features have"
            other = "these have" if given is None else "the fitted ones had"
            message = f"{side} labels and {other} none, so they are matched by position."
            warn(message)
        return None
    if list(fitted) == list(given):
        return None
    places, known = {label: position for position, label in enumerate(given)}, set(fitted)
    absent = [label for label in fitted if label not in places]
    unseen = [label for label in given if label not in known]
    if absent or unseen:
        found = [f"Seen at fit and now absent: {listed(absent)}."] if absent else []
        found += [f"Not seen at fit: {listed(unseen)}."] if unseen else []
        raise MisspaError(
            f"The features are not those of the fit. {' '.join(found)} Rename or drop the new ones, "
            "and add an absent one as a feature of gaps."
        )
    repeated = [label for labels in (given, fitted) for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise MisspaError(
            f"The features are in another order than at fit, and cannot be matched because the labels "
            f"{listed(dict.fromkeys(repeated))} repeat. Restore the order, or make the labels unique."
        )
    return np.array([places[label] for label in fitted])


def annotation(
    argument: str,
    value: Any,
    notes: Mapping[str, np.ndarray],
    labels: np.ndarray | None,
    length: int,
    may_lack: bool = False,
) -> np.ndarray:
    """One value for each sample (as for `groups`) or feature (`panels`), from a name or from the values."""
    each = "feature" if argument.endswith("panels") else "sample"
    if isinstance(value, str):
        if value not in notes:
            offer = f"Choose from {listed(notes)}, or give" if notes else "It has none; give"
            raise MisspaError(
                f"{argument}={value!r} is no annotation of the input's {each}s. {offer} one label a {each}."
            )
        value = notes[value]
    elif isinstance(value, pd.Series) and labels is not None:
        given = pd.Index(as_text(value.index.to_numpy()))
        if given.is_unique and ((places := given.get_indexer(as_text(labels))) >= 0).all():
            value = value.iloc[places]
    values = np.asarray(value)
    if values.shape != (length,):
        raise MisspaError(
            f"{argument} has shape {values.shape}. Give one label for each of {length:,} {each}s."
        )
    if not may_lack and (unlabelled := np.flatnonzero(pd.isna(values))).size:
        names = unlabelled if labels is None else labels[unlabelled]
        raise MisspaError(f"{argument} has no label for the {each}s {listed(names)}. Give each one a label.")
    return values


def of_samples(argument: str, value: Any, matrix: LabelledMatrix, may_lack: bool = False) -> np.ndarray:
    """An `annotation` of the samples. In a file, the column that names the rows may be one."""
    notes: Any = matrix.sample_notes
    if isinstance(value, str) and value not in notes and matrix.attributes and matrix.samples is not None:
        from misspa_dask._data.tables.arrangement import Arrangement

        if (table := Arrangement.of(matrix)).label and table.samples_in == "rows":
            notes = ChainMap({table.label: matrix.samples}, notes)
    return annotation(argument, value, notes, matrix.samples, matrix.values.shape[0], may_lack)
