"""The estimators' side of categorical features: levels in new data, warnings and figures."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._codebook.book import Codebook
from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._errors import MisspaError
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.source import Cells
from misspa_dask._kinds.description import Categories, Levels
from misspa_dask._warning import warn
from misspa_dask._wording import listed


def categories_of(matrix: LabelledMatrix) -> Categories:
    if not matrix.levels:
        return Categories()
    levels, names = dict(sorted(matrix.levels.items())), feature_names(matrix)
    return Categories(tuple(levels), tuple(levels.values()), tuple(names[j] for j in levels))


def check_levels(
    matrix: LabelledMatrix, names: list[str], fitted: Mapping[str, Levels], book: Codebook
) -> None:
    """The matrix must have the codes of the fit. Any further ones are new levels."""
    given = {names[j]: levels.labels for j, levels in (matrix.levels or {}).items()}
    new = []
    for name in {**given, **fitted}:
        known = fitted[name].labels if name in fitted else None
        if known is None or name not in given or given[name][: len(known)] != known:
            raise MisspaError(
                f"The column {name!r} was not read with the levels of the fit. Give the samples in rows, and "
                "leave out categorical (--categorical), which the fitted model sets."
            )
        if unseen := [label for label in given[name][len(known) :] if label not in book.marks(name)]:
            new.append(f"{name!r} ({listed(unseen)})")
    if new:
        warn(
            f"Levels that the fit has not seen: {'; '.join(new[:10])}. Those cells stay as they are, but "
            "predict nothing, and no gap gets such a level. To use them, fit again with these samples."
        )


def warnings_about(fit: Fit) -> list[str]:
    categories, single, rare = fit.description.categories, [], []
    for j, name in zip(categories.features, categories.names, strict=True):
        one = fit.features.indicators[j]
        assert one is not None
        seen = int(np.count_nonzero(one.counts))
        if fit.survey.gaps[j] and fit.features.fillable[j]:
            single += [name] * (seen == 1)
            rare += [name] * (seen > one.shares.size)
    texts = {
        "Only one level was observed in {}, so every gap gets it. If a gap there means 'no', "
        "fill it in before imputing.": single,
        "Some levels of {} are too rare to be told apart. Each is modelled together with others, and gets "
        "its share of their probability. To choose the groups yourself, merge the levels first.": rare,
    }
    return [text.format(listed(names)) for text, names in texts.items() if names]


def level_figures(fits: Iterable[Fit]) -> dict[str, Any]:
    """For a summary. Overall, each category counts as often as it is missing."""
    found: dict[str, dict[str, Any]] = {}
    sums: dict[str, np.ndarray] = {}
    for fit in fits:
        categories = fit.description.categories
        scored = [tuning.levels for tuning in fit.tunings if tuning.levels is not None]
        counts = {int(j): row for one in scored for j, row in zip(one.feature, one.counts, strict=True)}
        for j, levels, name in zip(categories.features, categories.levels, categories.names, strict=True):
            found[name] = {"levels": list(levels.labels), "ordered": levels.ordered}
            cells, weight, wrong, commonest = counts.get(j, np.zeros(4))
            gaps = (fit.survey.gaps[j] + 1e-3) * bool(cells)
            row = np.array([cells, gaps, *(gaps * np.array([wrong, commonest]) / max(weight, 1e-300))])
            sums[name] = sums.get(name, 0) + row
    if not found:
        return {}

    def shares(row: np.ndarray) -> dict[str, float | None]:
        pairs = ("wrong_levels", row[2]), ("commonest_level_wrong", row[3])
        return {key: float(wrong / row[1]) if row[0] else None for key, wrong in pairs}

    for name, row in sums.items():
        found[name] |= {"held_out_cells": int(row[0]), **shares(row)}
    return {**shares(np.sum(list(sums.values()), axis=0)), "categories": found}


def labelled_probabilities(
    cells: Cells, levels: Mapping[str, Levels], data: Any, document: Document
) -> dict[str, Any]:
    """Cut the levels of all categories, which lie side by side, into a table for each."""
    tables, start, xarray = {}, 0, sys.modules.get("xarray")
    for name, own in levels.items():
        table: Any = cells[:, start : start + len(own.labels)]
        start += len(own.labels)
        if isinstance(data, pd.DataFrame | pd.Series) and document.is_tabular:
            table = pd.DataFrame(table, data.index, pd.Index(own.labels, name=name))
        elif hasattr(document, "new_table") and document.is_tabular:
            table = document.new_table(pd.DataFrame(table, columns=own.labels))
        elif xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
            dim = document.sample_dim or "sample"
            coords = {"level": list(own.labels)} | ({dim: data[dim].variable} if dim in data.coords else {})
            table = xarray.DataArray(table, coords, (dim, "level"), name)
        tables[name] = table
    return tables
