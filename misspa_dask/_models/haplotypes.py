"""Genotypes, as mosaics of other samples' haplotypes. It has no settings: its rates are estimated."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from misspa_dask._em.phasing import Haplotypes, copy_from, phase
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._kinds.call import CallCalibration, moments
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record

if TYPE_CHECKING:
    from misspa_dask._models.fitter import TallFitter

SWEEPS, FURTHER_SWEEPS = 12, 10
_BYTES_A_CALL = 36


@record("copying")
@dataclass(frozen=True)
class Copying(Predictor):
    haplotypes: Haplotypes
    seed: int
    calibration: CallCalibration | None = None
    score: Any = None
    """What the window's held-out calls showed, on its way to the driver."""

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.calibrated(copy_from(self.haplotypes, z, (self.seed,), SWEEPS), z)

    def calibrated(self, law: np.ndarray, z: np.ndarray) -> Prediction:
        if self.calibration is not None:
            law = self.calibration(law, self.haplotypes.frequency[np.nonzero(np.isnan(z))[1]])
        return Prediction(*(moment.astype(np.float32) for moment in moments(law)))


class HaplotypeModel(Model):
    """Its features are unscaled dosages in the order of the genome. Its cost is linear in the calls."""

    name = "haplotypes"
    methods = ("genotypes",)
    fits_wide = False

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {}

    def tall_memory(self, rows: int, width: int) -> int:
        return _BYTES_A_CALL * rows * width

    def fit_tall(self, fitter: "TallFitter", settings: Settings) -> Copying:
        earlier = None if fitter.start is None else fitter.start.first
        start, sweeps = (
            (earlier.haplotypes, FURTHER_SWEEPS) if isinstance(earlier, Copying) else (None, SWEEPS)
        )
        haplotypes, law = phase(fitter.z, (fitter.method.seed,), sweeps, start)
        predictor = Copying(haplotypes, fitter.method.seed)
        fitter.own_fills = predictor.calibrated(law, fitter.z)
        return predictor
