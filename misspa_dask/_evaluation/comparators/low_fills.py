"""The fills with which people push every gap down: the minimum, half of it, and a downshifted normal."""

from collections.abc import Callable

import numpy as np

from misspa_dask._statistics.lognormal import are_intensities

_SHIFT, _WIDTH = 1.8, 0.3
"""Perseus's defaults, in each sample's standard deviations."""


def _are_raw(values: np.ndarray, scaled: bool) -> bool:
    return not scaled and not (values <= 0).any() and are_intensities(values)


def _minimum(values: np.ndarray, scaled: bool, seed: int) -> tuple[np.ndarray, str]:
    return np.fmin.reduce(values, axis=0), ""


def _half_minimum(values: np.ndarray, scaled: bool, seed: int) -> tuple[np.ndarray, str]:
    least = np.fmin.reduce(values, axis=0)
    if scaled:
        return least - np.log(2), ""
    return (least / 2, "") if _are_raw(values, scaled) else (least - 1, "taking the values as log2")


def _downshift(values: np.ndarray, scaled: bool, seed: int) -> tuple[np.ndarray, str]:
    raw = _are_raw(values, scaled)
    logs = np.ma.masked_invalid(np.log(values) if raw else values)
    mean, sd = (part.filled(np.nan)[:, None] for part in (logs.mean(axis=1), logs.std(axis=1)))
    drawn = mean + sd * (_WIDTH * np.random.default_rng(seed).standard_normal(values.shape) - _SHIFT)
    return (np.exp(drawn), "on logarithms") if raw else (drawn, "")


LOW_FILLS: dict[str, Callable[[np.ndarray, bool, int], tuple[np.ndarray, str]]] = {
    "minimum": _minimum,
    "halfminimum": _half_minimum,
    "downshift": _downshift,
}
"""From values, whether they are on a scale already, and a seed: what to put in the gaps, and a remark."""
