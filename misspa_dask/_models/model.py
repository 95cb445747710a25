"""What a model declares. To add one, subclass `Model` in a file of its own and list it in `catalogue`."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._models.fitter import Fitter, TallFitter, WideFitter
from misspa_dask._models.method import Method, Settings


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
    sweeps: ClassVar[bool] = False
    """Whether it is a sampler that sweeps along the features in their order, with all the rows in one task.
    It then has nothing to search, holds out its own cells, and has averaged over its parameters."""

    def suits(self, wide: bool, censored: bool) -> bool:
        """Whether it is run in a window of this orientation, with or without censored columns."""
        return self.fits_wide or not wide

    def window_sizes(self, rows: int) -> tuple[int, int] | None:
        """The most features that a window fills, and its margin, where they do not follow from T."""
        return None

    @abstractmethod
    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        """An axis for each setting. `chosen` has the settings of the models before it."""

    def rival_grid(self, method: Method) -> dict[str, Axis]:
        """Where trials are dear: a second grid, which is walked only if its start beats the first's best."""
        return {}

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        """Carry settings that were tuned on this share of the rows to all of them."""
        return settings

    @abstractmethod
    def tall_memory(self, rows: int, width: int) -> int:
        """The most bytes that it needs at once, with a sample of so many rows in memory."""

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        return 0

    @abstractmethod
    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor: ...

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        """Fit for a trial, and predict the gaps of the fitter's scored rows."""
        predictor = self.fit_tall(fitter, settings)
        return predictor.predict(fitter.scored, fitter.guess if predictor.needs_guess else np.empty(0))

    def probe_tall(self, fitter: TallFitter, settings: Settings) -> np.ndarray | None:
        """Where trials are costly: a cheap likeness of their values. If that adds nothing, none is run."""
        return None

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        """The predictor for new rows, and the fills of the fitter's own; needed where `fits_wide`."""
        raise TypeError(f"The model {self.name} has no fit for wide data.")

    def trial(self, fitter: Fitter, settings: Settings) -> Prediction:
        """Fit, and predict the gaps of the rows that are scored."""
        if isinstance(fitter, TallFitter):
            return self.try_tall(fitter, settings)
        found = self.fit_wide(fitter, settings)
        if fitter.one_trial:
            fitter.tried[self.name] = found
        return found[1]

    def probe(self, fitter: Fitter, settings: Settings) -> np.ndarray | None:
        return self.probe_tall(fitter, settings) if isinstance(fitter, TallFitter) else None

    def adopt(self, fitter: Fitter, settings: Settings, guide: dict[str, float]) -> None:
        """Fit, and keep the result. `guide` has the weights of the fills that complete later predictors."""
        if isinstance(fitter, TallFitter):
            fitter.predictors[self.name] = self.fit_tall(fitter, settings)
            return
        found = fitter.tried.pop(self.name, None) or self.fit_wide(fitter, settings)
        fitter.keep(self.name, *found, guide if self.guides_wide else None)
        if self.guided:
            fitter.refits[self.name] = partial(self.adopt, settings=settings, guide=guide)
