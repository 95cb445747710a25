"""What a fit notices in its input before it starts, and what it says of that when it ends."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._noticing.sample import sample_columns
from misspa_dask._noticing.table import Noticed, notice


def noticed_in(matrix: LabelledMatrix, says: Callable[[str, str], Any]) -> Noticed:
    return notice(sample_columns(matrix), says)


def with_exclusive_sets(matrix: LabelledMatrix, noticed: Noticed) -> LabelledMatrix:
    if not noticed.exclusive or not matrix.levels:
        return matrix
    names, sets = feature_names(matrix), {name: members for members in noticed.exclusive for name in members}
    levels = {j: replace(own, one_of=sets.get(names[j], ())) for j, own in matrix.levels.items()}
    return replace(matrix, levels=levels)


def further_warnings(noticed: Noticed, given: Iterable[str]) -> list[str]:
    """A code such as -999, which the fit has named for the whole matrix, is not named again by column."""
    said = " ".join(given)
    return noticed.warnings(["codes"] * all(f"The value {mark} occurs" in said for mark in noticed.marks))
