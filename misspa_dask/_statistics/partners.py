"""Whether features have better predictors far away than nearby, and which those are.

All of it works on `sample` (p, rows) float32: standardised features, with zero in the gaps.
"""

from itertools import pairwise

import numpy as np

from misspa_dask._kernels.columns import pair_products
from misspa_dask._statistics.screening import screen_data, unit_rows

_PROBES = 192
_FACTORS, _FEATURES_FOR_FACTORS = 16, 2048
_LEAST_GAIN, _STANDARD_ERRORS = 0.05, 3.0
_FEWEST_ROWS = 16
_PARTNERS = 4


def remove_factors(sample: np.ndarray) -> None:
    """In place. What drives all the features can be read off any window, so it is no reason to look far."""
    some = sample[:: -(-len(sample) // _FEATURES_FOR_FACTORS)]
    count = min(_FACTORS, sample.shape[1] // 16, len(sample) // 256)
    factors = np.linalg.eigh(some.T @ some)[1][:, ::-1][:, :count]
    for start in range(0, len(sample), _FEATURES_FOR_FACTORS):
        part = sample[start : start + _FEATURES_FOR_FACTORS]
        part -= part @ factors @ factors.T


def lie_far_apart(sample: np.ndarray, borders: np.ndarray, spans: list[range]) -> bool:
    """Whether a feature's best partner anywhere explains more of it than its best within its window.

    Window k fills borders[k]:borders[k + 1], and reads spans[k]. The partners are chosen on half of the
    rows, and judged on the others.
    """
    if sample.shape[1] < _FEWEST_ROWS:
        return False
    probes = np.unique(np.linspace(0, len(sample) - 1, _PROBES + 2).astype(int)[1:-1])
    choosing, partners = unit_rows(sample[:, ::2]), []
    for window, span in enumerate(spans):
        own = probes[(probes >= borders[window]) & (probes < borders[window + 1])]
        scores = np.abs(choosing[own] @ choosing.T)
        scores[np.arange(own.size), own] = 0
        near = scores[:, span.start : span.stop].argmax(axis=1) + span.start
        partners.append(np.column_stack([near, scores.argmax(axis=1)]))
    rows = np.column_stack([probes, np.concatenate(partners)])
    judging = unit_rows(sample[rows.ravel(), 1::2]).reshape(*rows.shape, -1)
    near, anywhere = 1 - np.einsum("ir,ikr->ki", judging[:, 0], judging[:, 1:]) ** 2
    gains = near - anywhere
    return bool(
        gains.mean() > max(_LEAST_GAIN * near.mean(), _STANDARD_ERRORS * gains.std() / gains.size**0.5)
    )


def best_inputs(sample: np.ndarray, borders: list[int], most: int) -> list[np.ndarray]:
    """For each window, its own features and their closest partners: at most so many, ascending."""
    p, features = len(sample), np.arange(len(sample))
    partners = screen_data(sample, _PARTNERS, features)
    strength = np.abs(pair_products(unit_rows(sample), features, partners))
    by_chance = np.sqrt(2 * np.log(p) / sample.shape[1])
    found = []
    for start, stop in pairwise(borders):
        # Every feature's first partner comes before any feature's second.
        wanted = partners[start:stop].T[(strength[start:stop] > min(by_chance, 0.5)).T]
        wanted = np.concatenate([features[start:stop], wanted])
        found.append(np.sort(wanted[np.sort(np.unique(wanted, return_index=True)[1])[:most]]))
    return found
