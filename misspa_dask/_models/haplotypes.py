"""Genotypes, as mosaics of other samples' haplotypes. It has no settings: its rates are estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from misspa_dask._em.phasing import Haplotypes, copy_from, phase
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._kinds.call import CallCalibration, moments
from misspa_dask._models.fitter import TallFitter
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record

SWEEPS, FURTHER_SWEEPS = 12, 10
_BYTES_A_CALL = 36
_CALLS_A_WINDOW, _WIDTHS = 20 * 2**20, (1024, 4096)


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
    fits_wide, sweeps = False, True

    def window_sizes(self, rows: int) -> tuple[int, int]:
        width = int(np.clip(_CALLS_A_WINDOW // rows, *_WIDTHS))
        return width, max(width // 8, _WIDTHS[0] // 4)

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {}

    def tall_memory(self, rows: int, width: int) -> int:
        return _BYTES_A_CALL * rows * width

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Copying:
        earlier = None if fitter.start is None else fitter.start.first
        start, sweeps = (
            (earlier.haplotypes, FURTHER_SWEEPS) if isinstance(earlier, Copying) else (None, SWEEPS)
        )
        haplotypes, law = phase(fitter.z, (fitter.method.seed,), sweeps, start)
        predictor = Copying(haplotypes, fitter.method.seed)
        fitter.own_fills = predictor.calibrated(law, fitter.z)
        return predictor
