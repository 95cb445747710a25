"""Genotypes, as mosaics of other samples' haplotypes. It has no settings: its rates are estimated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from misspa_dask._em.phasing import Haplotypes, copy_from, phase
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._kinds.call import moments
from misspa_dask._models.call_calibration import CallCalibration, Evidence
from misspa_dask._models.clues import clues
from misspa_dask._models.fitter import TallFitter
from misspa_dask._models.kinship import Kinship, kinship_memory
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record

SWEEPS, FURTHER_SWEEPS = 12, 10
_BYTES_A_CALL, _BYTES_BESIDE_KINSHIP = 36, 24
"""At the peak of the phasing, and after it."""
_BATCH_CALLS = 2**17
_CALLS_A_WINDOW, _WIDTHS = 20 * 2**20, (1024, 4096)


@record("copying")
@dataclass(frozen=True)
class Copying(Predictor):
    haplotypes: Haplotypes
    seed: int
    calibration: CallCalibration | None = None
    score: Any = None
    """What the window's held-out calls showed, on its way to the driver."""
    counts: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    """(variants, 3): the observed calls of each dosage. Without them the haplotypes are all the evidence."""
    kinship: Kinship | None = None

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.blended(copy_from(self.haplotypes, z, (self.seed,), SWEEPS), z)

    def blended(self, law: np.ndarray, z: np.ndarray) -> Prediction:
        """From the haplotypes' `law` of the gaps of `z`, and the other evidence."""
        if self.calibration is None:
            return Prediction(*np.array(moments(law), np.float32))
        parts = [
            np.array(moments(self.calibration(part)), np.float32)
            for part in self.evidence(law, z, np.isnan(z))
        ]
        return Prediction(*np.hstack(parts))

    def evidence(self, law: np.ndarray, z: np.ndarray, wanted: np.ndarray) -> Iterator[Evidence]:
        """For the `wanted` gaps of `z`, whose law by the haplotypes is given. A batch of rows at a time."""
        start, frequency, samples = 0, self.haplotypes.frequency, len(self.haplotypes.bits) // 2
        means = np.empty((0, len(law))) if self.kinship is None else self.kinship.predict(z, wanted)
        for top in range(0, len(z), step := max(_BATCH_CALLS // z.shape[1], 1)):
            own, gaps = z[top : top + step], wanted[top : top + step]
            variant = np.nonzero(gaps)[1]
            part, start = slice(start, start + variant.size), start + variant.size
            found = np.empty((0, variant.size, 3))
            if self.counts.size:
                found = clues(own, gaps, law[part], means[:, part], self.counts, samples)
            yield Evidence(law[part], frequency[variant], found)


class HaplotypeModel(Model):
    """A model of unscaled dosages in the order of the genome, whose cost is linear in the calls."""

    name = "haplotypes"
    methods = ("genotypes",)
    fits_wide, sweeps = False, True

    def window_sizes(self, rows: int) -> tuple[int, int]:
        width = int(np.clip(_CALLS_A_WINDOW // rows, *_WIDTHS))
        return width, max(width // 8, _WIDTHS[0] // 4)

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {}

    def tall_memory(self, rows: int, width: int) -> int:
        calls = rows * width
        return max(_BYTES_A_CALL * calls, _BYTES_BESIDE_KINSHIP * calls + kinship_memory(rows, width))

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Copying:
        earlier = None if fitter.start is None else fitter.start.first
        start, sweeps = (
            (earlier.haplotypes, FURTHER_SWEEPS) if isinstance(earlier, Copying) else (None, SWEEPS)
        )
        haplotypes, law = phase(fitter.z, (fitter.method.seed,), sweeps, start)
        counts = np.column_stack([np.count_nonzero(fitter.z == dosage, axis=0) for dosage in range(3)])
        predictor = Copying(haplotypes, fitter.method.seed, counts=counts)
        fitter.own_fills = predictor.blended(law, fitter.z)
        return predictor
