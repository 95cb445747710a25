"""Each column as a series within subjects: its law, the fit of that law, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit

from misspa_dask._kernels.series import FILTER, ROW, SIMULATE, SMOOTH, STATE, run_series
from misspa_dask._records import record
from misspa_dask._statistics.visits import Visits

_STARTS = np.array(list(product((-1.0,), (-6.0, -2.0, 1.0, 4.0), (-4.0, -2.0, 0.0), (-2.0, 2.0), (-5.0,))))
"""Where the search may start, in the terms of `_laws`."""
_ENDS = np.array([[-7.0, -12.0, -9.0, -4.0, -12.0], [9.0, 7.0, 2.0, 4.0, -1.0]])
_NOISE_ALONE = np.array([[-30.0, 30.0, 0.0, 0.0, 0.0]])
_BY_CHANCE = (2.0, 5.0)
"""Twice the log-likelihood that few meaningless columns gain: from a level, and from all five parameters."""
_STRIDES = (2.0, 2.0, 1.0, 1.0, 0.5, 0.25)
_MOST_SHARING = 256
_PRIOR_SPREAD = 3.0
"""Of a column's parameters about those of all the columns. A factor of 20 in an odds or a rate: it decides
only where a column has few values."""


def _run(mode: int, y: np.ndarray, visits: Visits, laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means, variances, work = np.empty(y.shape), np.empty(y.shape), np.empty((visits.sizes.max(), ROW))
    given = np.ascontiguousarray(y), np.append(visits.starts, len(y)), visits.steps, np.array(laws, order="C")
    run_series(mode, *given, np.empty(STATE), work, means, variances)
    return means, variances


def _laws(points: np.ndarray, step: float) -> np.ndarray:
    """Laws of variance 1. A point has the logits of the level's share and of the noise's share of the rest,
    the logarithm of the rate in usual steps, the logit of the bend, and the logarithm of the fading."""
    (level, noise, _, bend, _), (rate, fading) = expit(points.T), np.exp(points.T[[2, 4]]) / step
    return np.column_stack([level, (1 - level) * (1 - noise), (1 - level) * noise, rate, bend, fading])


def _descend(loss: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axes: range) -> np.ndarray:
    """A compass search for each row of `points` at once. `loss` gives a number for each."""
    least = loss(points)
    for stride, axis in product(_STRIDES, axes):
        origin = points
        for sign in (1, -1):
            tried = np.clip(origin + sign * stride * np.eye(5)[axis], *_ENDS)
            losses = loss(tried)
            points, least = np.where((losses < least)[:, None], tried, points), np.minimum(losses, least)
    return points


@record("smoother")
@dataclass(frozen=True)
class Smoother:
    laws: np.ndarray
    """(columns, 6), as `run_series` takes them."""

    @classmethod
    def fit(cls, y: np.ndarray, visits: Visits, weights: np.ndarray, wide: bool = False) -> "Smoother":
        """By maximum likelihood, with weighted rows, and a prior about the law that suits all columns.

        Those of wide data have few values, and differ only in their variance and their level's share.
        """
        moves = visits.steps[(visits.steps > 0) & (visits.steps < np.inf)]
        step = float(np.median(moves)) if moves.size else 1.0
        seen = ~np.isnan(y) * weights[:, None]
        counts, known = np.maximum(seen.sum(axis=0), 1e-9), np.nan_to_num(y)

        def fitted(points: np.ndarray, some: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
            """Minus twice each column's log-likelihood at its best variance, and that variance."""
            n, weights = counts[some], seen[:, some]
            means, variances = _run(
                FILTER, y[:, some], visits, np.broadcast_to(_laws(points, step), (n.size, 6))
            )
            # One more cell of variance 1 keeps a column with hardly any values from being certain.
            scale = (np.einsum("ij,ij->j", (known[:, some] - means) ** 2 / variances, weights) + 1 / n) / n
            logs = np.log(variances, dtype=np.float32)
            return n * np.log(scale) + np.einsum("ij,ij->j", logs, weights), scale

        # Without times, the wandering part is only more noise.
        axes, starts = (
            (range(5), _STARTS) if moves.size else (range(1), np.array([[-1.0, 7.0, 0.0, 0.0, -12.0]]))
        )
        some = slice(None, None, -(-counts.size // _MOST_SHARING) if wide else 1)
        losses = np.array([fitted(start[None], some)[0] for start in starts])
        common = starts[losses.sum(axis=1).argmin(), None]

        def doubt(points: np.ndarray) -> np.ndarray:
            return np.sum((points - common) ** 2, axis=1) / _PRIOR_SPREAD**2

        if wide:
            common = _descend(lambda tried: fitted(tried, some)[0].sum(keepdims=True), common, axes)
            points, axes = common.repeat(counts.size, axis=0), range(1)
        else:
            points = starts[(losses + doubt(starts)[:, None]).argmin(axis=0)]
        points = _descend(lambda tried: fitted(tried)[0] + doubt(tried), points, axes)
        laws = _laws(points, step)
        # What chance alone would gain is taken off, as James and Stein do, and becomes noise.
        gains = fitted(_NOISE_ALONE)[0] - fitted(points)[0]
        gains = np.full(gains.size, gains.mean()) if wide else (gains + gains.mean()) / 2
        laws[:, :2] *= np.maximum(1 - (_BY_CHANCE[len(axes) > 1] / np.maximum(gains, 1e-9)) ** 2, 0)[:, None]
        laws[:, 2] = np.maximum(1 - laws[:, 0] - laws[:, 1], laws[:, 2])
        laws[:, :3] *= fitted(points)[1][:, None]
        return cls(laws)

    @property
    def variances(self) -> np.ndarray:
        """Of a cell whose subject has no other."""
        return self.laws[:, :3].sum(axis=1)

    def predict(self, y: np.ndarray, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each cell (rows, columns), given its subject's other cells."""
        return _run(SMOOTH, y, visits, self.laws)

    def correlated(self, noise: np.ndarray, gaps: np.ndarray, visits: Visits) -> np.ndarray:
        """From independent standard normal noise for all cells, to such noise for the `gaps` that is
        correlated as their errors are: what the smoother misses of a series that the noise drives."""
        series = _run(SIMULATE, noise, visits, self.laws)[0]
        means, variances = self.predict(np.where(gaps, np.nan, series), visits)
        return (series - means)[gaps] / np.sqrt(variances[gaps])
