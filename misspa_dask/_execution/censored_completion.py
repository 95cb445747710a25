"""The last pass, where gaps are low values: from the blend's law of a gap to the censored one."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense
from misspa_dask._models.sparse import Sparse
from misspa_dask._observation.detection import NOTHING, Detection
from misspa_dask._observation.limits import KnownLimits


@dataclass(frozen=True)
class Censored:
    model: Blend
    detection: Detection

    @classmethod
    def of(cls, model: Blend, known: KnownLimits | None) -> "Censored | None":
        """`known` has the limits of the input at hand, for the models' columns."""
        if known is None:
            return None if model.detection is None else cls(model, model.detection)
        return cls(model, replace(model.detection or Detection.none(known.loss.size), known=known))

    def law(self, z: np.ndarray, rows: np.ndarray, calibrated: Prediction) -> Prediction:
        first = self.model.first
        precision = first.gaussian.precision if isinstance(first, Dense | Sparse) else NOTHING
        if self.model.detection is None or self.model.training_fills is None:
            return Prediction(*self.detection.tilt(z, rows, calibrated, precision)[:2])
        # The fit has matched the moments of its own rows, with all the gaps of a feature together.
        out = Prediction(*np.empty((2, calibrated.values.size)))
        new, gaps = self.model.training_fills.recall(z, out)
        if new.any():
            law = calibrated.values[gaps], calibrated.variances[gaps]
            out.values[gaps], out.variances[gaps] = self.detection.tilt(z[new], rows[new], law, precision)[:2]
        return out

    def draw(self, z: np.ndarray, rows: np.ndarray, law: Prediction, noise: np.ndarray) -> np.ndarray:
        return law.values + self.detection.deviations(z, rows, law, noise)
