"""Cutting the features into windows, each of which is tuned and fitted on its own.

A window fills a run of features, and reads those and some more. It never crosses a panel, which is one of
the user's groups of features. Windows never depend on chunks or workers.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._execution.reader import Columns, numbers
from misspa_dask._kinds.description import Categories
from misspa_dask._models.catalogue import lead_model
from misspa_dask._models.method import WIDEST_EXPLICIT, Method
from misspa_dask._records import record

_WIDEST_IMPLICIT = 30_000
RESIDENT_CELLS = 2**24
_TALL_MARGIN, _WIDE_MARGIN = 32, 128


@record("windows")
@dataclass(frozen=True)
class Windows:
    """Borders are places in `order`."""

    borders: list[int]
    panel_borders: list[int]
    order: np.ndarray | None = None
    """The features, panel by panel, where they do not already lie so."""
    margin: int = 0
    """How far a window reads past each of its borders, within its panel."""
    inputs: list[np.ndarray | None] | None = None
    """For each window whose features' order means nothing: all that it reads, in place of the margins."""
    columns: np.ndarray | None = None
    """Where some features are categories: the most columns that each feature takes in the models."""

    def __len__(self) -> int:
        return len(self.borders) - 1

    def features(self, start: int, stop: int) -> Columns:
        return range(start, stop) if self.order is None else self.order[start:stop]

    @cached_property
    def filled(self) -> list[Columns]:
        return list(map(self.features, self.borders, self.borders[1:]))

    def span(self, index: int) -> range:
        """The places of a window and its margins."""
        start, stop = self.borders[index : index + 2]
        panels = self.panel_borders
        panel = bisect_right(panels, start)
        return range(max(start - self.margin, panels[panel - 1]), min(stop + self.margin, panels[panel]))

    @cached_property
    def read(self) -> list[Columns]:
        spans, inputs = map(self.span, range(len(self))), self.inputs or [None] * len(self)
        return [
            self.features(span.start, span.stop) if chosen is None else chosen
            for span, chosen in zip(spans, inputs, strict=True)
        ]

    def own(self, index: int) -> np.ndarray:
        """Which of the features that a window reads it also fills."""
        return np.isin(numbers(self.read[index]), numbers(self.filled[index]))

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(np.diff(self.borders).tolist())

    @cached_property
    def widest(self) -> int:
        """The most features that one window reads."""
        return max(map(len, self.read))

    @cached_property
    def model_widths(self) -> list[int]:
        """The most columns that each window's models see."""
        columns = self.columns
        return [len(read) if columns is None else int(columns[numbers(read)].sum()) for read in self.read]


def even_borders(start: int, size: int, widest: int) -> list[int]:
    """Where the windows of a run of features end."""
    width = -(-size // -(-size // widest))
    if size > widest:
        # A round width can be divided into whole output chunks.
        width += -width % 16
    return [*range(start + width, start + size, width), start + size]


def cut(
    n: int, p: int, method: Method, labels: np.ndarray | None, categories: Categories | None = None
) -> tuple[Windows, bool]:
    """The windows that follow from the shape and each feature's panel, and whether they are wide."""
    sizes, order = [p], None
    if labels is not None:
        panels: dict[str, int] = {}
        codes = np.array([panels.setdefault(str(label), len(panels)) for label in labels])
        sizes = np.bincount(codes).tolist()
        order = np.argsort(codes, kind="stable") if (np.diff(codes) < 0).any() else None
    columns = categories.widths(p) if categories and categories.features else None
    growth = 1.0 if columns is None else float(columns.mean())
    lead = lead_model(method)
    wide = lead.fits_wide and method.is_wide(n, int(growth * max(sizes)))
    widest = (
        p if method.needs_whole_t else min(_WIDEST_IMPLICIT, RESIDENT_CELLS // n) if wide else WIDEST_EXPLICIT
    )
    widest = widest if method.needs_whole_t else max(int(widest / growth), 1)
    widest, margin = lead.window_sizes(n) or (widest, _WIDE_MARGIN if wide else _TALL_MARGIN)
    borders, panel_borders = [0], [0]
    for size in sizes:
        borders += even_borders(borders[-1], size, widest)
        panel_borders.append(borders[-1])
    return Windows(borders, panel_borders, order, margin, None, columns), wide
