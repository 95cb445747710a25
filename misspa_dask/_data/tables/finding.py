"""From a grid and the user's options to a layout, or to a refusal with the flags that give one."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables.export_layout import export_layout
from misspa_dask._data.tables.families import MOST_COLUMNS, find_families
from misspa_dask._data.tables.grid import Grid, Head
from misspa_dask._data.tables.known_layouts import known_layout
from misspa_dask._data.tables.layout import (
    PLAIN,
    TableLayout,
    choose_columns,
    left_alone,
    refuse_options,
    unused_predictors,
)
from misspa_dask._data.tables.long_keys import EXAMINED_ROWS, find_long_keys
from misspa_dask._data.tables.plain_layout import plain_layout
from misspa_dask._data.tables.preview import Preview, read_columns
from misspa_dask._errors import MisspaError


def find_layout(grid: Grid, file_name: str, options: ReadOptions) -> TableLayout:
    with closing(Head(grid)) as head:
        layout = (
            known_layout(head, file_name, options)
            or export_layout(head, file_name, options)
            or plain_layout(head, options)
        )
        refuse_options(
            options, f"a {layout.form}", "sample_dim", *(() if layout.has_quantities else ("variables",))
        )
        note_rows = {name for name, _ in layout.note_rows} - set(layout.names)
        options = replace(options, exclude=tuple(name for name in options.exclude if name not in note_rows))
        options = options.for_table(options.samples_in or layout.samples_in)
        data, layout.data = layout.data, choose_columns(layout.names, layout.data, options, grid.name)
        if layout.form == PLAIN and options.samples_in != "columns":
            layout.warnings += unused_predictors(layout.names, data, layout.data, options)
        if layout.guessed is not None:
            layout.guessed &= ~left_alone(layout.names, options, grid.name) & (not options.columns)
        stated = options.samples_in or (None if layout.form == PLAIN else layout.samples_in)
        layout.samples_in = options.samples_in or layout.samples_in
        if layout.is_inferred and not options.columns:
            gaps = (*options.missing_values, *layout.missing_values)
            layout.warnings += check_is_matrix(
                grid.name,
                layout.names,
                layout.data,
                stated,
                lambda: Preview(head, layout).values(layout.data, gaps, options.decimal),
                lambda columns: read_columns(grid, layout, columns, EXAMINED_ROWS),
            )
    return layout


def check_is_matrix(
    where: str,
    names: Sequence[str],
    data: np.ndarray,
    samples_in: str | None,
    first_values: Callable[[], np.ndarray],
    read: Callable[[list[int]], list[pa.Array]],
) -> list[str]:
    """Refuse a table whose columns of numbers, `data`, are not one matrix. Return any doubts as warnings.

    `first_values` gives the top rows of those columns, and `read` the cells of any columns.
    """
    if len(names) > MOST_COLUMNS:
        return []
    if keys := find_long_keys(names, data, read):
        if keys.are_unique:
            raise MisspaError(
                f"{where} is a long table, with {keys.describe()}. To fill it by sample and feature, give "
                f"{keys.flags()}"
            )
        raise MisspaError(
            f"{where} looks like a long table, with {keys.describe()}, but some pairs have rows with "
            "different values. Give --long those columns, and add the one that tells such rows apart to the "
            "sample or the feature, after a comma. If it is no long table, name the columns to fill with "
            "--columns."
        )
    found = find_families(names, data, first_values(), samples_in)
    if found is None or (samples_in == "rows" and not found.is_certain):
        return []
    if found.is_certain:
        raise MisspaError(
            f"The columns of numbers in {where} are not all of one kind. Choose those to fill:\n"
            f"{found.describe(names)}"
        )
    return [
        "The columns of numbers are not all of one kind, and all are filled as features. If some of them are "
        f"the samples, choose those:\n{found.describe(names)}"
    ]
