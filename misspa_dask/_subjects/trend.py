"""The course over time that all subjects share, such as growth, or what a year did to every country."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from misspa_dask._records import record
from misspa_dask._statistics.visits import Visits

_MOST_KNOTS = 24
_STIFFNESSES = 10.0 ** np.arange(-2, 6)
_ROUNDS = 3
_CLEAR_GAIN = 20.0
_PRICE = 4.0
"""Of a degree of freedom, in the criterion that chooses the stiffness. Twice Akaike's, since a subject's
rows are not independent."""


def _hats(knots: np.ndarray, times: np.ndarray) -> csr_array:
    """(rows, knots): the weights that interpolate. They hold at the ends, and are 0 for an unknown time."""
    known = ~np.isnan(times)
    places = np.interp(np.where(known, times, knots[0]), knots, np.arange(knots.size))
    left = np.minimum(places.astype(np.intp), knots.size - 2)
    weights = np.column_stack([left + 1 - places, places - left]) * known[:, None]
    parts = weights.ravel(), (left[:, None] + [0, 1]).ravel(), 2 * np.arange(times.size + 1)
    return csr_array(parts, shape=(times.size, knots.size))


@record("trend")
@dataclass(frozen=True)
class Trend:
    knots: np.ndarray
    values: np.ndarray
    """(knots, columns), joined by straight lines."""

    @classmethod
    def fit(cls, z: np.ndarray, visits: Visits, weights: np.ndarray, varying: np.ndarray) -> "Trend | None":
        """Penalised least squares, in turn with the subjects' levels. One subject's course is its own."""
        times = visits.times[~np.isnan(visits.times)]
        knots = np.unique(times)
        if knots.size < 2 or visits.starts.size < 2:
            return None
        if knots.size > _MOST_KNOTS:
            knots = np.unique([*np.quantile(times, np.linspace(0, 1, _MOST_KNOTS)), knots[-1]])
        hats, inner = _hats(knots, visits.times), np.arange(knots.size - 1)
        seen = (~np.isnan(z) & ~np.isnan(visits.times)[:, None]) * weights[:, None]
        known, counts = np.nan_to_num(z), np.maximum(seen.sum(axis=0), 1e-9)
        gram = (hats.power(2).T @ seen).T[:, None] * np.eye(knots.size)
        gram[:, inner, inner + 1] = gram[:, inner + 1, inner] = ((hats[:, :-1] * hats[:, 1:]).T @ seen).T
        slopes = np.diff(np.eye(knots.size), axis=0)
        bends = np.diff(slopes / np.diff(knots)[:, None], axis=0) * np.diff(knots).mean()
        # The stiffest course is flat, and a straight one comes before it.
        roughness = bends.T @ bends + 0.01 * slopes.T @ slopes + 1e-7 * np.eye(knots.size)
        values, sizes = (
            np.zeros((z.shape[1], knots.size)),
            np.add.reduceat(~np.isnan(z), visits.starts, dtype=float),
        )
        for _ in range(_ROUNDS):
            # A lone row cannot tell its level from the course.
            left = np.add.reduceat(np.nan_to_num(z - hats @ values.T), visits.starts)
            rest = known - visits.spread(left * (sizes > 1) / (sizes + 0.5))
            sums, squares = (hats.T @ (seen * rest)).T, np.sum(seen * rest**2, axis=0) + 1e-9 * counts
            values, best = np.zeros_like(values), np.zeros(z.shape[1])
            for stiffness in _STIFFNESSES:
                inverse = np.linalg.inv(gram + stiffness * roughness)
                tried = np.einsum("jab,jb->ja", inverse, sums)
                saved = np.sum(tried * (2 * sums - np.einsum("jab,jb->ja", gram, tried)), axis=1)
                gain = -counts * np.log(np.maximum(1 - saved / squares, 1e-9))
                net = gain - _PRICE * np.sum(inverse * gram, (1, 2))
                # A course that barely pays its price is shrunk, so that none appears with a jump.
                tried *= np.minimum(net / _CLEAR_GAIN, 1)[:, None]
                values, best = np.where((net > best)[:, None], tried, values), np.maximum(net, best)
        values *= varying[:, None]
        return cls(knots, np.ascontiguousarray(values.T)) if values.any() else None

    def at(self, times: np.ndarray) -> np.ndarray:
        return _hats(self.knots, times) @ self.values
