"""The detection limits that the user or the input file states."""

from dataclasses import dataclass, field

import numpy as np

from misspa_dask._records import record


@record("marked-cells")
@dataclass(frozen=True)
class MarkedCells:
    """Gaps that are known to lie beyond a limit, such as `<0.5`, `<LOD` or `>ULOQ`, in any order."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    columns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    limits: np.ndarray = field(default_factory=lambda: np.empty(0))
    """NaN where the cell gives no number. Its feature's limit then holds, or else its extreme value."""
    above: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    """Whether the value is above its limit."""


@record("limits")
@dataclass(frozen=True)
class Limits:
    """In the user's units. Rows are samples and columns are features, whichever way the file lies."""

    lower: np.ndarray | None = None
    """One limit a feature, NaN where it has none."""
    upper: np.ndarray | None = None
    cells: MarkedCells = field(default_factory=MarkedCells)
