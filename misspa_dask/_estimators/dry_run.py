"""A fit as far as its description of the columns, written out as a codebook."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._codebook.book import (
    COUNT,
    FILL,
    GUESSED,
    KEEP,
    LEVEL,
    NUMBER,
    ORDERED,
    Codebook,
)
from misspa_dask._codebook.spelling import FIELDS, TITLE, as_cell
from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.codebook_checks import check_columns
from misspa_dask._estimators.splitting import FitInput
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.job import Job
from misspa_dask._execution.runtime import Runtime
from misspa_dask._kinds.description import STATED
from misspa_dask._kinds.scales import LINEAR

_NUMBERS = ("min_value", "max_value", "lower_limit", "upper_limit")


def describe(
    estimator: BaseImputer, document: Document, groups: Any, panels: Any, runtime: Runtime
) -> pd.DataFrame:
    """The estimator is not fitted, and has its codebook already read."""
    given = FitInput(estimator._only_matrix(document), groups, panels)
    check_columns(estimator._book(), [given.matrix])
    if document.from_probabilities or getattr(estimator, "genotypes", None):
        raise MisspaError("Genotypes have no codebook: every variant is treated alike.")
    matrix, schema, _ = estimator._read_input(given)
    book, names = schema.book, feature_names(matrix)
    fit = estimator._prepare(Job(matrix.values, runtime), estimator._method(), matrix, given.panels, False)
    columns = _columns(document, given.matrix, names)
    table = pd.DataFrame("", pd.Index(columns, object, name=TITLE), FIELDS, object).assign(
        role=KEEP, why="passes through", **dict.fromkeys(_NUMBERS, np.nan)
    )
    for title in ("missing", "only_if", "formula"):
        for value, places in book.by_value(columns, title).items():
            table.iloc[places, FIELDS.index(title)] = as_cell(value)
    once = table.index.get_indexer_for(names) if table.index.is_unique else None
    own = pd.DataFrame(_features(estimator, book, matrix, fit), names, dtype=object)
    if once is None:  # Names that repeat cannot be told apart, so their rows state nothing.
        counts = Counter(name.strip() for name in columns)
        repeats = [counts[name.strip()] > 1 for name in columns]
        table.loc[repeats, ["role", "why"]] = ["", "its name is not its own"]
        own = own[[counts[name.strip()] == 1 for name in names]]
        once = table.index.get_indexer_for(own.index)
    for title, cells in own.items():
        table.iloc[once, FIELDS.index(title)] = cells.to_numpy(table[title].dtype)
    for name in table.index.intersection([*matrix.declared, *schema.doubts]):
        notes = [schema.doubts.get(name)]
        if declared := matrix.declared.get(name):
            notes += [declared.label, ", ".join(map(" = ".join, declared.value_labels.items()))]
            if book.says(name, "missing") is None:
                table.loc[name, "missing"] = as_cell(declared.missing)
        table.loc[name, "why"] = table.loc[name, "why"] + "".join(f"; {note}" for note in notes if note)
    return table[table.index.str.strip() != ""]


def _columns(document: Document, matrix: LabelledMatrix, features: list[str]) -> list[str]:
    """All of a table's, in their order."""
    if document.columns is not None:
        return list(map(str, document.columns))
    columns, arrangement = list(features), Arrangement.of(matrix)
    others = arrangement.note_positions | (
        {arrangement.label: arrangement.label_position} if arrangement.label else {}
    )
    for name in (
        sorted(others.keys() - set(features), key=others.__getitem__)
        if arrangement.samples_in == "rows"
        else ()
    ):
        columns.insert(others[name], name)
    return columns


def _features(estimator: BaseImputer, book: Codebook, matrix: LabelledMatrix, fit: Fit) -> dict[str, Any]:
    found, names, survey = fit.description, feature_names(matrix), fit.survey
    role, kind, levels, scale = (np.full(len(names), word, object) for word in (FILL, NUMBER, "", ""))
    why = np.array([f"{count:,} gap{'s' * (count != 1)}" for count in survey.gaps.tolist()], object)
    for value, places in book.by_value(names, "role").items():
        role[places] = value
    for j in np.flatnonzero(survey.gaps + survey.count < survey.rows).tolist():
        why[j] += f", and {survey.rows - survey.count[j] - survey.gaps[j]:,} cells that do not apply"
    kind[found.kind.are(COUNT)] = COUNT
    for j, one in (matrix.levels or {}).items():
        kind[j], cell = ORDERED if one.ordered else LEVEL, as_cell(one.labels)
        levels[j] = cell if _reads_back(cell, one.labels) else ""
        why[j] += f"; {len(one.labels)} levels" + " in order" * one.ordered
    is_guess = np.isin(kind, (NUMBER, COUNT)) & ~found.stated("kind")
    why[is_guess & (kind == COUNT)] += f"; {GUESSED.format(COUNT)} its values are whole"
    why[is_guess & (kind == NUMBER) & ~survey.whole] += f"; {GUESSED.format(NUMBER)} not all whole"
    why[is_guess & (kind == NUMBER) & survey.whole] += (
        f"; {GUESSED.format(NUMBER)} the method seeks no counts"
    )
    for name, chosen in found.scale.groups.items():
        scale[chosen & found.stated("scale")] = name
        for reason, own in found.reasons("scale").groups.items():
            if reason not in ("", STATED) and name != LINEAR:
                scale[chosen & own] = name
                why[chosen & own] += f"; {GUESSED.format(name)} {reason}"
    for reason, own in found.reasons("curve").groups.items():
        why[own] += f"; {reason}" * (reason not in ("", STATED))
    why[found.curved] += "; its gaps are taken to be low values"
    stated = {
        title: np.where(np.isin(kind, (NUMBER, COUNT)), options.numbers(estimator, title, matrix), np.nan)
        for title in _NUMBERS
    }
    is_kept = role == KEEP
    kind[is_kept], why[is_kept] = "", "passes through"
    return {"role": role, "kind": kind, "levels": levels, "scale": scale, **stated, "why": why}


def _reads_back(cell: str, labels: tuple[str, ...]) -> bool:
    try:
        return Codebook.of([("", "x", {"levels": cell})]).own("x").get("levels") == list(labels)
    except MisspaError:
        return False
