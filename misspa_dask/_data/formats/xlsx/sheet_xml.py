"""Changing cells in a workbook's own XML.

Saving through a library would drop charts and the stored values of formulas, and round numbers.
Here the parser only finds where cells lie, and every other byte is copied.
"""

import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO
from xml.parsers import expat
from xml.sax.saxutils import escape

from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter

from misspa_dask._errors import MisspaError

MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 1_048_576, 16_384, 32_767
"""Excel's limits for a sheet and for the text of a cell."""

Content = tuple[str, bool]
"""A cell's new text, and whether that is a word and no number. No text empties the cell."""
Edit = tuple[int, dict[int, Content]]
"""A row's number, and the new content of some of its columns (from 0)."""

_FORMULA = re.compile(rb"<((?:\w+:)?f)\b[^>]*?(?:/>|>.*?</\1>)", re.DOTALL)
_CALCULATION_ORDER = re.compile(rb"<[^<>]*calcChain\.xml[^<>]*/>")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?\bref=["']([^"']+)""")
_CODE = "x[0-9A-Fa-f]{4}_"
_CALCULATION = re.compile(rb"<(?:\w+:)?calcPr\b")
_ON_LOAD = re.compile(rb"""\sfullCalcOnLoad=["'](\w*)["']""")
# The last of the workbook's parts that its schema puts before the settings for calculation.
_BEFORE_CALCULATION = re.compile(
    rb"(?s).*(?:</|<(?=[^>]*/>))(\w+:|)(?:sheets|functionGroups|externalReferences|definedNames)\b[^>]*>"
)
_PIECE = 2**20


@dataclass
class _Cell:
    column: int
    start: int
    attributes: dict[str, str]
    formula: dict[str, str] | None = None
    """The formula's attributes."""
    texts: dict[str, str] = field(default_factory=dict)
    """The texts of the cell's formula and value, by tag."""


@dataclass
class _Row:
    line: int
    prefix: str
    cells: list[_Cell] = field(default_factory=list)
    end: int = 0
    """Where the row's last cell ends."""


class _Walker:
    def __init__(self) -> None:
        self.finished: list[_Row] = []
        self._tags: list[str] = [""]
        self._row = _Row(0, "")
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        prefix, colon, tag = name.rpartition(":")
        parent, row = self._tags[-1], self._row
        self._tags.append(tag)
        if (parent, tag) == ("sheetData", "row"):
            self._row = _Row(int(float(attributes.get("r", row.line + 1))), prefix + colon)
        elif (parent, tag) == ("row", "c"):
            letters = attributes.get("r", "").rstrip("0123456789")
            following = row.cells[-1].column + 1 if row.cells else 0
            column = column_index_from_string(letters) - 1 if letters else following
            row.cells.append(_Cell(column, self.parser.CurrentByteIndex, attributes))
        elif (parent, tag) == ("c", "f"):
            row.cells[-1].formula = attributes
        elif parent == "row":
            row.end = row.end or self.parser.CurrentByteIndex

    def _end(self, name: str) -> None:
        if (self._tags.pop(), self._tags[-1]) == ("row", "sheetData"):
            self._row.end = self._row.end or self.parser.CurrentByteIndex
            self.finished.append(self._row)

    def _text(self, text: str) -> None:
        if self._tags[-2:-1] == ["c"] and self._row.cells[-1].formula is not None:
            texts = self._row.cells[-1].texts
            texts[self._tags[-1]] = texts.get(self._tags[-1], "") + text


def _walk(content: bytes) -> Iterator[_Row]:
    walker = _Walker()
    for start in range(0, len(content), _PIECE):
        walker.parser.Parse(content[start : start + _PIECE], start + _PIECE >= len(content))
        yield from walker.finished
        walker.finished = []


def uncomputed(content: bytes, is_stale: bool) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each formula that has no stored value.

    In a workbook that `is_stale`, 0 is none: XlsxWriter and its like store that for want of a value.
    """
    for row in _walk(content) if _FORMULA.search(content) else ():
        for cell in row.cells:
            value, kind = cell.texts.get("v", ""), cell.attributes.get("t", "n")
            if cell.formula is not None and kind != "str" and (not value or (is_stale and value == "0")):
                yield row.line, cell.column


def merged(content: bytes) -> list[str]:
    """The ranges of merged cells, such as `B2:C2`."""
    return [match[1].decode() for match in _MERGED.finditer(content)] if b"mergeCell" in content else []


def escaped(text: str) -> str:
    """A cell's text in which nothing reads as the code of a character, as `_x0041_` would."""
    return re.sub(rf"_(?={_CODE})", "_x005F_", text)


def unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    units = re.sub(f"_{_CODE}", lambda code: chr(int(code[0][2:6], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def copy_workbook(source: Path, target: Path, edits: Mapping[str, Iterator[Edit]], main_part: str) -> None:
    """Copy a workbook, with edits in the order of their rows for some of its sheets' parts.

    If it has formulas, it asks to be calculated when it is opened, since they may refer to edited cells.
    """
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for part in old.infolist():
            # Excel rebuilds its list of formula cells, but calls a file damaged if the list is wrong.
            if part.filename.endswith("calcChain.xml"):
                continue
            entry = zipfile.ZipInfo(part.filename, part.date_time)
            entry.compress_type, entry.file_size = zipfile.ZIP_DEFLATED, 3 * part.file_size
            with old.open(part) as content, new.open(entry, "w") as file:
                if part.filename in edits:
                    _edit_sheet(content.read(), edits[part.filename], file)
                elif part.filename == main_part and _has_formulas(old):
                    file.write(_marked_for_calculation(content.read()))
                elif part.filename.endswith(("[Content_Types].xml", "workbook.xml.rels")):
                    file.write(_CALCULATION_ORDER.sub(b"", content.read()))
                else:
                    shutil.copyfileobj(content, file)


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if name.endswith(".xml") and "sheet" in name.lower())
    return any(_FORMULA.search(archive.read(name)) for name in sheets)


def asks_for_calculation(workbook: bytes) -> bool:
    flag = _ON_LOAD.search(workbook)
    return flag is not None and flag[1] in (b"1", b"true")


def _marked_for_calculation(workbook: bytes) -> bytes:
    if asks_for_calculation(workbook):
        return workbook
    if _CALCULATION.search(workbook):
        return _CALCULATION.sub(rb'\g<0> fullCalcOnLoad="1"', _ON_LOAD.sub(b"", workbook))
    return _BEFORE_CALCULATION.sub(rb'\g<0><\1calcPr fullCalcOnLoad="1"/>', workbook, count=1)


def _edit_sheet(content: bytes, edits: Iterator[Edit], file: IO[bytes]) -> None:
    if b"\0" in content[:4]:
        raise MisspaError("The sheet is not stored as UTF-8. Open it in a spreadsheet and save it.")
    copied, edit = 0, next(edits, None)
    orphaned: dict[str, Translator] = {}
    for row in _walk(content):
        contents: dict[int, Content] = {}
        if edit is not None and edit[0] == row.line:
            contents, edit = edit[1], next(edits, None)
        if not row.cells or not (contents or orphaned):
            continue
        ends = [*(cell.start for cell in row.cells[1:]), row.end]
        cells = {column: _new_cell(row, column, text, None) for column, text in contents.items()}
        for cell, end in zip(row.cells, ends, strict=True):
            place = f"{get_column_letter(cell.column + 1)}{row.line}"
            shared = (cell.formula or {}).get("si")
            if cell.column in contents:
                cells[cell.column] = _new_cell(
                    row, cell.column, contents[cell.column], cell.attributes.get("s")
                )
                if shared is not None and cell.texts.get("f"):
                    orphaned[shared] = Translator(f"={cell.texts['f']}", place)
                continue
            cells[cell.column] = own = content[cell.start : end]
            if shared in orphaned and (old := _FORMULA.search(own)):
                # The cell that held a formula for its neighbours is now a number, so each gets its own.
                formula = (
                    f"<{row.prefix}f>{escape(orphaned[shared].translate_formula(place)[1:])}</{row.prefix}f>"
                )
                cells[cell.column] = own[: old.start()] + formula.encode() + own[old.end() :]
        file.write(content[copied : row.cells[0].start] + b"".join(cells[column] for column in sorted(cells)))
        copied = row.end
    if edit is not None:
        raise MisspaError(
            "The rows of the sheet are stored out of order. Open it in a spreadsheet and save it."
        )
    file.write(content[copied:])


def _new_cell(row: _Row, column: int, content: Content, style: str | None) -> bytes:
    (text, is_word), prefix = content, row.prefix
    kind, value = "", f"<{prefix}v>{text}</{prefix}v>" if text else ""
    if is_word and text in ("FALSE", "TRUE"):
        kind, value = ' t="b"', f"<{prefix}v>{int(text == 'TRUE')}</{prefix}v>"
    elif is_word:
        words = re.sub(r"[\x00-\x08\x0b-\x1f]", lambda code: f"_x{ord(code[0]):04X}_", escape(escaped(text)))
        kind, value = ' t="inlineStr"', f"<{prefix}is><{prefix}t>{words}</{prefix}t></{prefix}is>"
    styled = f' s="{int(style)}"' if style else ""
    place = f"{get_column_letter(column + 1)}{row.line}"
    return f'<{prefix}c r="{place}"{styled}{kind}>{value}</{prefix}c>'.encode()
