"""The partial E-step: what a set of rows adds to T, under any regression of gaps on observed cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import dsyrk

from misspa_dask._detection.detection import Detection
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Batch, batch_spans
from misspa_dask._kernels.gaps import add_to_sketch
from misspa_dask._records import record
from misspa_dask._statistics.moments import Moments, mirror_lower, move_lower_triangles
from misspa_dask._statistics.patterns import Patterns
from misspa_dask._statistics.randomness import bootstrap_weights

_SKETCH_SIZE = 2**13


class Regression(ABC):
    """The M-step's result, from which each pattern's regression follows."""

    mean: np.ndarray

    @abstractmethod
    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        """Fill the centred block in place; see `conditional.condition` for the outputs."""

    def predict(self, z: np.ndarray) -> Prediction:
        return self._predict(z, z.dtype, True)

    def _predict(self, z: np.ndarray, dtype: DTypeLike, variances: bool) -> Prediction:
        parts = [Prediction(np.empty(0), np.empty(0))]
        for span in batch_spans(*z.shape):
            x, patterns = Patterns.centred(z[span].astype(dtype, copy=False), self.mean)
            out = Prediction(np.empty(patterns.columns.size), np.empty(patterns.columns.size * variances))
            self.fill(x, patterns, np.ones(len(x)), out, np.empty((0, 0), x.dtype))
            parts.append(Prediction(out.values + self.mean[patterns.columns], out.variances))
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))


@record("share")
@dataclass(frozen=True)
class Share:
    """Sums over some rows, taken about the regression's mean. Only gram's lower triangle is set."""

    weight: float
    total: np.ndarray
    gram: np.ndarray
    gaps: float
    log_determinant: float
    sketch: np.ndarray
    """A count sketch of the fills. It keeps their distances, for the stopping rule, in a fixed size."""

    def __add__(self, other: "Share") -> "Share":
        return Share(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def scatter(self) -> np.ndarray:
        return mirror_lower(self.gram.copy())

    def moments(self, origin: np.ndarray) -> Moments:
        return Moments.about(origin, self.weight, self.total, self.scatter())


def partial_e_step(
    regression: Regression,
    bootstrap: tuple[int, ...] | None,
    sketched: bool,
    batches: Iterable[Batch],
    censored: tuple[Detection, np.ndarray, float] | None = None,
) -> Share:
    """`censored` has the detection limits, the precision that correlates a row's gaps, and the ridge.

    The ridge is no spread of the values. Left in their variances, it would push them too far beyond a limit.
    """
    p = regression.mean.size
    weight = gaps = log_determinant = 0.0
    total, gram, single = np.zeros(p), np.zeros((p, p)), np.zeros((2, p, p), np.float32)
    sketch = np.zeros(_SKETCH_SIZE if sketched else 0)
    for z, rows, given in batches:
        x, patterns = Patterns.centred(z, regression.mean)
        weights = bootstrap_weights(bootstrap, rows) if given is None else given
        out, residual = Prediction(np.empty(patterns.columns.size), np.empty(0)), gram
        if x.dtype == np.float32:
            # The batch is summed by itself in single precision, and then added to T in double precision.
            residual = single[0]
        if censored is None:
            log_determinant += regression.fill(x, patterns, weights, out, residual)
        else:
            out, means = Prediction(*np.empty((2, out.values.size))), regression.mean[patterns.columns]
            regression.fill(x, patterns, weights, out, np.empty((0, 0)))
            law = out.values + means, np.maximum(out.variances - censored[2], 0)
            out.values[:] = censored[0].tilt(z, rows, law, censored[1], (weights, gram)).values - means
            x[np.isnan(z)] = out.values
        if sketched:
            values = out.values + regression.mean[patterns.columns]
            if given is not None:
                values *= np.repeat(np.sqrt(given), np.diff(patterns.starts))
            add_to_sketch(sketch, rows, patterns.starts, patterns.columns, values)
        weight += weights.sum()
        gaps += float(weights @ patterns.sizes)
        total += weights.astype(x.dtype) @ x
        if bootstrap is not None or given is not None:
            x *= np.sqrt(weights)[:, None]
        if residual is gram:
            dsyrk(1.0, x.T, 1.0, gram.T, overwrite_c=True)
        else:
            move_lower_triangles(gram, np.matmul(x.T, x, out=single[1]), residual)
    return Share(weight, total, gram, gaps, log_determinant, sketch)
