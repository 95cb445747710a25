"""The dense model on each sample's deviation from a weighted mean of its nearest samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from misspa_dask._em.e_step import Prediction, filled
from misspa_dask._em.rows import Resident
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._kernels.gaps import row_keys
from misspa_dask._kernels.selection import largest
from misspa_dask._models.blend import Member
from misspa_dask._models.explicit import Dense
from misspa_dask._records import record

_DISTANCES_AT_ONCE = 2**21
_METRIC_AXES = 128
_MOST_NEIGHBOURS = 96


@record("references")
@dataclass(frozen=True)
class References:
    """A bounded set of filled training samples."""

    samples: np.ndarray
    keys: np.ndarray
    metric: np.ndarray
    """(p, axes): distances are taken after this projection."""

    @classmethod
    def of(cls, z: np.ndarray, dense: Dense) -> "References":
        # Partial whitening keeps one strong factor from deciding alone who is near.
        scales, axes = np.linalg.eigh(dense.covariance)
        metric = (axes * (np.maximum(scales, 0) + 0.1) ** -0.15)[:, -_METRIC_AXES:]
        samples = filled(z, dense.regression.predict(z).values)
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


def neighbours_needed(reach: float) -> int:
    return int(min(np.ceil(4 * reach), _MOST_NEIGHBOURS))


@record("neighbour-centred")
@dataclass(frozen=True)
class NeighbourCentred(Member):
    references: References
    reach: float
    deviations: Dense
    needs_guess = True

    @classmethod
    def fit(
        cls,
        sample: Resident,
        references: References,
        nearest: np.ndarray,
        reach: float,
        ridge: float,
        schedule: Schedule,
    ) -> "NeighbourCentred":
        # A start from the references' own fills would save cycles, but costs accuracy where gaps are many.
        moments = misspa(Resident(sample.z - references.centres(nearest, reach)), ridge, schedule)[0]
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
