"""What tuning finds for one window."""

from dataclasses import dataclass, field

import numpy as np

from misspa_dask._em.waves import History
from misspa_dask._models.method import Choice, Settings
from misspa_dask._models.overlap import Overlap
from misspa_dask._records import record
from misspa_dask._tuning.calibration import Calibration


@record("validation")
@dataclass(frozen=True)
class Validation:
    """Held-out cells, in standard deviations from their features' means, on the scale of the fit."""

    truth: np.ndarray
    prediction: np.ndarray
    standard_error: np.ndarray
    feature: np.ndarray

    @classmethod
    def joined(cls, parts: list["Validation"]) -> "Validation":
        empty = cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in [empty, *parts]), strict=True)))


@record("pilot")
@dataclass(frozen=True)
class Tuning:
    """The errors are None where the window's sample had too few cells to hide."""

    choice: Choice
    calibration: Calibration
    validation: Validation
    rows: int
    """In the sample."""
    cells: int = 0
    error: float | None = None
    mean_fill_error: float | None = None
    trials: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    """For each model, the settings tried, each with its `error`."""
    history: History = field(default_factory=History)
    settings: dict[str, Settings] = field(default_factory=dict)
    """The best for the sample of every model that was tried, for other windows to start from."""
    overlap: Overlap | None = None
