"""Cutting the features into panels, each of which is fitted on its own.

The borders follow from the shape and the user's labels alone, never from chunks or workers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._execution.reader import Columns
from misspa_dask._models.method import WIDEST_EXPLICIT, Method
from misspa_dask._records import record

_WIDEST_IMPLICIT = 30_000
RESIDENT_CELLS = 2**24


@record("panels")
@dataclass(frozen=True)
class Panels:
    borders: list[int]
    order: np.ndarray | None = None
    """The features, panel by panel, where they do not already lie so."""

    @cached_property
    def columns(self) -> list[Columns]:
        spans = list(map(range, self.borders, self.borders[1:]))
        return list(spans) if self.order is None else [self.order[span.start : span.stop] for span in spans]

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(np.diff(self.borders).tolist())


def cut(n: int, p: int, method: Method, labels: np.ndarray | None) -> tuple[Panels, bool]:
    """The panels, and whether they are wide. Each of the user's groups is cut evenly if it is too large."""
    sizes, order = [p], None
    if labels is not None:
        groups: dict[str, int] = {}
        codes = np.array([groups.setdefault(str(label), len(groups)) for label in labels])
        sizes = np.bincount(codes).tolist()
        order = np.argsort(codes, kind="stable") if (np.diff(codes) < 0).any() else None
    wide = method.is_wide(n, max(sizes))
    widest = (
        p if method.needs_whole_t else min(_WIDEST_IMPLICIT, RESIDENT_CELLS // n) if wide else WIDEST_EXPLICIT
    )
    borders = [0]
    for size in sizes:
        width = -(-size // -(-size // widest))
        if size > widest:
            # A round width can be divided into whole output chunks.
            width += -width % 16
        start = borders[-1]
        borders += [*range(start + width, start + size, width), start + size]
    return Panels(borders, order), wide
