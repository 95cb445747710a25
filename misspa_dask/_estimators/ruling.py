"""A matrix under its codebook, whatever holds it. This wraps groups, windows and models alike."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.base import tokenize

from misspa_dask._codebook.book import FILL, KEEP, Codebook, Marks, unknown_column
from misspa_dask._codebook.evidence import Evidence
from misspa_dask._codebook.language import Texts
from misspa_dask._codebook.rules import TRUE, Rules, names_in
from misspa_dask._codebook.settling import deciding
from misspa_dask._codebook.spelling import label_of, meaning
from misspa_dask._codebook.treating import Request, Treatment, Treatments
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.numbers import GAP_SPELLINGS
from misspa_dask._detection.limits import Limits, MarkedCells
from misspa_dask._em.rows import sample_spans
from misspa_dask._errors import MisspaError
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._kinds.description import Description, Levels
from misspa_dask._kinds.tile import Tile, is_idle
from misspa_dask._warning import warn
from misspa_dask._wording import listed, shown

Work = Callable[..., np.ndarray]

_SAMPLED_ROWS, _RUNS, _STRETCH = 2**15, 8, 256
_BATCH_CELLS, _FEWEST_BATCH_ROWS = 2**19, 256
_WITNESSES = 32
"""So many of the columns under one condition are asked whether it held. A pattern may cover a million."""


def annotations(matrix: LabelledMatrix) -> dict[str, Callable[[], Any]]:
    """What stands beside the features with a value for each sample, by name. Some take time to get."""
    found = {name: partial(matrix.sample_notes.__getitem__, name) for name in matrix.sample_notes}
    label = Arrangement.of(matrix).label
    is_titled = label and matrix.samples is not None and Arrangement.of(matrix).samples_in == "rows"
    return {str(label): lambda: matrix.samples, **found} if is_titled else dict(found)


class Ruled:
    """`seen` gives what the models get, and `result` turns theirs into the user's."""

    def __init__(
        self,
        matrix: LabelledMatrix,
        book: Codebook,
        names: Sequence[str],
        fitted: Mapping[str, Levels] = {},
        evidence: Evidence | None = None,
    ) -> None:
        self._raw, self._book, self._names = matrix, book, names
        self._treatments: Treatments | None = None
        if not book.fields & {"missing", "role", "only_if", "formula"}:
            return
        self._levels, each = dict(sorted((matrix.levels or {}).items())), np.zeros((3, len(names)), int)
        choices: list[list[Any]] = [[None], [None], [None]]
        for own, values, title in zip(each, choices, ("missing", "role", "only_if"), strict=True):
            for value, chosen in book.by_value(names, title).items():
                own[chosen] = len(values)
                values.append(value)
        for j, levels in self._levels.items():
            is_marked = list(map(book.marks(names[j]).__contains__, levels.labels))
            each[0, j] = len(choices[0]) * any(is_marked)
            choices[0].append(tuple(map(str, np.flatnonzero(is_marked))))
            # Readers put the marks last. The levels of a fit keep their codes.
            count = max(
                len(fitted.get(names[j], Levels(())).labels),
                max((k + 1 for k, one in enumerate(is_marked) if not one), default=0),
            )
            self._levels[j] = replace(levels, labels=levels.labels[:count])
        codes, keys = pd.factorize(np.ravel_multi_index(tuple(each), list(map(len, choices))))
        parts = zip(*np.unravel_index(keys, list(map(len, choices))), strict=True)
        distinct = [
            Treatment(Marks(choices[0][m] or ()), choices[1][r] or FILL, choices[2][c]) for m, r, c in parts
        ]
        if set(distinct) == {Treatment()} and "formula" not in book.fields:
            return
        rules, places, notes = self._rules(choices[2][1:], each[2])
        widths = {j: len(fitted.get(names[j], own).labels) for j, own in self._levels.items()}
        has_formula = book.have(names, "formula")
        weighed = {
            name: widths[j]
            for name, j in places.items()
            if j in widths and (name in book.read or has_formula[j])
        }
        packed = zlib.compress(codes.astype(np.uint32).tobytes(), 1)
        self._treatments = Treatments(
            distinct, packed, rules, places, list(notes), widths, weighed, evidence or Evidence()
        )
        self._notes = np.column_stack(list(notes.values())) if notes else None
        self._core = np.fromiter(places.values(), int)

    def seen(self, deduces: bool = True) -> LabelledMatrix:
        """What the models get. It `deduces` the gaps of a formula whose columns are observed."""
        if self._treatments is None:
            return self._raw
        matrix, work = self._raw, partial(self._treatments.prepared, deduces=deduces)
        if isinstance(matrix.values, Source) and self._notes is None:
            token = tokenize(
                matrix.values, self._book.entries, self._treatments.evidence.placeholders, deduces
            )
            values: Matrix = _Prepared(matrix.values, work, self._core, token)
        else:
            values = self._by_block(work, _lazy(matrix.values))
        return replace(matrix, values=values, levels=matrix.levels and self._levels)

    def _rules(
        self, conditions: list[str], governed: np.ndarray
    ) -> tuple[Rules, dict[str, int], dict[str, np.ndarray]]:
        book, names, beside = self._book, self._names, annotations(self._raw)
        formulas = {int(j): text for text, own in book.by_value(names, "formula").items() for j in own}
        formulas = {j: text for j, text in formulas.items() if book.says(names[j], "role") != KEEP}
        wanted, place_of = names_in([*conditions, *formulas.values()]), dict[str, list[int]]()
        core = {*formulas}.union(
            *(np.flatnonzero(governed == k + 1)[:_WITNESSES] for k in range(len(conditions)))
        )
        sought = {*wanted, *(names[j].strip() for j in core)}
        for j, name in enumerate(names):
            if name.strip() in sought:
                place_of.setdefault(name.strip(), []).append(j)
        if repeated := [name for name, own in place_of.items() if len(own) > 1]:
            raise MisspaError(
                f"The codebook's rules concern {listed(repeated)}, which several columns are named."
            )
        places, levels, notes = {name: own[0] for name, own in place_of.items()}, dict[str, Levels](), {}
        for name in wanted:
            if name not in places:
                if name not in (stripped := {one.strip(): get for one, get in beside.items()}):
                    raise unknown_column("A condition or formula of the codebook", name, [*names, *beside])
                notes[name], own = _annotation(
                    stripped[name](), book.marks(name), book.says(name, "levels") or ()
                )
                levels |= {name: own} if own else {}
        levels |= {name: self._levels[j] for name, j in places.items() if j in self._levels}
        aliases = {
            name: {v: k for k, v in one.value_labels.items()} for name, one in self._raw.declared.items()
        }
        texts = {
            name: Texts(np.empty(0), own.labels, own.ordered, aliases.get(name, {}))
            for name, own in levels.items()
        }
        stated = {name: conditions[governed[j] - 1] for name, j in places.items() if governed[j]}
        computed = {name: formulas[j] for name, j in places.items() if j in formulas}
        fillable = frozenset(name for name in places if book.says(name, "role") in (None, FILL))
        return Rules(stated, computed, fillable, texts), places, notes

    def learn(self, stated: Description) -> Evidence | None:
        """Check the rules and the marks against the data of a fit, and warn of what it contradicts."""
        if (own := self._treatments) is None:
            return None
        spans, values = sample_spans(self._raw.values.shape[0], _SAMPLED_ROWS, _RUNS), self._raw.values
        core = np.vstack([_read(values, slice(span.start, span.stop), self._core) for span in spans])
        known, marked = own.known(core, None if self._notes is None else self._notes[np.concatenate(spans)])
        numbers = {name: j for name, j in own.places.items() if j not in self._levels}
        bounds = {name: np.array([stated.min_value[j], stated.max_value[j]]) for name, j in numbers.items()}
        evidence = Evidence.of(own.rules, known, marked, bounds)
        self._treatments = replace(own, evidence=evidence)
        if broken := [name for name in own.rules.formulas if name not in evidence.slack]:
            warn(
                f"The observed values of {listed(broken)} do not follow the codebook's formula. Their gaps "
                "still do, so check the formula and the units of its columns."
            )
        if never := [text for text, truth in own.rules.follow(known).truths.items() if TRUE not in truth]:
            warn(
                f"The codebook's condition {listed(never)} holds in none of the {len(core):,} rows looked "
                "at, so nothing under it is filled there. Check the values that it compares."
            )
        return evidence

    def with_limits(self, limits: Callable[[], Limits]) -> LabelledMatrix:
        """What is `seen`, with the true gaps marked if idle cells would else seem to lie beyond a limit."""
        matrix, stated = self.seen(), self._raw.limits or Limits()
        if "only_if" not in self._book.fields or stated.cells.rows.size:
            return matrix
        lower, upper = (np.isfinite(side) for side in (limits().lower, limits().upper))  # type: ignore[arg-type]
        if not ((lower | upper) & self._book.have(self._names, "only_if")).any():
            return matrix
        if (lower & upper).any():
            name = self._names[int(np.argmax(lower & upper))]
            raise MisspaError(
                f"{shown(name)} has two limits, beside a column that has a "
                "limit and a condition. Leave out the limit that explains the fewer gaps."
            )
        limited = np.flatnonzero(lower | upper)
        rows, places = np.nonzero(np.asarray(true_gaps(_lazy(matrix.values)[:, limited])))
        cells = MarkedCells(rows, limited[places], np.full(rows.size, np.nan), upper[limited[places]])
        return replace(matrix, limits=replace(stated, cells=cells))

    def result(self, asked: Request, compute: Callable[[str], Cells]) -> Cells:
        """`compute` gives a field of the models' results for what is `seen`."""
        if self._treatments is None:
            return compute(asked.field)
        own, name, compute = self._treatments, asked.field, cache(compute)
        if name == "mask":
            filled = self.result(Request("values"), compute)
            return self._by_block(_changed, filled, filled).astype(bool)
        rules, result, columns = own.rules, compute(name), None
        decide, is_value = deciding(rules, own.evidence), name in ("values", "draws")
        fills = compute("values")[:, self._core] if rules.fillable and (decide or name != "draws") else None
        needs_errors = {*decide} - {*rules.levels} or (rules.fillable and name == "standard_error")
        errors = compute("standard_error")[:, self._core] if needs_errors else None
        chances = (
            compute("chances") if own.weighed.keys() & {*(decide if is_value else rules.fillable)} else None
        )
        other_end = None
        if asked.normal and rules.fillable:
            other_end = compute("lower" if asked.normal > 0 else "upper")[:, self._core]
        if name == "probabilities":
            columns, result = np.repeat([*own.widths], [*own.widths.values()]), _whole_rows(result)

        def finished(asked: Request, result: Cells) -> Cells:
            drawn = result[:, self._core] if (asked.seed or asked.normal) and rules.fillable else None
            parts = fills, errors, chances, drawn, other_end
            beliefs = (None if one is None else _whole_rows(one) for one in parts)
            return self._by_block(partial(own.finished, asked), result, result, *beliefs, columns=columns)

        if name != "draws":
            return finished(asked._replace(seed=()), result)
        return np.stack(
            [finished(asked._replace(seed=(*asked.seed, k)), one) for k, one in enumerate(result)]
        )

    def _by_block(
        self, work: Work, like: Cells, *more: Cells | None, columns: np.ndarray | None = None
    ) -> Cells:
        """Call `work` with each tile of the input, its rows' core and notes, and their part of `more`.

        The tiles lie as `like` does, and `columns` has the feature of each of its columns.
        """
        raw, sides = self._raw.values, (self._notes, *more)
        if isinstance(like, np.ndarray):
            out, step = np.empty(like.shape, like.dtype), max(_BATCH_CELLS // like[0].size, 1)
            for rows in (slice(start, min(start + step, len(out))) for start in range(0, len(out), step)):
                parts = (None if one is None else one[rows] for one in sides)
                out[rows] = _on_tile(
                    work, self._core, columns, (rows, slice(0, out[0].size)), raw, None, *parts
                )
            return out
        core = None
        if isinstance(raw, da.Array):  # A source is read within each task, so that no block of it waits.
            core = _whole_rows(raw[:, self._core]) if self._core.size else None
            raw = (raw if columns is None else raw[:, columns]).rechunk(like.chunks)
        parts = (
            None if one is None else da.asarray(one, chunks=(like.chunks[0], -1)).rechunk({0: like.chunks[0]})
            for one in (core, *sides)
        )
        call = partial(_on_block, work, self._core, columns)
        return da.map_blocks(call, raw, *parts, chunks=like.chunks, meta=np.empty((0, 0), like.dtype))


def true_gaps(values: Cells) -> Cells:
    if isinstance(values, da.Array):
        return da.map_blocks(true_gaps, values, dtype=bool)
    return ~np.isfinite(values) & ~is_idle(values)


def _lazy(values: Matrix) -> Cells:
    return as_dask(values) if isinstance(values, Source) else values


def _whole_rows(cells: Cells) -> Cells:
    return cells.rechunk({1: -1}) if isinstance(cells, da.Array) else cells


def _read(values: Matrix, rows: slice, columns: np.ndarray) -> np.ndarray:
    """Some columns, which ascend. Of a source, no long stretch between them is read."""
    if not columns.size:
        return np.empty((rows.stop - rows.start, 0))
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > _STRETCH) + 1)
    parts = []
    for run in runs:
        span = slice(int(run[0]), int(run[-1]) + 1)
        part = values.read(rows, span) if isinstance(values, Source) else np.asarray(values[rows, span])
        parts.append(part if (np.diff(run) == 1).all() else part[:, run - run[0]])
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _on_tile(
    work: Work, places: np.ndarray, columns: Any, region: Sequence[slice], raw: Any, core: Any, *more: Any
) -> np.ndarray:
    """Without a `core`, `raw` is the whole matrix."""
    rows, numbers = (np.arange(side.start, side.stop) for side in region)
    numbers = numbers if columns is None else columns
    tile = Tile(raw if core is not None else _read(raw, region[0], numbers), rows, numbers)
    # What has just been read is nobody else's, so the result can take its place.
    is_spare = core is None and tile.values.flags.owndata and tile.values.flags.writeable
    if core is None and not np.isin(places, numbers).all():
        core = _read(raw, region[0], places)
    out, step = None, max(_BATCH_CELLS // max(numbers.size, 1), _FEWEST_BATCH_ROWS)
    for span in (slice(start, start + step) for start in range(0, max(rows.size, 1), step)):
        batch = tile.of_rows(span)
        own = batch.values.T[np.searchsorted(numbers, places)].T if core is None else core[span]
        done = work(batch, own, *(None if one is None else one[span] for one in more))
        if rows.size <= step:
            return done
        if out is None:
            fits = is_spare and done.dtype == tile.values.dtype
            out = tile.values if fits else np.empty(tile.values.shape, done.dtype)
        out[span] = done
    assert out is not None
    return out


def _on_block(
    work: Work, places: np.ndarray, columns: Any, raw: Any, core: Any, *more: Any, block_info: Any = None
) -> np.ndarray:
    region = [slice(*side) for side in block_info[None]["array-location"]]
    core = raw[:, :0] if core is None and isinstance(raw, np.ndarray) else core
    return _on_tile(work, places, columns, region, raw, core, *more)


def _changed(tile: Tile, _core: Any, _notes: Any, filled: np.ndarray) -> np.ndarray:
    return (~np.isnan(filled) & (filled != tile.values)).astype(filled.dtype)


class _Prepared(Source):
    def __init__(self, source: Source, work: Work, core: np.ndarray, token: str) -> None:
        self.source, self.work, self.core, self.token = source, work, core, token
        self.shape, self.dtype, self.chunks = source.shape, source.dtype, source.chunks

    def __dask_tokenize__(self) -> str:
        """So that a job's outputs share their tasks."""
        return self.token

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        region = [
            slice(*side.indices(size)[:2]) for side, size in zip((rows, columns), self.shape, strict=True)
        ]
        return _on_tile(self.work, self.core, None, region, self.source, None, None)


def _annotation(cells: Any, marks: Marks, order: Sequence[str]) -> tuple[np.ndarray, Levels | None]:
    """Numbers, or else codes and their levels."""
    codes, distinct = pd.factorize(np.asarray(cells))
    labels = [
        None if label in GAP_SPELLINGS or label in marks else label for label in map(label_of, distinct)
    ]
    meanings = [np.nan if label is None else meaning(label) for label in labels]
    if not any(isinstance(one, str) for one in meanings):
        return np.array([*meanings, np.nan])[codes], None
    code_of = {label: code for code, label in enumerate(dict.fromkeys([*order, *filter(None, labels)]))}
    found = np.array([*(code_of.get(label or "", np.nan) for label in labels), np.nan])[codes]
    return found, Levels(tuple(code_of), len(code_of) == len(order))
