"""What tuning finds for one window."""

from dataclasses import dataclass, field

import numpy as np

from misspa_dask._detection.detection import Detection
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.waves import History
from misspa_dask._kinds.call import CallErrors, Leaning
from misspa_dask._kinds.level import LevelScores
from misspa_dask._kinds.number import Calibration, Validation, VarianceFactors
from misspa_dask._kinds.shape import Shapes
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Choice, Settings
from misspa_dask._models.overlap import Overlap
from misspa_dask._models.refinement import Refinement
from misspa_dask._models.trees import TiltedGaussian
from misspa_dask._records import record
from misspa_dask._subjects.stage import Subjects


@record("pending-trees")
@dataclass(frozen=True)
class Pending:
    """What a search leaves for the trees, where some features are worth a try."""

    features: tuple[int, ...]
    moments: list[tuple[np.ndarray, np.ndarray]]
    """The mean and covariance of each fold's Gaussian model, in the sample's units and with its ridge."""
    blended: np.ndarray
    """(2, cells): the blend's values and variances for the held-out cells, in the same units."""
    rows: int
    walks: bool
    """Whether the search walked along its grids, which sets how many cells it held out."""
    detection: Detection | None = None
    """Where some column is censored. The `moments` are then those of the uncensored values."""

    def gaussians(self) -> list[Gaussian | None]:
        plain = (Gaussian(mean, covariance, 0.0) for mean, covariance in self.moments)
        return [one if self.detection is None else TiltedGaussian(one, self.detection) for one in plain]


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
    refinement: Refinement = field(default_factory=Refinement)
    levels: LevelScores | None = None
    pending: Pending | None = None
    start: Blend | None = None
    """The sample's dense model, until the window has been fitted from it."""
    factors: VarianceFactors | None = None
    calls: CallErrors | None = None
    """For genotypes: the wrong calls among the held-out ones."""
    leaning: Leaning | None = None
    shapes: Shapes | None = None
    """Only of the default, and where held-out cells contradict a normal law."""
    subjects: Subjects | None = None
    """Where it has evidence, the errors, the calibration and the held-out cells are those after its stage."""

    @property
    def blend_calibration(self) -> Calibration:
        return (self.subjects.blend_calibration if self.subjects else None) or self.calibration
