"""How a codebook's entries are spelled in the cells of a table, and read back."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from misspa_dask._errors import MisspaError

TITLE = "column"
FIELDS = (
    "role", "kind", "levels", "scale", "missing", "min_value", "max_value", "lower_limit", "upper_limit",
    "only_if", "formula", "why",
)  # fmt: skip
KEYWORDS = ("and", "or", "not", "in", "True", "False")
NAME = r"[^\W\d][\w.\u0300-\u036f]*"
"""The names that need no backticks."""

_NUMBER = r"[+-]?(?:(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|inf)"
_RUNS_IN_A_SHEET = r"'*\s*[=+\-@]"


def label_of(value: Any) -> str:
    """A level's name, which is the same whether 1 was read as an integer or as a float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def meaning(label: str) -> float | str:
    """The number or truth value behind a label, which formats spell in different ways; or else the label."""
    try:
        number = float(label)
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(label.lower(), label.strip())
    return number if math.isfinite(number) else label.strip()


def span_of(mark: str) -> tuple[float, float] | None:
    """The least and the greatest number that a mark such as `-1` or `97..99` stands for. None for a word."""
    found = re.fullmatch(rf"({_NUMBER})(?:\s*\.\.\s*({_NUMBER}))?", mark.replace("\u2212", "-"))
    return found and (float(found[1]), float(found[2] or found[1]))


def as_number(cell: Any) -> float:
    """A cell that a spreadsheet has saved with either decimal mark."""
    text = str(cell).replace("\u2212", "-").strip()
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise MisspaError(f"{text!r} may have a decimal comma or thousands. Write it with a point, or none")
    if not re.fullmatch(_NUMBER, text := text.replace(",", ".")):
        raise MisspaError(f"{cell!r} is not a number. Write it as 1500 or 0.5")
    if math.isinf(number := float(text)):
        raise MisspaError("it is infinite. Leave the cell empty")
    return number


def as_list(cell: Any) -> list[str]:
    """The parts of `low|high`. Numbers may also be set apart by commas, semicolons or spaces."""
    if not isinstance(cell, str):
        return [label_of(part).strip() for part in (cell if np.iterable(cell) else [cell]) if part == part]
    if re.fullmatch(r"[+-]?\d+,\d+(\s*[;\s]\s*[+-]?\d+(,\d+)?)*|[+-]?\d{1,3}([,\s]\d{3})+", cell):
        raise MisspaError(f"{cell!r} can be read in two ways. Write numbers as 1500 or 0.5, with | between")
    if all(map(span_of, parts := re.split(r"\s*[,;]\s*|\s+", cell.strip("[]() ")))):
        return parts
    parts = re.findall(r"(?s)(?:\\[|\\]|[^|])+", cell)
    return [re.sub(r"\\([|\\])", r"\1", part).strip() for part in parts if part.strip()]


def as_cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        text = "|".join(re.sub(r"([|\\])", r"\\\1", label_of(part)) for part in value)
        # A closing bar keeps a lone entry such as `1,2` whole.
        return text + "|" * (len(value) == 1 and not span_of(text) and bool(re.search(r"\d[,;\s]", text)))
    return "" if value is None or value != value else label_of(value)


def guarded(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run, which `unguarded` takes off again."""
    return f"'{text}" if re.match(_RUNS_IN_A_SHEET, text) and not re.fullmatch(_NUMBER, text) else text


def unguarded(text: str) -> str:
    return text[1:] if re.match(f"'{_RUNS_IN_A_SHEET}", text) else text


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([guarded(as_cell(cell)) for cell in row] for row in rows)
    return text.getvalue()


def snippet(entries: Mapping[str, Mapping[str, Any]]) -> str:
    """A header and lines that can be saved as a codebook, or added to one."""
    titles = [title for title in FIELDS if any(title in entry for entry in entries.values())]
    rows = ([name, *map(entry.get, titles)] for name, entry in entries.items())
    return csv_text([[TITLE, *titles], *rows]).rstrip("\n")


def name_in_formula(name: str) -> str:
    return name if re.fullmatch(NAME, name) and name not in KEYWORDS else f"`{name.replace('`', '``')}`"


def text_in_formula(label: str) -> str:
    """A level as a condition names it: a number as it is, and text in quotes."""
    return (
        label if re.fullmatch(_NUMBER, label) and "inf" not in label else "'" + label.replace("'", "''") + "'"
    )
