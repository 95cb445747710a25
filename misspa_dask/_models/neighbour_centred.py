"""The dense model on each sample's deviation from a weighted mean of its nearest samples."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from misspa_dask._detection.detection import Detection
from misspa_dask._em.prediction import Prediction, Predictor, filled
from misspa_dask._em.rows import Resident, sample_size
from misspa_dask._em.starts import by_stages
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._kernels.gaps import row_keys
from misspa_dask._kernels.selection import largest
from misspa_dask._models.dense import RIDGES, USUAL_RIDGE, Dense
from misspa_dask._models.factor import CYCLES
from misspa_dask._models.fitter import TallFitter
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record

_DISTANCES_AT_ONCE = 2**21
_METRIC_AXES = 128
_MOST_NEIGHBOURS = 96


class NeighbourCentredModel(Model):
    name, methods, needs = "neighbour_centred", ("auto",), ("dense",)
    guided = True
    # There the dense model and the weighted ridge's kernel already regress on the neighbours.
    fits_wide = False

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        reach = Axis((0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 8.0)
        ridge = USUAL_RIDGE if CYCLES in chosen["dense"] else chosen["dense"]["ridge"]
        return {"reach": reach, "ridge": Axis(RIDGES, ridge)}

    def tall_memory(self, rows: int, width: int) -> int:
        return 8 * (7 * rows * width + 12 * width * width)

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor:
        detection = fitter.schedule.detection and fitter.schedule.detection.for_any_rows()
        work = partial(_fit_to_sample, fitter.first, settings, fitter.in_blocks, fitter.bootstrap, detection)
        return fitter.rows.on_sample(self.name, work, sample_size(fitter.rows.shape[1]))

    def probe_tall(self, fitter: TallFitter, settings: Settings) -> np.ndarray:
        """The deviations are regressed with the dense model's coefficients, in place of their own."""
        references, rows, reach = _references(fitter), fitter.scored_rows, settings["reach"]
        nearest = references.nearest(
            references.samples[rows], references.keys[rows], neighbours_needed(reach)
        )
        shifts = references.centres(nearest, reach) - fitter.first.mean
        values = fitter.first.regression.predict(
            fitter.scored - shifts, fitter.single, variances=False
        ).values
        return values + shifts[np.isnan(fitter.scored)]

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        references = _references(fitter)
        nearest = fitter.cached(self.name, partial(references.among_themselves, np.inf))
        predictor = NeighbourCentred.fit(fitter.z, references, nearest, settings, fitter.in_blocks, None)
        return predictor.around(fitter.scored, nearest[fitter.scored_rows])


def _references(fitter: TallFitter) -> "References":
    return fitter.cached("references", lambda: References.of(fitter.z, fitter.completed(), fitter.first))


def _fit_to_sample(
    dense: Dense,
    settings: Settings,
    in_blocks: bool,
    bootstrap: tuple[int, ...] | None,
    detection: Detection | None,
    sample: Resident,
) -> "NeighbourCentred":
    z = sample.z
    law = dense.regression.predict(z, variances=detection is not None)
    if detection is not None:
        law = Prediction(*detection.tilt(z, np.arange(len(z)), law, dense.regression.precision)[:2])
    references = References.of(z, filled(z, law.values), dense)
    nearest = references.among_themselves(settings["reach"])
    return NeighbourCentred.fit(z, references, nearest, settings, in_blocks, bootstrap, detection)


@record("references")
@dataclass(frozen=True)
class References:
    """A bounded set of filled training samples."""

    samples: np.ndarray
    keys: np.ndarray
    metric: np.ndarray
    """(p, axes): distances are taken after this projection."""

    @classmethod
    def of(cls, z: np.ndarray, samples: np.ndarray, dense: Dense) -> "References":
        # Partial whitening keeps one strong factor from deciding alone who is near.
        scales, axes = _leading_axes(dense.covariance)
        metric = (axes * (np.maximum(scales, 0) + 0.1) ** -0.15)[:, -_METRIC_AXES:]
        return cls(samples.astype(np.float32), row_keys(z), np.ascontiguousarray(metric))

    @cached_property
    def _points(self) -> np.ndarray:
        """With half of the squared length as a further coordinate, one product ranks the distances."""
        points = self.samples @ self.metric
        return np.column_stack([points, -(points * points).sum(axis=1) / 2]).astype(np.float32)

    def nearest(self, complete: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
        """Each row's nearest references, nearest first. A reference is no neighbour of itself."""
        count = max(min(count, len(self.samples) - 1), 1)
        points = np.column_stack([complete @ self.metric, np.ones(len(complete))]).astype(np.float32)
        size = max(_DISTANCES_AT_ONCE // len(self.samples), 1)
        found = np.empty((len(points), count), np.int32)
        order = np.argsort(self.keys, kind="stable")
        first, last = (np.searchsorted(self.keys[order], keys, side=side) for side in ("left", "right"))
        for start in range(0, len(points), size):
            closeness = points[start : start + size] @ self._points.T
            for i in np.flatnonzero((last > first)[start : start + size]):
                closeness[i, order[first[start + i] : last[start + i]]] = np.finfo(np.float32).min
            found[start : start + size] = largest(closeness, count)
        return found

    def among_themselves(self, reach: float) -> np.ndarray:
        return self.nearest(self.samples, self.keys, neighbours_needed(reach))

    def centres(self, nearest: np.ndarray, reach: float) -> np.ndarray:
        """Weights fall by a factor of e with every `reach` neighbours."""
        nearest = nearest[:, : neighbours_needed(reach)]
        rows, count = nearest.shape
        weights = np.exp(-np.arange(count) / reach)
        parts = (
            np.tile(weights / weights.sum(), rows).astype(np.float32),
            nearest.ravel(),
            np.arange(rows + 1) * count,
        )
        return csr_array(parts, shape=(rows, len(self.samples))) @ self.samples


def _leading_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances and axes, the largest last. Those of a large matrix come from a subspace iteration."""
    p, count = len(covariance), 2 * _METRIC_AXES
    if p <= 2 * count:
        return np.linalg.eigh(covariance)
    basis = covariance[:, np.linspace(0, p - 1, count).astype(int)]
    for _ in range(2):
        basis = np.linalg.qr(covariance @ basis)[0]
    scales, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    return scales, basis @ axes


def neighbours_needed(reach: float) -> int:
    return int(min(np.ceil(4 * reach), _MOST_NEIGHBOURS))


@record("neighbour-centred")
@dataclass(frozen=True)
class NeighbourCentred(Predictor):
    references: References
    reach: float
    deviations: Dense
    needs_guess = True

    @classmethod
    def fit(
        cls,
        z: np.ndarray,
        references: References,
        nearest: np.ndarray,
        settings: Settings,
        in_blocks: bool,
        bootstrap: tuple[int, ...] | None,
        detection: Detection | None = None,
    ) -> "NeighbourCentred":
        reach, ridge = settings["reach"], settings["ridge"]
        centres = references.centres(nearest, reach)
        detection = detection and replace(detection, origin=centres)
        schedule = Schedule(max_iter=4, tol=1e-2, bootstrap=bootstrap, detection=detection)
        # A start from the references' own fills would save cycles, but costs accuracy where gaps are many.
        rows = Resident(z - centres)
        start = by_stages(rows, ridge, in_blocks, None)
        moments = misspa(rows, ridge, schedule, start)[0]
        return cls(references, reach, Dense(*moments.parameters(False), ridge))

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        gapped = np.isnan(z).any(axis=1)
        z = z[gapped]
        return self.around(
            z, self.references.nearest(filled(z, guess), row_keys(z), neighbours_needed(self.reach))
        )

    def around(self, z: np.ndarray, nearest: np.ndarray) -> Prediction:
        centres = self.references.centres(nearest, self.reach)
        values, variances = self.deviations.regression.predict(z - centres)
        return Prediction(values + centres[np.isnan(z)], variances)
