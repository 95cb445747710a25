"""Rows that belong together: identifiers that several rows share, and samples that are dates."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.headings import words
from misspa_dask._noticing.sample import WIDEST, Column, sample_columns

_SUBJECT = re.compile(
    r"(subject|patient|participant|person|individual|respondent|donor|animal|mouse|pat|pt|u?subj)"
    r"( ?(id|no|nr|number|code))?|(record|study|rand|case|e|p)? ?id|mrn|seqn"
)
_TIME = re.compile(
    r"(.* )?(visit|time|timepoint|date|day|week|month|year|wave|period|session|occasion|instance)s?"
    r"( ?(no|nr|num|number))?|t|avisitn?"
)
_NUMBER_OR_DATE = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\d([T ].*)?")


def unstated_design(matrix: LabelledMatrix) -> str | None:
    """The warning for an input that is filled without the `subjects` or the `time` that it seems to have."""
    features = () if matrix.features is None else matrix.features[:WIDEST]
    names = [Arrangement.of(matrix).label, *matrix.sample_notes, *features]
    if any(isinstance(name, str) and _SUBJECT.fullmatch(words(name)) for name in names):
        columns = sample_columns(
            matrix, lambda name: any(one.fullmatch(words(name)) for one in (_SUBJECT, _TIME))
        )
        if keys := _repeated_subject(columns):
            return (
                f"Several rows share each value of {keys['subjects']!r}, and are filled as strangers, so "
                f"their fills may disagree. If they are one subject's, give {_spelled(keys)}."
            )
    if dimension := _dimension_of_dates(matrix):
        return (
            "The samples are dates, and each is filled with no regard to those before and after it. "
            f"If they are a series, give {_spelled({'time': dimension})}."
        )
    return None


def _spelled(keys: dict[str, str]) -> str:
    flags = shlex.join(word for key, name in keys.items() for word in (f"--{key}", name))
    return f"{', '.join(f'{key}={name!r}' for key, name in keys.items())} ({flags})"


def _repeated_subject(columns: Sequence[Column]) -> dict[str, str]:
    """The column that names subjects with several rows, and the one that orders those rows, if any does."""
    for subject in (one for one in columns if _SUBJECT.fullmatch(words(one.name)) and one.is_whole):
        counts = subject.tally[1]
        # A stray duplicate is no design, and two or three values are no subjects.
        if (counts > 1).sum() > max(3, counts.size / 100):
            times = [
                one.name for one in columns if _TIME.fullmatch(words(one.name)) and _orders(one, subject)
            ]
            return dict(zip(("subjects", "time"), (subject.name, *times), strict=False))
    return {}


def _orders(time: Column, subject: Column) -> bool:
    """Whether a column holds numbers or dates that tell most of a subject's rows apart."""
    both = time.seen & subject.seen
    pairs = np.unique(subject.values[both] + 1j * time.values[both]).size
    is_readable = all(
        _NUMBER_OR_DATE.fullmatch(time.label(one)) for one in time.tally[0][:100] if time.labels
    )
    return is_readable and 2 * pairs > both.sum() + np.unique(subject.values[both]).size


def _dimension_of_dates(matrix: LabelledMatrix) -> str | None:
    """The annotation of dates from which the samples have their labels."""
    if matrix.samples is None or not re.match(r"\d{4}-\d\d-\d\d", day := str(matrix.samples[0])[:10]):
        return None
    for name in sorted(matrix.sample_notes, key=lambda name: not _TIME.fullmatch(words(name))):
        first = matrix.sample_notes[name][0]
        if (isinstance(first, np.datetime64) or hasattr(first, "calendar")) and str(first).startswith(day):
            return None if Arrangement.of(matrix).label else name
    return None
