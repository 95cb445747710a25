"""Writing a file of SPSS, Stata or SAS. pyreadstat takes only a whole table, so it must fit in memory."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.formats.statistical.programs import SPSS, STATA, Program, library, program_of
from misspa_dask._data.formats.statistical.tags import first_bytes, tags_of
from misspa_dask._errors import MisspaError
from misspa_dask._execution.resources import memory_limit
from misspa_dask._warning import warn
from misspa_dask._wording import listed, shown

_CELL_BYTES, _TEXT_BYTES = 16, 80
"""What writing takes for each cell, and beyond that for a Python string. Half of the memory may be used."""
_STATA_LONG = 2_147_483_620
_STATA_118_COLUMNS = 32_767
INSTEAD = "Name the output .parquet, .csv or .zarr."


def check_memory(target: str, rows: int, columns: int, texts: int, text_bytes: int = 0) -> None:
    needed, room = rows * (columns * _CELL_BYTES + texts * _TEXT_BYTES) + text_bytes, memory_limit() // 2
    if needed > room:
        raise MisspaError(
            f"{target} can only be written whole. Its {rows:,} x {columns:,} cells need about "
            f"{needed / 2**30:.2f} GiB, and {room / 2**30:.2f} GiB, half of the memory, may be used. "
            f"{INSTEAD}"
        )


def write_table(path: Path, columns: Mapping[str, np.ndarray], meta: Any) -> None:
    """Write doubles and texts, with the library's own record of what the file is to declare."""
    pyreadstat, program = library(), program_of(path.name)
    if not all(name[0].isalpha() or name[0] == "_" for name in columns):  # such as SPSS's @1st
        legal = dict(zip(columns, program.legal_names(list(columns)), strict=True))
        columns = {legal[name]: cells for name, cells in columns.items()}
        for part in (part for part in vars(meta).values() if isinstance(part, dict)):
            part.update({new: part[old] for old, new in legal.items() if old in part})
    _shorten_labels(meta, program)
    numbers = {name: cells for name, cells in columns.items() if cells.dtype != object}
    low, high = program.magnitudes
    for name, cells in numbers.items():
        for value in cells[(np.abs(cells) > high) | ((np.abs(cells) < low) & (cells != 0))][:1]:
            raise MisspaError(f"{program.name} cannot hold the {value:g} in {shown(name)}. {INSTEAD}")
    how = {
        "file_label": meta.file_label or "",
        "column_labels": meta.column_names_to_labels,
        "variable_format": {name: form for name, form in meta.original_variable_types.items() if form},
    }
    if lost := ["notes"] * bool(meta.notes and program is STATA) + ["multiple response sets"] * bool(
        meta.mr_sets
    ):
        warn(f"pyreadstat cannot write the input's {' and '.join(lost)}, so the output has none.")
    try:
        if program is SPSS:
            is_zipped = path.suffix.lower() == ".zsav"
            measures = {name: own for name, own in meta.variable_measure.items() if own != "undetermined"}
            pyreadstat.write_sav(
                pd.DataFrame(columns, copy=False), path, **how, note=meta.notes,
                compress=is_zipped, row_compress=not is_zipped,
                variable_value_labels=meta.variable_value_labels, variable_measure=measures,
                missing_ranges=meta.missing_ranges, variable_display_width=meta.variable_display_width,
            )  # fmt: skip
        elif program is STATA:
            stored = {name: _for_stata(name, cells, meta) for name, cells in numbers.items()}
            pyreadstat.write_dta(
                pd.DataFrame({**columns, **stored}, copy=False), path, **how,
                version=14 if len(columns) <= _STATA_118_COLUMNS else 15,
                variable_value_labels=meta.variable_value_labels,
                missing_user_values=meta.missing_user_values,
            )  # fmt: skip
        else:
            pyreadstat.write_xport(
                pd.DataFrame(columns, copy=False), path, **how, table_name=meta.table_name,
                file_format_version=5 if _fits_version_5(columns, meta) else 8,
                variable_informat=meta.original_variable_informats,
            )  # fmt: skip
            widths = pyreadstat.read_xport(path, metadataonly=True)[1].variable_storage_width
            for name, first in zip(columns, first_bytes(path, path.name, widths, True).values(), strict=True):
                if name in numbers and (places := np.flatnonzero(tags := tags_of(numbers[name]))).size:
                    first[places] = tags[places]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise MisspaError(f"{path.name} cannot be written for {program.name}: {error}. {INSTEAD}") from None


def _shorten_labels(meta: Any, program: Program) -> None:
    """Another program's may be too long, and so may a code page's text in UTF-8."""
    notes, cut = dict(enumerate(meta.notes)), []
    limits = [(meta.column_names_to_labels, 80 if program is STATA else 256)]
    if program is SPSS:
        limits += [(notes, 80), *((own, 120) for own in meta.variable_value_labels.values())]
    for texts, most in limits:
        for key, text in texts.items():
            if text and text != (
                own := text[:most] if program is STATA else text.encode()[:most].decode(errors="ignore")
            ):
                texts[key] = own
                cut.append(text)
    meta.notes = list(notes.values())
    if cut:
        warn(f"Labels that are too long for {program.name} are cut: {listed(cut)}.")


def _for_stata(name: str, numbers: np.ndarray, meta: Any) -> Any:
    """Whole numbers stay whole while they can. The library takes a tag as a letter that it is told of."""
    tags, gaps = tags_of(numbers), np.isnan(numbers)
    labelled = (code for code in meta.variable_value_labels.get(name, ()) if isinstance(code, str))
    meta.missing_user_values[name] = sorted({*map(chr, np.unique(tags[tags > 0])), *labelled})
    cells: Any = numbers
    if "int" in meta.readstat_variable_types.get(name, ""):
        whole = np.where(gaps, 0, numbers).clip(-_STATA_LONG, _STATA_LONG).astype(np.int32)
        cells = pd.arrays.IntegerArray(whole, gaps) if ((whole == numbers) | gaps).all() else numbers
    if tags.any():
        cells = np.array(cells, object) if cells is numbers else cells.to_numpy(object)
        cells[tags > 0] = list(map(chr, tags[tags > 0]))
    return cells


def _fits_version_5(columns: Mapping[str, np.ndarray], meta: Any) -> bool:
    """That is the version which regulators ask for, and which all programs read."""
    forms = (re.sub(r"[\d.]*$", "", form or "") for form in meta.original_variable_types.values())
    limits = [
        ([*columns, *forms, meta.table_name], 8),
        (meta.column_names_to_labels.values(), 40),
        *((cells, 200) for cells in columns.values() if cells.dtype == object),
    ]
    return all(len((text or "").encode()) <= most for texts, most in limits for text in texts)
