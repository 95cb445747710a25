"""Conditions and formulas, followed through some rows in the order in which they rest on each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._codebook.language import Texts, Value, numbers, parse
from misspa_dask._codebook.spelling import meaning
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed, shown

Cells = dict[str, np.ndarray]
"""By column: numbers or codes, with NaN for the gaps. A leading axis holds alternatives for the rows."""

FALSE, TRUE, UNKNOWABLE, OPEN = range(4)
"""A condition in a row. It is open until a gap is filled, and unknowable if that gap will stay."""


class Followed(NamedTuple):
    cells: Cells
    truths: Cells
    """By the text of each condition."""


@dataclass(frozen=True)
class Rules:
    """It knows the columns that are read, those with a formula, and some of those with each condition."""

    conditions: Mapping[str, str]
    formulas: Mapping[str, str]
    fillable: frozenset[str]
    levels: Mapping[str, Texts]
    """The columns that hold codes. Their `codes` are empty."""

    def inputs(self, name: str) -> list[str]:
        texts = (rules[name] for rules in (self.conditions, self.formulas) if name in rules)
        return [one for text in texts for one in parse(text).names]

    @cached_property
    def order(self) -> list[str]:
        graph = {name: self.inputs(name) for name in sorted({*self.conditions, *self.formulas})}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            raise MisspaError(
                f"The codebook's conditions and formulas go in a circle: {listed(error.args[1])}. Take one "
                "out. A formula already holds in both directions."
            ) from None

    @cached_property
    def roots(self) -> dict[str, frozenset[str]]:
        """For each column, those without a formula from which it is computed, or else itself."""
        found: dict[str, frozenset[str]] = {}
        for name in self.order:
            parts = parse(self.formulas[name]).names if name in self.formulas else ()
            found[name] = frozenset().union(*map(found.__getitem__, parts)) or frozenset([name])
        return found

    def _column(self, cells: Cells, name: str) -> Value:
        return self.levels[name]._replace(codes=cells[name]) if name in self.levels else cells[name]

    def computed(self, name: str, cells: Cells, strict: bool = False) -> np.ndarray:
        """A column's formula, as a number or a code; NaN where it gives none."""
        value = parse(self.formulas[name]).value(partial(self._column, cells), strict)
        if name not in self.levels:
            if isinstance(value, Texts) and any(isinstance(meaning(one), str) for one in value.labels):
                raise MisspaError(f"The formula of {shown(name)} gives text. Give the column its levels.")
            with np.errstate(invalid="ignore"):
                return (found := numbers(value)) + 0.0 * found  # which is NaN for an infinity
        if not isinstance(value, Texts):
            distinct, places = np.unique(value, return_inverse=True)
            distinct = distinct[np.isfinite(distinct)]
            value = Texts(places.reshape(np.shape(value)), [f"{one:.12g}" for one in distinct])
        own = self.levels[name]
        code_of: dict[Any, int] = {meaning(label): code for code, label in enumerate(own.labels)}
        codes = [code_of.get(meaning(own.aliases.get(label, label)), np.nan) for label in value.labels]
        if strict and np.isnan(codes).any():
            raise MisspaError(
                f"The formula of {shown(name)} gives {shown(value.labels[codes.index(np.nan)])}, and "
                f"its levels are {listed(own.labels)}. List them all under levels, or make its kind number."
            )
        return value.mapped(codes)

    def follow(self, known: Cells, fills: Mapping[str, Any] = {}, strict: bool = False) -> Followed:
        """Give each gap that applies its formula's value, or else its fill."""
        cells, truths, waiting = dict(known), Cells(), Cells()

        def waits(text: str) -> Any:
            return reduce(np.logical_or, (waiting[name] for name in parse(text).names))

        for name in self.order:
            wanted = waiting[name] = np.isnan(cells[name]) & (name in self.fillable)
            if text := self.conditions.get(name):
                if text not in truths:
                    truth = parse(text).truth(partial(self._column, cells), strict)
                    truths[text] = np.fmin(truth, waits(text) + np.int8(UNKNOWABLE)).astype(np.int8)
                waiting[name] = wanted & ((truths[text] == TRUE) | (truths[text] == OPEN))
                wanted = wanted & (truths[text] == TRUE)
            if name in self.formulas:
                cells[name] = np.where(wanted, self.computed(name, cells, strict), cells[name])
            elif name in fills:
                cells[name] = np.where(wanted, fills[name], cells[name])
            waiting[name] = waiting[name] & np.isnan(cells[name])
        return Followed(cells, truths)


def of_rows(cells: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> Cells:
    return {name: own[rows] for name, own in cells.items()}


def names_in(texts: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(name for text in texts for name in parse(text).names))
