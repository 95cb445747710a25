"""A codebook on blocks of a matrix: what the models get to see, and what comes back of their results."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._codebook.book import FILL, KEEP, Marks
from misspa_dask._codebook.evidence import Evidence
from misspa_dask._codebook.rules import FALSE, TRUE, UNKNOWABLE, Cells, Rules, of_rows
from misspa_dask._codebook.settling import Settling
from misspa_dask._kinds.tile import Tile, idle
from misspa_dask._statistics.randomness import uniform

_LOTS = 211


class Treatment(NamedTuple):
    marks: Marks = Marks()
    """In the matrix's own numbers, which for levels are codes."""
    role: str = FILL
    condition: str | None = None


class Request(NamedTuple):
    field: str
    seed: tuple[int, ...] = ()
    """Of a draw."""
    normal: float | None = None
    """The standard errors that an end of an interval stands for: negative for the lower one."""


class Beliefs(NamedTuple):
    """The models' results for some rows, where needed. All but `chances` have the core's columns."""

    fills: Any = None
    errors: Any = None
    chances: Any = None
    own: Any = None
    """The draw, or the end of an interval, that is asked for."""
    other_end: Any = None


def _put(cells: np.ndarray, chosen: np.ndarray, value: Any) -> None:
    """In one column of a block, places are several times quicker than a mask."""
    cells[np.flatnonzero(chosen) if chosen.shape[1] == 1 else chosen] = value


@dataclass(frozen=True)
class Treatments:
    """It travels with every task, so each feature takes only a compressed number of its treatment.

    The core is the few features that the rules know, and then the annotations that they read.
    """

    distinct: Sequence[Treatment]
    packed: bytes
    rules: Rules
    places: Mapping[str, int]
    """Of the core's features in the matrix, in rising order."""
    notes: Sequence[str]
    widths: Mapping[int, int]
    """The number of levels of each feature that has any, in rising order."""
    weighed: Mapping[str, int]
    """The same by name, for those that a rule reads or gives. The `chances` of the beliefs are theirs."""
    evidence: Evidence

    def _among(self, columns: np.ndarray) -> Iterator[tuple[Treatment, Any]]:
        codes = np.frombuffer(zlib.decompress(self.packed), np.uint32)[columns]
        for code in np.unique(codes):
            if self.distinct[code] != Treatment():
                local = np.flatnonzero(codes == code)
                yield self.distinct[code], slice(local[0], local[0] + 1) if local.size == 1 else local

    def known(self, core: np.ndarray, notes: np.ndarray | None) -> tuple[Cells, Cells]:
        """The core's values, and which of its gaps were marks."""
        marked = np.zeros(core.shape, bool, order="F")
        for treatment, local in self._among(np.fromiter(self.places.values(), int)):
            marked[:, local] = treatment.marks.among(core[:, local])
        values = np.array(core.T, np.float64, order="C")
        np.copyto(values, np.nan, where=marked.T | np.isinf(values))
        known = self._by_name(values.T) | dict(zip(self.notes, () if notes is None else notes.T, strict=True))
        return known, self._by_name(marked)

    def _by_name(self, core: np.ndarray) -> Cells:
        return dict(zip(self.places, core.T, strict=True))

    def prepared(self, tile: Tile, core: np.ndarray, notes: np.ndarray | None, deduces: bool) -> np.ndarray:
        """With gaps for the marks, idle cells where none applies, and the formulas that need no fill."""
        known, out = self.known(core, notes)[0], np.array(tile.values)
        cells, truths = self.rules.follow(known)
        for treatment, local in self._among(tile.columns):
            own = out[:, local]
            if treatment.marks.spans:
                _put(own, treatment.marks.among(np.ascontiguousarray(own)), np.nan)
            if treatment.role == KEEP:
                own[:] = idle(out.dtype)
            elif treatment.condition:
                truth = truths[treatment.condition][:, None]
                is_idle = (truth == FALSE) | (truth == UNKNOWABLE) & np.isnan(own)
                for value in self._placeholders(treatment.condition):
                    is_idle |= (truth != TRUE) & (own == value)
                _put(own, is_idle, idle(out.dtype))
            if not isinstance(local, slice):
                out[:, local] = own
        for name in self.rules.formulas if deduces else ():
            if tile.columns[0] <= self.places[name] <= tile.columns[-1]:
                rows = np.flatnonzero(np.isnan(known[name]) & ~np.isnan(cells[name]))
                out[rows, self.places[name] - tile.columns[0]] = cells[name][rows]
        return out

    def _placeholders(self, condition: str) -> set[float]:
        return {
            one
            for name, one in self.evidence.placeholders.items()
            if self.rules.conditions[name] == condition
        }

    def finished(
        self, asked: Request, tile: Tile, core: np.ndarray, notes: Any, result: np.ndarray, *beliefs: Any
    ) -> np.ndarray:
        """The models' `result` for a tile of the input, which has a feature's values for each of its levels
        if probabilities are asked for. A cell that is not filled is as it was."""
        out, (known, marked) = np.array(result), self.known(core, notes)
        # Only rows with a gap in the core that may apply, and that no formula has closed, need settling.
        (cells, truths), is_open = self.rules.follow(known), np.zeros(len(out), bool)
        for name in self.rules.fillable:
            text = self.rules.conditions.get(name)
            is_open |= np.isnan(cells[name]) & (text is None or truths[text] != FALSE)
        rows = np.flatnonzero(is_open)
        settled = (
            self._settled(asked, tile.rows[rows], known, marked, rows, Beliefs(*beliefs), truths)
            if rows.size
            else {}
        )
        codes = np.arange(tile.columns.size) - np.searchsorted(tile.columns, tile.columns)
        for name, values in settled.items():
            if (local := np.flatnonzero(tile.columns == self.places[name])).size:
                out[rows[:, None], local] = values.reshape(rows.size, -1)
        for treatment, local in self._among(tile.columns):
            own, found = (np.ascontiguousarray(one[:, local]) for one in (tile.values, out))
            gaps = ~np.isfinite(own) | treatment.marks.among(own)
            taken = gaps & ~np.isnan(found) & (treatment.role == FILL)
            if treatment.condition:
                taken &= truths[treatment.condition][:, None] == TRUE
            if asked.field not in ("values", "draws"):
                same = own == codes[local] if asked.field == "probabilities" else own if asked.normal else 0
                own = np.where(gaps, np.nan, same)
            out[:, local] = np.where(taken, found, own)
        return out

    def _settled(
        self,
        asked: Request,
        numbers: Any,
        known: Cells,
        marked: Cells,
        rows: Any,
        beliefs: Beliefs,
        truths: Cells,
    ) -> Cells:
        """The asked field of the core's fillable columns in some rows. Their `truths` are settled too."""
        parts: list[Any] = [None if one is None else one[rows].astype(float) for one in beliefs]
        fills, errors, table, own, other = parts
        state = Settling(
            self.rules,
            self.evidence,
            of_rows(known, rows),
            of_rows(marked, rows),
            {} if fills is None else self._by_name(fills.copy()),
            {} if errors is None else self._by_name(errors),
            {} if table is None else self._chances(table),
            self._by_name(own) if asked.seed else None,
            (lambda stream, some: uniform((*asked.seed, _LOTS, stream), numbers[some], np.arange(2)))
            if asked.seed
            else None,
        )
        for text, truth in truths.items():
            truth[rows] = state.truths[text]
        names = self.rules.fillable
        if asked.field in ("values", "draws"):
            return {name: state.cells[name] for name in names}
        if asked.field == "probabilities":
            return {name: state.probabilities(name) for name in names if name in state.chances}
        ends = (
            [errors, errors]
            if asked.normal is None
            else [fills - np.fmin(own, other), np.fmax(own, other) - fills]
        )
        found = state.distances(
            dict(zip(self.places, np.transpose(ends, (2, 0, 1)), strict=True)),
            asked.normal and abs(asked.normal),
        )
        if asked.normal is None:
            return {name: np.where(np.isnan(state.cells[name]), np.nan, found[name][0]) for name in names}
        side = int(asked.normal > 0)
        return {name: state.cells[name] + (2 * side - 1) * found[name][side] for name in names}

    def _chances(self, table: np.ndarray) -> Cells:
        return dict(
            zip(self.weighed, np.split(table, np.cumsum([*self.weighed.values()])[:-1], 1), strict=True)
        )
