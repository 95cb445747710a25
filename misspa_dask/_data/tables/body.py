"""Which rows of a grid are rows of the matrix, and whether they are all there."""

import re
from collections import Counter

import numpy as np

from misspa_dask._data.tables.grid import Grid, RowBlock
from misspa_dask._data.tables.headings import ASIDE, is_named
from misspa_dask._data.tables.layout import PLAIN, TableLayout, counted
from misspa_dask._data.tables.numbers import matches
from misspa_dask._errors import MisspaError


class Body:
    """Follows one pass over a grid's blocks, in their order."""

    def __init__(self, grid: Grid, layout: TableLayout) -> None:
        self._grid, self._layout = grid, layout
        self._count = self._empty = self._empty_inside = 0
        self._asides: list[int] = []
        self._follows_break = False
        self._end_line: int | None = None
        self._title: int | None = None
        """The first comment that follows some rows and a break."""
        self._last_line = 0
        self._kept = Counter[str]()
        self.note_rows: list[tuple[str, list[str]]] = []
        """Rows of limits and the like, wherever they stand among or beneath the samples."""

    def select(self, rows: RowBlock) -> np.ndarray:
        layout, filled, widths = self._layout, rows.filled(), rows.widths
        width = len(layout.names)
        below = rows.lines > layout.last_line
        taken, is_break = below & (filled > 0) & (rows.lines != layout.summary_line), filled == 0
        if self._end_line is not None:
            self._leave(rows, taken, 0)
        for subject, is_kept in layout.kept_rows:
            indices = np.flatnonzero(taken)
            kept = indices[is_kept(rows, indices)]
            taken[kept], self._kept[subject] = False, self._kept[subject] + len(kept)
        for index in np.flatnonzero(taken & ((filled == 1) | (widths != width))):
            first = rows.row(int(index))[0].as_py()
            if is_named(layout.end_marker, first) or first.lower() == layout.end_marker:
                self._end_line, taken[index] = int(rows.lines[index]), False
                self._leave(rows, taken, int(index))
                break
            follows_break = is_break[index - 1] if index else self._follows_break
            is_prose = layout.form == PLAIN and width > 1 and " " in first
            is_comment = first.startswith(("#", "```")) and (widths[index] != width or is_prose)
            if is_comment or (is_prose and follows_break and filled[index] == 1 and len(first) > 15):
                taken[index], is_break[index] = False, True
                self._asides.append(int(rows.lines[index]))
                if follows_break and self._title is None and (self._count or taken[:index].any()):
                    self._title = self._asides[-1]
            elif widths[index] != width and not self._is_note(first):
                raise self._ragged(int(rows.lines[index]), int(widths[index]))
        self._follows_break = bool(is_break[-1])
        self._take_notes(rows, taken)
        selected = np.flatnonzero(taken)
        empty = below & (filled == 0) & (widths == width)
        if selected.size:
            self._empty_inside = self._empty + int(empty[: selected[-1]].sum())
            self._last_line = int(rows.lines[selected[-1]])
        self._empty += int(empty.sum())
        self._count += len(selected)
        return selected

    def _ragged(self, line: int, cells: int) -> MisspaError:
        width = len(self._layout.names)
        if cells < width and line >= self._grid.length - 1:
            cause = "The file seems to be cut off: copy or export it again"
        elif cells < width:
            cause = "Give that row an empty cell for each gap, and look for a quote left open"
        else:
            cause = "Look for a separator in a cell that has no quotes around it"
        return MisspaError(
            f"{self._grid.at(line)} has {counted(cells, 'cell')}, but the table has {width}. {cause}."
        )

    def _name_columns(self) -> list[int]:
        """Where a row may have a name that says that it is no sample."""
        layout = self._layout
        named = {0, layout.label or 0, layout.corner or 0} if layout.samples_in == "rows" else set()
        return sorted(column for column in named if not layout.data[column])

    def _is_note(self, first: str) -> bool:
        return 0 in self._name_columns() and bool(re.match(ASIDE, first))

    def _take_notes(self, rows: RowBlock, taken: np.ndarray) -> None:
        width = len(self._layout.names)
        for column in self._name_columns():
            indices = np.flatnonzero(taken)
            for index in indices[matches(rows.cells.take(rows.offsets[indices] + column), ASIDE)]:
                cells, taken[index] = rows.row(int(index)).to_pylist(), False
                self.note_rows.append((cells[column], [*cells, *[""] * width][:width]))

    def _leave(self, rows: RowBlock, taken: np.ndarray, start: int) -> None:
        """Take none of the rows that follow the table's end."""
        more = taken & (np.arange(len(taken)) >= start)
        taken[start:] = False
        if more.any() and not self._layout.more_may_follow:
            raise MisspaError(
                f"{self._grid.at(int(rows.lines[more][0]))} follows {self._layout.end_marker}. "
                "Keep one series in a file."
            )

    def finish(self) -> None:
        name, layout = self._grid.name, self._layout
        if layout.end_marker and layout.end_is_due and self._end_line is None:
            raise MisspaError(
                f"{name} ends without the line that closes its table, so it is cut off. Download it again."
            )
        if layout.declared_rows not in (None, self._count):
            raise MisspaError(
                f"{name} declares {layout.declared_rows:,} rows, but has {self._count:,}. "
                "If it is cut off, copy it again; otherwise mend its second line."
            )
        if not self._count:
            raise MisspaError(f"{name} has a header and no rows of values. Check the export that made it.")

    def warnings(self) -> list[str]:
        if self._title is None or self._title > self._last_line:
            return []
        return [
            f"{self._grid.at(self._title)} may be the title of another table, and the rows beneath it are "
            "read "
            "with those above. If they hold something else, save each table in a file of its own."
        ]

    def kept(self) -> list[str]:
        """Describe the rows that the layout's `kept_rows` have taken out."""
        return [f"{counted(count, 'row')} of {subject}" for subject, count in self._kept.items() if count]

    def remarks(self) -> list[str]:
        remarks = [f"Kept and not filled: {rows}." for rows in self.kept()]
        if self._end_line is not None and self._layout.more_may_follow:
            remarks.append(
                f"The table ends at {self._grid.line_word} {self._end_line}. What follows, further tables "
                "too, is kept and not filled."
            )
        if self._empty_inside and self._layout.label is None:
            remarks.append(
                f"{counted(self._empty_inside, 'row')} with no value and no name kept empty. "
                "If such a row is a sample to fill, write NA in one of its cells."
            )
        if self._asides:
            remarks.append(
                f"{counted(len(self._asides), self._grid.line_word)} of comment kept and not filled, "
                f"the first at {self._grid.line_word} {self._asides[0]}."
            )
        return remarks
