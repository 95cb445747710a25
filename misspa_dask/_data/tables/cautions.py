"""Warnings of what the command would leave out or refuse in a file, for a table that is in memory."""

from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._data.tables.families import MOST_COLUMNS, find_families
from misspa_dask._data.tables.layout import identifiers
from misspa_dask._data.tables.long_keys import EXAMINED_ROWS, as_arrow, find_long_keys
from misspa_dask._data.tables.preview import ROWS
from misspa_dask._wording import listed


def cautions(frame: Any, numeric: np.ndarray, values: np.ndarray, samples_in: str) -> list[str]:
    """The warnings for a DataFrame whose columns at `numeric` are filled, and hold `values`."""
    if frame.shape[1] > MOST_COLUMNS or not values.size:
        return []
    levels = [name for name in frame.index.names if name is not None]
    names = [str(name) for name in (*frame.columns, *levels)]
    data, found = np.isin(np.arange(len(names)), numeric), []

    def read(columns: list[int]) -> list[pa.Array]:
        top, width = frame.iloc[:EXAMINED_ROWS], frame.shape[1]
        return [
            as_arrow(top.iloc[:, at] if at < width else top.index.get_level_values(levels[at - width]))
            for at in columns
        ]

    is_id = identifiers(names, 0, samples_in) & data
    for column in np.flatnonzero(is_id):
        cells = values[:, np.searchsorted(numeric, column)]
        is_id[column] = column > 0 or bool((cells[np.isfinite(cells)] % 1 == 0).all())
        # With the samples in rows, the fit itself notices identifiers.
        if is_id[column] and samples_in == "columns" and np.isnan(cells).any():
            found.append(names[column])
    if found:
        found = [
            "Columns that are named like identifiers have gaps, which are filled as measurements: "
            f"{listed(found)}. "
            "To keep them as they are, make them the index or make them text."
        ]
    data &= ~is_id
    if (keys := find_long_keys(names, data, read)) and keys.are_unique:
        found.append(
            f"The table is long, with {keys.describe()}, so these fills know nothing of either. "
            "To fill it by sample and feature, call impute(table, "
            f"long={(keys.sample, keys.feature, keys.value)!r})."
        )
        return found
    stated = samples_in if samples_in == "columns" else None
    mixed = find_families(names, data, values[:ROWS, data[numeric]], stated)
    if mixed and mixed.is_certain:
        family = [names[column] for column in mixed.families[0]]
        others = [names[column] for column in np.setdiff1d(np.flatnonzero(data), mixed.families[0])]
        found.append(
            f"The columns of numbers are not all of one kind, and all are filled: {listed(others, 4)} "
            f"stand beside {listed(family, 4)}. Pass only the samples' columns, with sample_dim='columns'."
        )
    return found
