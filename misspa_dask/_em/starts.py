"""A start for features that most rows lack.

A cycle moves such a feature's regression only by the share of rows that have it. But that regression is,
all but exactly, the one among those rows alone. So the features are taken in stages, from the most
observed to the least, and each stage is regressed on the earlier ones in the rows that have it.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from misspa_dask._em.gaussian import JITTER, factorise
from misspa_dask._em.rows import Batch, Resident, Rows, sample_spans
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._statistics.moments import Moments

_RARE, _IN_A_BLOCK = 0.05, 0.75
_MOST_STAGES = 8
_GATHERED_CELLS = 2**23
_SCHEDULE = Schedule(max_iter=10, tol=1e-2, for_fills=True)


def _having(feature: int, batches: Iterable[Batch]) -> list[np.ndarray]:
    return [batch.z[~np.isnan(batch.z[:, feature])].astype(np.float64, copy=False) for batch in batches]


def _rows_having(rows: Rows, feature: int) -> np.ndarray:
    n, p = rows.shape
    most = max(_GATHERED_CELLS // p, 3 * p)
    spans = sample_spans(n, int(most * n / max(rows.observed[feature], 1)))
    z = np.concatenate(rows.reduce(f"having-{feature}", partial(_having, feature), spans, "start"))
    return z[:: max(len(z) // most, 1)]


def _moments(z: np.ndarray, features: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    return misspa(Resident(np.compress(features, z, axis=1)), ridge, _SCHEDULE)[0].parameters(False)


def by_stages(rows: Rows, ridge: float, in_blocks: bool, start: Moments | None) -> Moments | None:
    """T with the rare features regressed anew, or with `in_blocks` all that a good part of the rows lacks.

    The other features are as in `start`, or are fitted here. Without any such feature it is `start` itself.
    """
    n, p = rows.shape
    late = rows.observed < (_IN_A_BLOCK if in_blocks else _RARE) * rows.observed.max()
    if not late.any():
        return start
    mean, covariance = (np.zeros(p), np.eye(p)) if start is None else start.parameters(False)
    done, waiting = ~late, late.copy()
    if start is None and done.any():
        z = _rows_having(rows, int(np.argmax(rows.observed)))
        mean[done], covariance[np.ix_(done, done)] = _moments(z, done, ridge)
    covariance[late], covariance[:, late], mean[late] = 0.0, 0.0, 0.0
    covariance[late, late] = 1.0
    for _ in range(_MOST_STAGES):
        if not waiting.any():
            break
        leader = int(np.argmax(np.where(waiting, rows.observed, -1)))
        z, waiting[leader] = _rows_having(rows, leader), False
        if len(z) < 2:
            continue
        seen = np.isnan(z).mean(axis=0) <= 0.4
        stage, given = (waiting | (np.arange(p) == leader)) & seen, done & seen
        waiting &= ~stage
        # Where the rows are too few for the regression, its fixed point is one that the cycles do not reach.
        if ridge == 0 and len(z) <= 2 * given.sum():
            continue
        own_mean, own = _moments(z, stage | given, ridge)
        m, o = stage[stage | given], given[stage | given]
        # The cycles add the ridge to all n rows, of which only a share informs this regression.
        system = own[np.ix_(o, o)] + (ridge * n / rows.observed[leader] + JITTER) * np.eye(o.sum())
        betas = cho_solve((factorise(system), True), own[np.ix_(o, m)]) if o.any() else np.zeros((0, m.sum()))
        residual = own[np.ix_(m, m)] - own[np.ix_(m, o)] @ betas
        link = (covariance[:, given] + ridge * np.eye(p)[:, given]) @ betas
        mean[stage] = own_mean[m] + (mean[given] - own_mean[o]) @ betas
        covariance[:, stage], covariance[stage] = link, link.T
        covariance[np.ix_(stage, stage)] = residual + betas.T @ link[given]
        done |= stage
    return Moments.of(mean, covariance, n)
