"""What a kind of value declares. A new one is a subclass in a file of its own, listed in `catalogue`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from misspa_dask._errors import MisspaError
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls, Features
from misspa_dask._kinds.law import Law, Stage, infer
from misspa_dask._kinds.tile import Tile
from misspa_dask._statistics.survey import Survey


class Belief:
    """Some rows of a window, and the law of their gaps, which is worked out when a kind first asks for it."""

    def __init__(self, features: Features, controls: Controls, stages: Sequence[Stage], tile: Tile) -> None:
        self.features, self.controls, self.tile = features, controls, tile
        self.stages = [stage.for_batch(tile) for stage in stages]
        self.gaps = features.description.gaps(tile.values)
        self.z = features.standardised(tile)
        """The rows as the models see them. A kind that is drawn early puts its draws here."""

    @cached_property
    def law(self) -> Law:
        law = infer(self.stages, self.z, self.tile.rows)
        if not (finite := np.isfinite(law.values)).all():
            column = self.tile.columns[self.features.places[law.columns[np.argmin(finite)]]]
            raise MisspaError(
                f"The model gave no finite value for a gap in column {column} (counted from 0). Look in its "
                "rows for a value far outside those of the fit, and correct it or mark it as a gap with "
                "missing_values (--missing-value)."
            )
        return law


@dataclass(frozen=True)
class Gaps:
    """The gaps of one kind in the rows of a belief, row by row."""

    belief: Belief
    rows: np.ndarray
    columns: np.ndarray
    """With `rows`, their places in the tile."""

    @cached_property
    def modelled(self) -> np.ndarray:
        """Which gaps have a law. A window that fills no modelled feature has no stages."""
        return self.belief.features.modelled[self.columns] & bool(self.belief.stages)

    def places(self, chosen: np.ndarray) -> np.ndarray | slice:
        """Where the chosen gaps, which are modelled ones, stand in the law's vectors."""
        features, law = self.belief.features, self.belief.law
        if np.count_nonzero(chosen) == law.values.size:
            return slice(None)
        starts = features.expansion.starts[np.cumsum(features.modelled) - 1]
        return law.places(self.rows[chosen], starts[self.columns[chosen]])


class Layout(NamedTuple):
    """The shape of a kind's table of probabilities: (*lead, samples, the features' widths side by side)."""

    lead: tuple[int, ...]
    widths: np.ndarray
    dtype: DTypeLike | None = None
    """None stands for that of the matrix."""


class Kind(ABC):
    """How one kind of value is encoded, decoded and drawn. It has no state. `mine` marks its features."""

    name: ClassVar[str]
    is_continuous: ClassVar[bool] = False
    """Whether a fill is the mean of a normal law, so that scales, limits and bounds apply."""
    may_decline: ClassVar[bool] = False
    """Whether it may leave a gap that has a law, so that only the model can tell which cells are filled."""

    def claim(self, description: Description, survey: Survey, controls: Controls) -> Description:
        """Give this kind to the features that are of it, although nobody has said so."""
        return description

    def check(self, tile: Tile, mine: np.ndarray) -> None:  # noqa: B027
        """Refuse a value that is not of this kind."""

    def encode(self, features: Features, mine: np.ndarray, survey: Survey) -> Features:
        """Change how the models see these features, from what they would see of plain numbers."""
        return features

    @abstractmethod
    def fill(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """The fills in the user's units, NaN where there is none, and their standard errors."""

    @abstractmethod
    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        """One draw for each gap, which depends on the seed and the cell's place alone."""

    def quantile(self, gaps: Gaps, score: float) -> np.ndarray:
        """The end of each gap's interval that lies at this standard normal score; NaN where it has none."""
        return np.full(gaps.rows.size, np.nan)

    def layout(self, features: Features) -> Layout | None:
        """The layout of `probabilities`, if this kind has any."""
        return None

    def probabilities(self, gaps: Gaps) -> np.ndarray:
        """The probabilities of all the rows' cells. A gap that is not among `gaps` has NaN."""
        raise TypeError(f"A {self.name} has no probabilities.")
