"""What is believed of some rows' gaps, and the stages that lead to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from misspa_dask._kinds.tile import Tile

if TYPE_CHECKING:
    from misspa_dask._kinds.shape import Shapes


class Law:
    """The gaps of z, which has the models' columns. A vector has an entry for each, row by row."""

    errors: np.ndarray
    """The standard errors, once the law is calibrated."""
    deviations: Callable[[np.ndarray], np.ndarray]
    """From standard normal noise to a draw's distances from the `values`, once the law is calibrated."""
    noise: np.ndarray
    """Only in a draw: standard normal, and correlated as the gaps of a row are."""
    shapes: "Shapes | None" = None
    """What replaces the normal law of the `errors` and `deviations`, but moves no fill."""

    def __init__(self, z: np.ndarray, rows: np.ndarray, wanted: np.ndarray | None = None) -> None:
        """`rows` are their numbers in the matrix. Stages may pass over the gaps that are not `wanted`."""
        self.z, self.rows, self.gaps = z, rows, np.isnan(z)
        self.wanted = self.gaps if wanted is None else wanted
        self._cells = np.flatnonzero(self.gaps)
        self.values, self.variances = np.zeros(self._cells.size), np.ones(self._cells.size)
        self.recalled = np.zeros(self._cells.size, bool)
        """The gaps of training rows, which have the fit's own fills."""
        self.chances: dict[int, np.ndarray] = {}
        """For each category with wanted gaps: (rows, levels), set in the rows of those."""
        self.tails: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] | None = None
        """The gaps whose law is final and not normal, and their own `deviations`."""

    @property
    def columns(self) -> np.ndarray:
        """The column of each gap."""
        return self._cells % self.z.shape[1]

    @property
    def gap_rows(self) -> np.ndarray:
        """The row of z in which each gap lies."""
        return self._cells // self.z.shape[1]

    def places(self, rows: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """Where these gaps stand in the vectors."""
        return np.searchsorted(self._cells, rows * self.z.shape[1] + columns)


class Stage(ABC):
    """One step from law to law."""

    moves_values: ClassVar[bool] = True
    """False for a stage that only the standard errors or the draws need."""
    recalls = False
    """Whether it knows the training rows by their values, and gives them the fit's own fills."""
    sees_other_rows: ClassVar[bool] = False
    """Whether it knows something of a row that has no value."""

    def for_batch(self, tile: Tile) -> "Stage":
        """The stage for one batch of whole subjects."""
        return self

    @property
    def columns(self) -> np.ndarray | slice:
        """The models' columns whose gaps it may change."""
        return slice(None)

    @abstractmethod
    def apply(self, law: Law, earlier: Sequence["Stage"]) -> None:
        """Change the law in place. The `earlier` stages have made it, and may be asked about other rows."""


def infer(stages: Sequence[Stage], z: np.ndarray, rows: np.ndarray, wanted: np.ndarray | None = None) -> Law:
    law = Law(z, rows, wanted)
    needed = np.any(law.wanted, axis=0)
    for count, stage in enumerate(stages):
        if needed[stage.columns].any():
            stage.apply(law, stages[:count])
    return law
