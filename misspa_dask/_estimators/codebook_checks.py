"""Whether a codebook fits its input: every name, role and mark must find something to act on."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from misspa_dask._codebook.book import KEEP, NO_MARKS, Codebook, Marks
from misspa_dask._codebook.spelling import span_of
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.ruling import annotations
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Source
from misspa_dask._warning import warn
from misspa_dask._wording import listed, shown

_FIRST_CELLS = 2**20


def check_columns(book: Codebook, matrices: Sequence[LabelledMatrix]) -> None:
    if not book:
        return
    features = [name for matrix in matrices for name in feature_names(matrix)]
    others = [name for matrix in matrices for name in annotations(matrix)]
    book.check_names([*features, *others])
    others = sorted({name.strip() for name in others} - {name.strip() for name in features})
    if asked := [name for name in others if book.asks_for(name)]:
        raise MisspaError(
            f"The codebook has {listed(asked)} filled or used, which clashes with groups, subjects, time, "
            "--columns or --exclude; or else it holds what its kind cannot be, such as text for a number. "
            "Give it the role keep, or another kind, or leave that option out."
        )
    unread = (name for name in others if name not in book.read and book.says(name, "role") != KEEP)
    if marked := [name for name in unread if "missing" in book.own(name)]:
        warn(f"The marks of {listed(marked)} do nothing, since it passes through. Give it the role fill.")


def warn_of_unmet_marks(book: Codebook, matrix: LabelledMatrix) -> None:
    """Most marks show in the first rows. Only for the others is the matrix read whole."""
    if "missing" not in book.fields:
        return
    names, levels, unmet = feature_names(matrix), matrix.levels or {}, list[str]()
    values = as_dask(matrix.values) if isinstance(matrix.values, Source) else matrix.values
    step, sought = max(_FIRST_CELLS // len(names), 1), []
    for texts, places in book.by_value(names, "missing").items():
        is_own = np.array(["missing" in book.own(names[j]) for j in places])
        for own in filter(len, [*places[is_own, None], places[~is_own]]):
            numbers = own[~np.isin(own, list(levels))]
            for text in (text for text in texts if text != NO_MARKS):
                marks, declared = Marks((text,)), matrix.declared.get(names[own[0]])
                is_met = any(label in marks for j in levels.keys() & own for label in levels[j].labels)
                # A word among numbers has been read as a gap, or else it has stopped the reading.
                if not (
                    is_met or (numbers.size and not span_of(text)) or (declared and text in declared.missing)
                ):
                    sought.append(
                        (marks, numbers, f"{text} in {shown(names[own[0]])}" + " and others" * (own.size > 1))
                    )
    top = np.asarray(values[:step]) if sought else np.empty(0)
    sought = [one for one in sought if not one[0].among(top[:, one[1]]).any()]
    lazy = values if isinstance(values, da.Array) else da.from_array(values, (step, -1), name=False)
    found = (da.map_blocks(marks.among, lazy[:, own], dtype=bool).any() for marks, own, _ in sought)
    scheduler = None if lazy is values else "synchronous"
    unmet = [
        one[2]
        for one, is_met in zip(sought, da.compute(*found, scheduler=scheduler), strict=True)
        if not is_met
    ]
    if unmet:
        more = f" and {len(unmet) - 10:,} more" * (len(unmet) > 10)
        warn(f"Marks for a gap that match nothing: {', '.join(unmet[:10])}{more}. Check their spelling.")
