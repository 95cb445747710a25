"""GEO, GCT, PCL, CDT and HapMap, whose own lines say where the matrix lies. Their samples are columns."""

from itertools import islice

import numpy as np

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables.grid import Head, HeadRow
from misspa_dask._data.tables.hapmap import FIRST_SAMPLE, HapMapCalls
from misspa_dask._data.tables.headings import words
from misspa_dask._data.tables.layout import TableLayout, counted, refuse_options
from misspa_dask._data.tables.numbers import NUMBER, kinds
from misspa_dask._errors import MisspaError

GEO, GCT, PCL, CDT, HAPMAP = "GEO series matrix", "GCT file", "PCL file", "CDT file", "HapMap file"
DECLARING = (GEO, GCT, PCL, CDT, HAPMAP)
GEO_BEGIN, GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"
MAX_DECLARED = 10**9
"""The most rows or columns that a file may declare."""

_MAX_TOP_ROWS, _MOST_TITLES = 10_000, 8
_HAPMAP_HEADINGS = ["rs", "alleles", "chrom"]


def known_layout(head: Head, file_name: str, options: ReadOptions) -> TableLayout | None:
    """Recognise a format by its content, and by the file's name where the content does not tell."""
    top = head.get(0)
    if top is None or options.header is not None:
        return None
    name = file_name.lower().removesuffix(".gz")
    return _geo(head, top) or _gct(head, top, name) or _cluster(head, top, name) or _hapmap(head, options)


def _layout(form: str, header: HeadRow, first_data: int, names: list[str] | None = None) -> TableLayout:
    names = header.texts() if names is None else names
    data = np.arange(len(names)) >= first_data
    # A spreadsheet pads every row to the widest, so unnamed columns at the end are no samples.
    data[max((index + 1 for index, name in enumerate(names) if name), default=0) :] = False
    return TableLayout(form, names, header.line, header.line, data, 0, "columns")


def _add_note_row(layout: TableLayout, row: HeadRow, head: Head) -> None:
    if len(row.cells) != len(layout.names):
        raise MisspaError(
            f"{head.grid.at(row.line)} has {counted(len(row.cells), 'cell')}, but the header has "
            f"{len(layout.names)}. Mend that row."
        )
    layout.note_rows.append((row.first, row.texts()))
    layout.last_line = row.line


def _geo(head: Head, top: HeadRow) -> TableLayout | None:
    if not top.first.lower().startswith(("!series_", "!sample_")):
        return None
    above: list[HeadRow] = []
    for row in islice(head, _MAX_TOP_ROWS):
        above.append(row)
        if row.first.lower() == GEO_BEGIN:
            break
    header = head.get(len(above))
    if header is None or above[-1].first.lower() != GEO_BEGIN:
        raise MisspaError(
            f"{head.grid.name} ends before its table begins, so it is cut off. Download it again."
        )
    layout = _layout(GEO, header, 1)
    following = head.get(len(above) + 1)
    if GEO_END in (header.first.lower(), following and following.first.lower()):
        raise MisspaError(
            f"The series in {head.grid.name} holds no values: its table names "
            f"{counted(int(layout.data.sum()), 'sample')} and has no rows. GEO keeps the values of "
            "sequencing studies in the series' supplementary files; use one of those."
        )
    layout.end_marker = GEO_END
    layout.note_rows = [
        (row.first[len("!Sample_") :], row.texts())
        for row in above
        if row.first.startswith("!Sample_") and len(row.cells) == len(layout.names)
    ]
    return layout


def _gct(head: Head, top: HeadRow, name: str) -> TableLayout | None:
    if top.first not in ("#1.2", "#1.3"):
        if name.endswith(".gct"):
            raise MisspaError(
                f"{head.grid.at(top.line)}: a GCT file begins with #1.2 or #1.3. "
                "If this is a plain table, name it .tsv."
            )
        return None
    shape, header = head.get(1), head.get(2)
    if shape is None or header is None:
        raise MisspaError(f"{head.grid.name} ends before its header, so it is cut off. Copy it again.")
    counts = " ".join(shape.texts()).split()
    if len(counts) not in (2, 4) or not all(count.isascii() and count.isdigit() for count in counts):
        raise MisspaError(f"{head.grid.at(shape.line)} should hold the numbers of rows and columns. Mend it.")
    if any(float(count) > MAX_DECLARED for count in counts):
        raise MisspaError(
            f"{head.grid.at(shape.line)} declares more than the limit of {MAX_DECLARED:,} rows or columns. "
            "Mend that line."
        )
    rows, columns, note_columns, note_rows = [*map(int, counts), int(top.first == "#1.2"), 0][:4]
    layout = _layout(GCT, header, 1 + note_columns)
    if layout.data.sum() != columns or rows + note_rows > head.grid.length:
        found = f"{int(layout.data.sum()):,} columns of values and at most {head.grid.length - 3:,} rows"
        raise MisspaError(
            f"{head.grid.at(shape.line)} declares {rows:,} rows and {columns:,} columns, but the file has "
            f"{found}. If it is cut off, copy it again; otherwise mend that line."
        )
    for row in islice(head, 3, 3 + note_rows):
        _add_note_row(layout, row, head)
    layout.declared_rows = rows
    return layout


def _cluster(head: Head, top: HeadRow, name: str) -> TableLayout | None:
    """The layout of a PCL or CDT file. Annotations may stand before the weights, which may be absent."""
    names = [text.upper() for text in top.cells[:100].to_pylist()]
    if "GWEIGHT" not in names and not name.endswith((".pcl", ".cdt")):
        return None
    label = int(names[0] == "GID")
    weights = [index for index, text in enumerate(names) if text in ("GWEIGHT", "GORDER")]
    layout = _layout(CDT if label or name.endswith(".cdt") else PCL, top, max(weights, default=label + 1) + 1)
    layout.label = label
    below = list(islice(head, 1, 100 if len(top.cells) < 10_000 else 10))
    ends = [index for index, row in enumerate(below) if row.first.upper() in ("AID", "EWEIGHT", "EORDER")]
    for row in below[: max(ends, default=-1) + 1]:
        _add_note_row(layout, row, head)
    return layout


def _hapmap(head: Head, options: ReadOptions) -> TableLayout | None:
    rows = (row for row in islice(head, _MAX_TOP_ROWS) if not row.first.startswith("##"))
    headers = (
        row
        for row in islice(rows, _MOST_TITLES)
        if [*map(words, row.cells[:3].to_pylist())] == _HAPMAP_HEADINGS
    )
    if (header := next(headers, None)) is None or (first := next(rows, None)) is None:
        return None
    calls = first.cells[FIRST_SAMPLE:]
    if (kinds(calls) == NUMBER).sum() >= len(calls) / 2:  # dosages under these headings are a plain table
        return None
    refuse_options(options, f"a {HAPMAP}", "genotype_fields", "long")
    if options.samples_in == "rows":
        raise MisspaError(f"The samples of a {HAPMAP} are its columns. Leave out --samples-in.")
    layout = _layout(HAPMAP, header, FIRST_SAMPLE)
    layout.calls = HapMapCalls(calls, options.missing_values)
    layout.kept_rows.append(("variants with over two alleles, or none", layout.calls.are_unfit))
    return layout
