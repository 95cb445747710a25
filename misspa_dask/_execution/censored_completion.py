"""The last pass, where gaps are low values: from the blend's law of a gap to the censored one."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._detection.detection import NOTHING, Detection
from misspa_dask._detection.limits import KnownLimits
from misspa_dask._em.prediction import Prediction
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense
from misspa_dask._models.sparse import Sparse

_DOUBTFUL_SHARE = 0.3
"""Of a shift. It rests on the shape of a tail that nobody has seen, so this much is added to the error."""


@dataclass(frozen=True)
class Censored:
    model: Blend
    detection: Detection
    exact: bool
    """Whether the model's own law is wanted, as of a maximum-likelihood fit."""

    @classmethod
    def of(cls, model: Blend, known: KnownLimits | None, exact: bool) -> "Censored | None":
        """`known` has the limits of the input at hand, for the models' columns."""
        if known is None:
            return None if model.detection is None else cls(model, model.detection, exact)
        return cls(model, replace(model.detection or Detection.none(known.loss.size), known=known), exact)

    def _tilted(self, z: np.ndarray, rows: np.ndarray, law: Prediction) -> Prediction:
        first, precision = self.model.first, NOTHING
        if isinstance(first, Dense | Sparse):
            # Weight short of one goes to the observed mean, and belongs to that of the uncensored values.
            rest = (1 - sum(self.model.weights.values())) * first.mean[np.nonzero(np.isnan(z))[1]]
            law, precision = Prediction(law.values + rest, law.variances), first.gaussian.precision
        values, variances = self.detection.tilt(z, rows, law, precision)[:2]
        if self.detection.absence is not None:
            values, variances = self.detection.absence.mixed(z, values, variances)
        doubt = 0.0 if self.exact else _DOUBTFUL_SHARE * (values - law.values)
        return Prediction(values, variances + doubt**2)

    def law(self, z: np.ndarray, rows: np.ndarray, calibrated: Prediction) -> Prediction:
        if self.model.detection is None or self.model.training_fills is None:
            return self._tilted(z, rows, calibrated)
        # The fit has matched the moments of its own rows, with all the gaps of a feature together.
        out = Prediction(*np.empty((2, calibrated.values.size)))
        new, gaps = self.model.training_fills.recall(z, out)
        if new.any():
            law = Prediction(calibrated.values[gaps], calibrated.variances[gaps])
            out.values[gaps], out.variances[gaps] = self._tilted(z[new], rows[new], law)
        return out

    def draw(self, z: np.ndarray, rows: np.ndarray, law: Prediction, noise: np.ndarray) -> np.ndarray:
        return law.values + self.detection.deviations(z, rows, law, noise)
