"""Each feature's candidates: the features most correlated with it."""

from typing import NamedTuple

import numpy as np

from misspa_dask._kernels.selection import collect_pairs, largest, strongest

_PRODUCT_CELLS = 2**22
_TILE, _PROBE_STEP = 1024, 16
_FEWEST_SAMPLES_TO_HALVE, _FEATURES_TO_HALVE = 128, range(8192, 2**16)


class Candidates(NamedTuple):
    features: np.ndarray
    """(targets, K) int32, the most correlated first."""
    correlations: np.ndarray


def screen_covariance(covariance: np.ndarray, count: int) -> Candidates:
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    # Rounded, so that the order of summation cannot choose between equal features.
    scores = np.abs(covariance / spread / spread[:, None]).astype(np.float32)
    chosen = strongest(np.ascontiguousarray(scores), min(count, len(scores) - 1), np.arange(len(scores)))
    return Candidates(chosen, np.take_along_axis(scores, chosen, axis=1))


def unit_rows(z: np.ndarray) -> np.ndarray:
    """Rows whose inner products are correlations."""
    unit = z - z.mean(axis=1, keepdims=True)
    unit /= np.maximum(np.sqrt(np.einsum("ij,ij->i", unit, unit)), 1e-30)[:, None]
    return unit


def screen_data(z: np.ndarray, count: int, targets: np.ndarray) -> np.ndarray:
    """Candidates (p, K) from filled float32 data z (p, n), with no p x p matrix; valid only for `targets`."""
    unit = unit_rows(z)
    p = len(unit)
    count = min(count, p - 1)
    found = np.zeros((p, count), np.int32)
    halves = unit.shape[1] >= _FEWEST_SAMPLES_TO_HALVE and p in _FEATURES_TO_HALVE and 0 < 32 * count < p
    if halves and 4 * targets.size > 3 * p:
        targets = targets[~_from_half_the_product(unit, found)[targets]]
    size = max(_PRODUCT_CELLS // p, 256)
    buffer = np.empty((min(size, targets.size), p), np.float32)
    for start in range(0, targets.size if count else 0, size):
        block = targets[start : start + size]
        scores = np.matmul(unit[block], unit.T, out=buffer[: block.size])
        found[block] = strongest(scores, count, block)
    return found


def _from_half_the_product(unit: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Set `found`, forming each pair's correlation once. Returns the features for which it has succeeded.

    A few of the features give each one a floor, which about twice as many as are wanted should reach.
    Those are collected, and hold the strongest unless they are too few, or too many for the room.
    """
    p, count = found.shape
    rank = int(count / _PROBE_STEP + 3 * (count / _PROBE_STEP) ** 0.5) + 2
    blocks = [slice(start, min(start + _TILE, p)) for start in range(0, p, _TILE)]
    probe, floors = np.ascontiguousarray(unit[::_PROBE_STEP]), np.empty(p, np.float32)
    for block in blocks:
        sizes = np.abs(unit[block] @ probe.T)
        floors[block] = np.take_along_axis(sizes, largest(sizes, rank)[:, -1:], axis=1)[:, 0]
    room = _PROBE_STEP * int(rank + 3 * rank**0.5)
    sizes, partners = np.zeros((p, room), np.float32), np.zeros((p, room), np.uint16)
    reached, buffer = np.zeros(p, np.int64), np.empty(_TILE * _TILE, np.float32)
    for k, down in enumerate(blocks):
        for across in blocks[k:]:
            shape = down.stop - down.start, across.stop - across.start
            tile = np.matmul(unit[down], unit[across].T, out=buffer[: shape[0] * shape[1]].reshape(shape))
            collect_pairs(tile, down.start, across.start, floors, reached, sizes, partners)
        found[down] = np.take_along_axis(partners[down], largest(sizes[down], count), axis=1)
    return (count <= reached) & (reached <= room)
