"""Hiding observed cells of a bounded sample, so that models can be scored on them."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._em.rows import Resident
from misspa_dask._models.blend import Bench
from misspa_dask._models.method import Method
from misspa_dask._models.tall import TallBench
from misspa_dask._models.wide import WideBench
from misspa_dask._statistics.randomness import uniform

_SHARE = 0.05
_ENOUGH_CELLS = 6000
_MOST_FOLDS = 10
_TARGET_CELLS = 7000
_FEWEST_TARGETS = 600
_PLENTY_OF_CELLS = 50_000
_FEWEST_SCORED_ROWS = 1000
_FEWEST_LEFT = 3
_HOLDOUT, _TARGETS = 101, 102


@dataclass(frozen=True)
class Fold:
    """A bench that knows nothing of the hidden cells, not even through the features' means and spreads."""

    bench: Bench
    z: np.ndarray
    """The rows that the bench's trials predict."""
    held: np.ndarray
    """Which of their gaps are the hidden cells."""
    truth: np.ndarray
    feature: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray


def make_folds(z: np.ndarray, offsets: np.ndarray, method: Method, wide: bool) -> list[Fold]:
    """Each fold hides another twentieth of the cells; a small matrix gets several, to have enough of them."""
    n, p = z.shape
    eligible = ~np.isnan(z)
    targets = None
    count = max(int(_TARGET_CELLS / (_SHARE * n)), _FEWEST_TARGETS)
    if wide and method.kind == "auto" and count < p:
        targets = np.sort(np.argsort(uniform((method.seed, _TARGETS), np.arange(1), np.arange(p))[0])[:count])
        eligible &= np.isin(np.arange(p), targets)
    stride = 1
    if not wide and not method.literal:
        # Rows with more gaps cost more, so cells are hidden in no more of them than the scores need.
        stride = max(min(int(_SHARE * eligible.sum()) // _PLENTY_OF_CELLS, n // _FEWEST_SCORED_ROWS), 1)
        eligible &= (np.arange(n) % stride == 0)[:, None]
    lots = (uniform((method.seed, _HOLDOUT), np.arange(n), np.arange(p)) / _SHARE).astype(np.uint8)
    wanted = min(int(np.ceil(_ENOUGH_CELLS / max(_SHARE * eligible.sum(), 1))), _MOST_FOLDS)
    # Trials only have to rank settings, so they need not converge as far as the user's fit.
    rough = replace(
        method,
        max_iter=min(method.max_iter, 20),
        tol=max(method.tol, 1e-4 if method.kind == "lasso" else 1e-2),
    )
    folds = []
    for lot in range(wanted):
        hidden = eligible & (lots == lot)
        rest = np.where(hidden, np.nan, z)
        spread = np.fmax.reduce(rest, axis=0) > np.fmin.reduce(rest, axis=0)
        needed = ~spread | (np.count_nonzero(~np.isnan(rest), axis=0) < _FEWEST_LEFT)
        hidden[:, needed], rest[:, needed] = False, z[:, needed]
        if not hidden.any():
            continue
        shift, stretch = _standardise(rest, method.centred)
        bench: Bench
        if wide:
            bench = WideBench(rest, (offsets + shift) / stretch, rough, targets)
        else:
            bench = TallBench(Resident(rest), rough, stride=stride)
        feature, scored = np.nonzero(hidden)[1], np.ascontiguousarray(rest[::stride])
        held = hidden[::stride][np.isnan(scored)]
        folds.append(Fold(bench, scored, held, z[hidden], feature, shift[feature], stretch[feature]))
    return folds


def _standardise(z: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """In place. A feature without spread in this sample keeps the scale that it has in the whole matrix."""
    seen = ~np.isnan(z)
    count = np.maximum(seen.sum(axis=0), 1)
    shift = np.zeros(z.shape[1]) if centred else z.sum(axis=0, where=seen) / count
    z -= shift
    stretch = np.sqrt(np.square(z).sum(axis=0, where=seen) / count)
    stretch[stretch < 1e-6] = 1.0
    z /= stretch
    return shift, stretch
