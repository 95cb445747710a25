"""Text cut into cells at a separator, in such a way that it can be put together byte for byte."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.formats.text.text_file import MAX_LINE, TextFile
from misspa_dask._data.tables.grid import TEXT, Grid, RowBlock, flags
from misspa_dask._data.tables.numbers import WORD, kinds
from misspa_dask._errors import MisspaError

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
BLOCK_CHARACTERS = 4 * 2**20
_LINES_IN_A_CELL = 1000
_SNIFFED_LINES = 200
_PREAMBLES = ("!Series_", "!Checksum", "^HEADER", "#METABOLOMICS WORKBENCH", "MTD\t", "COM\t")
"""How files begin in which the prose above a table of tabs may be longer than the sample."""
_SPACE_RUNS = re.compile(r'("[^"]*")|( ) +')


@dataclass(frozen=True)
class Written:
    """The rows of a block as they stand in the file."""

    cells: pa.Array
    offsets: np.ndarray
    endings: pa.Array


class TextGrid(Grid):
    separator: str

    def __init__(self, file: TextFile, separator: str | None = None) -> None:
        self.file, self.name, self.length = file, file.name, file.line_count
        with file.open() as text:
            sample = _sample(text)
        declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0]) if sample else None
        self.separator = separator or (declared[1] if declared else _sniff(sample))
        self.is_aligned = self.separator == " " and _is_aligned(sample)

    def blocks(self) -> Iterator[RowBlock]:
        return (rows for rows, _ in self.blocks_as_written())

    def blocks_as_written(self) -> Iterator[tuple[RowBlock, Written]]:
        first = 1
        with self.file.open() as text:
            while lines := text.readlines(BLOCK_CHARACTERS):
                if self.is_aligned:
                    lines = [_squeeze(line) for line in lines]
                written, starts = _split(lines, self.separator), np.arange(len(lines))
                is_bare = _is_bare(lines, self.separator)
                cells, is_whole = (written.cells, True) if is_bare else _unquote(written.cells)
                if not is_whole:
                    written, starts = self._split_quoted(lines, text, first)
                    cells, _ = _unquote(written.cells)
                yield RowBlock(cells, written.offsets, starts + first), written
                first += len(lines)

    def _split_quoted(self, lines: list[str], text: IO[str], first: int) -> tuple[Written, np.ndarray]:
        """Split lines whose cells hold separators or line breaks. `lines` grows to the end of a row."""
        cells: list[str] = []
        offsets, endings, starts = [0], [], []
        start = 0
        while start < len(lines):
            values, stop = _record(lines, start, text, self.separator)
            record = "".join(lines[start:stop])
            body = record.rstrip("\r\n")
            pieces = body.split(self.separator)
            if values is None and body == record and pieces[-1].lstrip().startswith('"'):
                raise MisspaError(
                    f"{self.at(first + start)}: the file ends inside a quoted cell, so it is cut off. "
                    "Copy or export it again."
                )
            cells.extend(pieces if values is None else _regroup(pieces, values, self.separator))
            offsets.append(len(cells))
            endings.append(record[len(body) :])
            starts.append(start)
            start = stop
        return Written(pa.array(cells, TEXT), np.array(offsets), pa.array(endings, TEXT)), np.array(starts)


def join(written: Written, separator: str) -> str:
    rows = pa.LargeListArray.from_arrays(written.offsets, written.cells)
    lines = pc.binary_join(rows, pa.scalar(separator, TEXT))
    return "".join(pc.binary_join_element_wise(lines, written.endings, pa.scalar("", TEXT)).to_pylist())


def quote(cells: pa.Array, separator: str, also: np.ndarray | bool = False) -> pa.Array:
    """Put in quotes the cells that would otherwise be split, and `also` some others."""
    needed = flags(pc.match_substring_regex(cells, f'["\r\n\\x{{{ord(separator):x}}}]')) | also
    if not needed.any():
        return cells
    mark, nothing = pa.scalar('"', TEXT), pa.scalar("", TEXT)
    quoted = pc.binary_join_element_wise(mark, pc.replace_substring(cells, '"', '""'), mark, nothing)
    return pc.if_else(needed, quoted, cells)


def _split(lines: list[str], separator: str) -> Written:
    bodies = [line.rstrip("\r\n") for line in lines]
    endings = [line[len(body) :] for line, body in zip(lines, bodies, strict=True)]
    rows = pc.split_pattern(pa.array(bodies, TEXT), separator)
    return Written(rows.flatten(), rows.offsets.to_numpy().astype(np.int64), pa.array(endings, TEXT))


def _is_bare(lines: list[str], separator: str) -> bool:
    """Whether no cell can have quotes or padding, which is far quicker to see than to remove them."""
    text = "".join(lines)
    return text.isascii() and not any(mark in text for mark in ' \t"' if mark != separator)


def _unquote(written: pa.Array) -> tuple[pa.Array, bool]:
    """Return the cells' texts, and whether every quote that opens a cell also closes it."""
    cells = pc.utf8_trim_whitespace(written)
    opened = pc.starts_with(cells, '"')
    if not opened.true_count:
        return cells, True
    quoted = cells.filter(opened)
    closed = pc.match_substring_regex(quoted, r'^"([^"]|"")*"$')
    inner = pc.utf8_trim_whitespace(pc.replace_substring(pc.utf8_slice_codeunits(quoted, 1, -1), '""', '"'))
    return pc.replace_with_mask(cells, opened, pc.if_else(closed, inner, quoted)), not closed.false_count


def _record(lines: list[str], start: int, text: IO[str], separator: str) -> tuple[list[str] | None, int]:
    """Parse the row that begins at a line. With a stray quote it is that line, and has no values."""

    def following() -> Iterator[str]:
        for index in range(start, start + _LINES_IN_A_CELL):
            if index == len(lines):
                lines.extend(islice(text, 1))
            yield from lines[index : index + 1]

    reader = _reader(following(), separator, strict=True)
    try:
        return next(reader), start + reader.line_num
    except csv.Error:
        # Padding after a closing quote is no fault; a quote left open would swallow the rest.
        if lines[start].count('"') % 2:
            return None, start + 1
        return next(_reader(iter(lines[start : start + 1]), separator)), start + 1


def _reader(lines: Iterator[str], separator: str, strict: bool = False) -> Any:
    if csv.field_size_limit() < MAX_LINE:
        csv.field_size_limit(MAX_LINE)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _regroup(pieces: list[str], values: list[str], separator: str) -> list[str]:
    """Join the pieces of a row into its cells as they were written: a value keeps its separators."""
    if len(pieces) <= max(len(values), 1):
        return pieces
    rest = iter(pieces)
    return [
        separator.join(islice(rest, value.count(separator) + 1)) if separator in value else next(rest)
        for value in values
    ]


def _sample(text: IO[str]) -> list[str]:
    lines: list[str] = []
    size = 0
    for line in text:
        if line.strip():
            lines.append(line)
            size += len(line)
        if len(lines) >= _SNIFFED_LINES or (size > 2**17 and len(lines) >= 8):
            break
    return lines


def _sniff(lines: list[str]) -> str:
    """Choose the separator that cuts the lines evenly, and leaves the most text as whole numbers."""
    if lines and lines[0].lstrip('"').startswith(_PREAMBLES) and any("\t" in line for line in lines[:3]):
        return "\t"
    scores = {separator: _score(lines, separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if best == " ":
        # In `a,note 1,5` a space leaves a number too, but it does not cut the header.
        evener = [own for own, (numeric, share) in scores.items() if numeric and share > scores[best][1]]
        best = max(evener, key=scores.__getitem__, default=best)
    return best if scores[best] > (0, 0) else ","


def _score(lines: list[str], separator: str) -> tuple[float, float]:
    if not any(separator in line for line in lines):
        return 0, 0
    if separator == " ":
        lines = [_squeeze(line) for line in lines]
    rows = [row for line in lines for row in _reader(iter([line]), separator)]
    counts = Counter(len(row) for row in rows if len(row) > 1)
    if not counts:
        return 0, 0
    width = max(counts, key=lambda width: counts[width] * width)
    share = counts[width] / len(rows)
    cells = [cell.strip() for row in rows if len(row) == width for cell in row[:2000]]
    sizes = np.fromiter(map(len, cells), np.int64) + 1
    numeric = sizes[kinds(pa.array(cells, TEXT)) != WORD].sum() * width / min(width, 2000)
    # Names with spaces in them, and lone decimal commas, cut a few lines of a table that has one column.
    return (numeric * share, share) if share > 0.5 or width > 2 else (0, 0)


def _squeeze(line: str) -> str:
    body = line.rstrip("\r\n")
    return _SPACE_RUNS.sub(r"\1\2", body.strip(" ")) + line[len(body) :]


def _is_aligned(lines: list[str]) -> bool:
    """Whether runs of spaces line the columns up, rather than enclose empty cells."""

    def evenness(texts: list[str]) -> int:
        widths = Counter(len(row) for row in _reader(iter(texts), " "))
        return max(widths.values(), default=0)

    squeezed = [_squeeze(line) for line in lines]
    return squeezed != lines and evenness(squeezed) >= evenness(lines)
