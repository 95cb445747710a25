"""Numbers that measure nothing, such as record numbers and dates."""

import re

import numpy as np

from misspa_dask._data.tables.headings import words
from misspa_dask._data.tables.layout import identifiers as named_as_identifiers
from misspa_dask._noticing.sample import Column

_RECORD = re.compile(
    r"(.* )?(mrn|ssn|nhs ?(no|number)|seqn|(tele|cell)?phone( number)?|zip( ?code)?|post(al)? ?code|barcode"
    r"|(record|account|case|serial|chart|patient|subject) ?(no|nr|num|number)|(rand|pat|subj|[ep])id"
    r"|dob|(birth|visit) ?date|timestamp)|date( .*)?"
)
_DATE_FORMS = {"YYYYMMDD": (10**4, 100, 1), "DDMMYYYY": (1, 10**4, 10**6), "MMDDYYYY": (1, 10**6, 10**4)}
"""The place values of the year, the month and the day."""
_PRIOR, _FOR_A_NAME = -6.0, 7.0
"""Few columns are identifiers, but one that is named so is likelier to be one than not."""
_FOR_A_DATE = -np.log(12 / 100 * 31 / 100)
"""The chance that two pairs of digits make a month and a day."""
SURE = 3.0
"""Odds of 20 to 1. Leaving a true measurement unfilled can stop a pipeline, so less only earns a warning."""


def as_identifier(column: Column) -> tuple[float, str]:
    """The evidence that a column of numbers holds identifiers or dates, and what it is."""
    if column.name.startswith("redcap_"):
        return np.inf, "REDCap's own"
    if column.labels is not None or not column.is_whole or not column.seen.any():
        return -np.inf, ""
    (distinct, counts), reasons, evidence = column.tally, [], _PRIOR
    if named_as_identifiers([column.name], None, "rows")[0] or _RECORD.fullmatch(words(column.name)):
        # A few values under such a name are more likely levels, as of a site.
        evidence += _FOR_A_NAME + np.log(distinct.size / 4)
        reasons.append("named like an identifier or a date")
    if form := _date_form(distinct):
        evidence += _FOR_A_DATE * np.unique(distinct % 10**4 if form[0] == "Y" else distinct // 10**4).size
        reasons.append(f"all are dates of the form {form}")
    elif (
        distinct[0] >= 10**5 and counts.max() == 1 and len(f"{distinct[0]:.0f}") == len(f"{distinct[-1]:.0f}")
    ):
        # A measurement too may keep within one decade, so this alone is never sure.
        evidence += min(np.log(distinct.size) + (distinct[-1] > 8 * distinct[0]) * 3, SURE - _PRIOR - 1)
        reasons.append(f"all differ, and have {len(f'{distinct[0]:.0f}')} digits")
    return float(evidence), "; ".join(reasons)


def _date_form(numbers: np.ndarray) -> str | None:
    for form, (year, month, day) in _DATE_FORMS.items() if 10**6 < numbers[0] <= numbers[-1] < 10**8 else ():
        parts = (
            (numbers // year % 10**4, 1850, 2100),
            (numbers // month % 100, 1, 12),
            (numbers // day % 100, 1, 31),
        )
        if all(least <= part.min() and part.max() <= most for part, least, most in parts):
            return form
    return None
