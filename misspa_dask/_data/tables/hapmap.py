"""HapMap's genotype calls, read as the copies of one of each variant's two alleles, and written as calls."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.tables.grid import TEXT, RowBlock
from misspa_dask._data.tables.numbers import spelled_as_gap

CHROMOSOME, FIRST_SAMPLE = 2, 11
_ALLELES = "ACGT+-"
_IUPAC = {"AG": "R", "CT": "Y", "CG": "S", "AT": "W", "GT": "K", "AC": "M", "+-": "0"}
_PAIRS = [a + b for a, b in product(_ALLELES, repeat=2)]
_LETTERS = [a if a == b else _IUPAC.get("".join(sorted(a + b)), "0") for a, b in product(_ALLELES, repeat=2)]
_MEANINGS = {pair: pair for pair in _PAIRS} | {a: a + a for a in _ALLELES} | {v: k for k, v in _IUPAC.items()}
_COPIES = np.array([[pair.count(a) for a in _ALLELES] for pair in (*_MEANINGS.values(), "")], np.int8)
"""The copies of each allele in each spelling of a call, and last in a cell that is no call."""


class HapMapCalls:
    """A variant has the alleles of its calls, and those of the column `alleles` unless they contradict it."""

    def __init__(self, first_calls: pa.Array, missing_values: Sequence[str]) -> None:
        self._gaps = ("NN", "N", *missing_values)
        is_short = pc.max(pc.utf8_length(first_calls)).as_py() == 1
        self._written = pa.array(_LETTERS if is_short else _PAIRS, TEXT)

    def _spellings(self, cells: pa.Array) -> np.ndarray:
        found = pc.index_in(pc.ascii_upper(cells), pa.array(_MEANINGS, TEXT)).fill_null(-1).to_numpy()
        return np.where(spelled_as_gap(cells, self._gaps), -1, found)

    def _alleles(self, rows: RowBlock) -> np.ndarray:
        """Rows by alleles: whether the variant has it."""
        is_call = np.arange(len(rows.cells)) - np.repeat(rows.offsets[:-1], rows.widths) >= FIRST_SAMPLE
        copies = _COPIES[np.where(is_call, self._spellings(rows.cells), -1)]
        seen = np.maximum.reduceat(copies, rows.offsets[:-1]) > 0
        stated = pc.replace_substring(rows.cells.take(rows.offsets[:-1] + (rows.widths > 1)), "/", "")
        both = seen | (_COPIES[self._spellings(stated)] > 0)
        return np.where(both.sum(axis=1, keepdims=True) <= 2, both, seen)

    def _ends(self, rows: RowBlock, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last allele of each cell's row. They are the same if it has only one."""
        seen, row = self._alleles(rows), np.searchsorted(rows.offsets, places, "right") - 1
        return seen.argmax(axis=1)[row], len(_ALLELES) - 1 - seen[:, ::-1].argmax(axis=1)[row]

    def are_unfit(self, rows: RowBlock, indices: np.ndarray) -> np.ndarray:
        """Whether each of some rows has more than two alleles, or none."""
        counts = self._alleles(rows)[indices].sum(axis=1)
        return (counts > 2) | (counts == 0)

    def read(self, rows: RowBlock, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the dosages, with NaN for the gaps, and the positions of the cells that are neither."""
        cells = rows.cells.take(places)
        found = self._spellings(cells)
        dosages = np.where(found < 0, np.nan, 2 - _COPIES[found, self._ends(rows, places)[0]])
        return dosages, np.flatnonzero((found < 0) & ~spelled_as_gap(cells, self._gaps))

    def spell(self, rows: RowBlock, places: np.ndarray, dosages: np.ndarray) -> pa.Array:
        first, last = self._ends(rows, places)
        pairs = np.where(dosages > 1.5, last, first) * len(_ALLELES) + np.where(dosages > 0.5, last, first)
        return self._written.take(pairs)
