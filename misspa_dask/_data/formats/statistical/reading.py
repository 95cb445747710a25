"""A file's columns as they are stored, a few rows at a time, and what it declares of them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from misspa_dask._codebook.spelling import label_of
from misspa_dask._data.declared import Declared
from misspa_dask._data.formats.statistical.programs import library, program_of
from misspa_dask._data.formats.statistical.tags import first_bytes, from_letters, tags_of, with_tags
from misspa_dask._errors import MisspaError

CHUNK_CELLS = 2**23
"""The library finds a chunk of a compressed file by reading all before it, so chunks are large."""
_READERS = {"spss": "read_sav", "stata": "read_dta", "xport": "read_xport", "sas7bdat": "read_sas7bdat"}


class StoredTable:
    """Numbers are doubles, with their tags. Times are numbers too, and all else is text."""

    def __init__(self, path: Path, name: str, form: str, encoding: str | None) -> None:
        self._path, self._name, self._form, self._encoding = path, name, form, encoding
        self.program = program_of(name)
        self.meta = meta = self._read(metadataonly=True)[1]
        self.is_text = {name: kind == "string" for name, kind in meta.readstat_variable_types.items()}
        self._tags: dict[str, set[int]] = {name: set() for name in self.is_text}
        if not self.is_text:
            raise MisspaError(f"{name} has no variables. Check the export that made it.")

    def _read(self, **how: Any) -> Any:
        pyreadstat = library()
        how |= {} if self._form == "xport" else {"user_missing": True}
        try:
            return getattr(pyreadstat, _READERS[self._form])(
                self._path, encoding=self._encoding, disable_datetime_conversion=True, **how
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            is_text = (
                isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error)
            )
            remedy = "If it is cut off, copy it again; if it has another format, end its name accordingly."
            with open(self._path, "rb") as file:
                if file.read(14) == b"**COMPRESSED**":
                    remedy = "PROC CPORT made it, and only SAS reads that. Write it with the XPORT engine."
            remedy = "Name its encoding, as in --encoding windows-1252." if is_text else remedy
            raise MisspaError(
                f"{self._name} cannot be read as a file of {self.program.name}: {error}. {remedy}"
            ) from None

    def chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield at least one, which may be empty."""
        widths, start = self.meta.variable_storage_width, 0
        size = max(
            1, CHUNK_CELLS // sum(8 + widths[name] // 8 if text else 1 for name, text in self.is_text.items())
        )
        while True:
            frame = self._read(row_offset=start, row_limit=size)[0]
            firsts = first_bytes(self._path, self._name, widths) if self._form == "xport" else {}
            chunk = {
                name: frame[name].to_numpy(object if text else None) for name, text in self.is_text.items()
            }
            for name in (name for name, text in self.is_text.items() if not text):
                chunk[name] = numbers = from_letters(chunk[name])
                if firsts:
                    letters = firsts[name][start : start + len(frame)]
                    chunk[name] = numbers = with_tags(numbers, np.where(letters == ord("."), 0, letters))
                self._tags[name].update(np.unique(tags_of(numbers[np.isnan(numbers)])).tolist())
            yield chunk
            if len(frame) < size:
                return
            start += size

    def declared(self, name: str) -> Declared:
        """Its tags are known once the rows have been read."""
        ranges = self.meta.missing_ranges.get(name, ())
        spans = ["..".join(dict.fromkeys(map(label_of, (own["lo"], own["hi"])))) for own in ranges]
        labels = {
            f".{code}" if isinstance(code, str) and not self.is_text[name] else label_of(code): text
            for code, text in self.meta.variable_value_labels.get(name, {}).items()
        }
        tags = [f".{chr(tag)}" for tag in sorted(self._tags[name] - {0})]
        return Declared(self.meta.column_names_to_labels[name] or "", (*spans, *tags), labels)

    def padded_widths(self) -> dict[str, int]:
        """The bytes of each text that is stored with spaces at its end, which then mean nothing."""
        widths = self.meta.variable_storage_width
        if self._form == "spss":  # whose longer texts lie in several variables
            forms = self.meta.original_variable_types.items()
            widths = {
                name: min(int(form[1:]), 255) for name, form in forms if re.fullmatch(r"A\d+", form or "")
            }
        return {} if self._form == "stata" else widths

    def is_code(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Which cells hold one of SPSS's user-missing values."""
        found = np.zeros(len(cells), bool)
        for own in self.meta.missing_ranges.get(name, ()):
            found |= (cells >= own["lo"]) & (cells <= own["hi"])
        return found
