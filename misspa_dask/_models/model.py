"""What a model declares. To add one, subclass `Model` in a file of its own and list it in `catalogue`."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._models.method import Method, Settings

if TYPE_CHECKING:
    from misspa_dask._models.fitter import TallFitter, WideFitter


class Axis(NamedTuple):
    """The values of one setting, in order, and the one from which the search starts."""

    values: tuple[float, ...]
    start: float


class Model(ABC):
    """One kind of regression. It has no state: what a fit learns lies in the fitter and the predictor."""

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    """The kinds of `Method` that run it."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The models that must be fitted before it, even where they get no weight."""
    fits_wide: ClassVar[bool] = True
    guides_wide: ClassVar[bool] = False
    """Whether, on wide data, its fills help to complete the predictors of later models."""
    guided: ClassVar[bool] = False
    """Whether it regresses on predictors that earlier models have completed."""
    needless_from: ClassVar[float] = np.inf
    """For the dense regression with another penalty, which is no better given plenty of rows: it is not
    run where this share of the gaps is in features that have plenty."""

    @abstractmethod
    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        """An axis for each setting. `chosen` has the settings of the models before it."""

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        """Carry settings that were tuned on this share of the rows to all of them."""
        return settings

    @abstractmethod
    def tall_memory(self, rows: int, width: int) -> int:
        """The most bytes that it needs at once, with a sample of so many rows in memory."""

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        return 0

    @abstractmethod
    def fit_tall(self, fitter: "TallFitter", settings: Settings) -> Predictor: ...

    def try_tall(self, fitter: "TallFitter", settings: Settings) -> Prediction:
        """Fit for a trial, and predict the gaps of the fitter's scored rows."""
        predictor = self.fit_tall(fitter, settings)
        return predictor.predict(fitter.scored, fitter.guess if predictor.needs_guess else np.empty(0))

    def probe_tall(self, fitter: "TallFitter", settings: Settings) -> np.ndarray | None:
        """Where trials are costly: a cheap likeness of their values. If that adds nothing, none is run."""
        return None

    def fit_wide(self, fitter: "WideFitter", settings: Settings) -> tuple[Predictor, Prediction]:
        """The predictor for new rows, and the fills of the fitter's own; needed where `fits_wide`."""
        raise TypeError(f"The model {self.name} has no fit for wide data.")
