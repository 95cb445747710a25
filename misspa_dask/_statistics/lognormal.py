"""Whether values are lognormal, by their own distribution."""

import numpy as np
from scipy.special import log_ndtr, ndtri

_LEAST_GAIN = 0.1
"""The log likelihood that logarithms must gain for each cell. They do from a spread of about 0.37 on."""
_LEAST_GROWTH = 0.5
_CLEARLY = 3.0
"""The log likelihood by which a feature's own values outweigh what is expected of it: odds of 20 to 1."""


def are_intensities(values: np.ndarray) -> bool:
    """Whether positive values spread in proportion to their size, within features or between them."""
    values = values[:, np.count_nonzero(~np.isnan(values), axis=0) > 2]
    logs = np.log(values)
    varied = np.nanstd(logs, axis=0) > 0
    if varied.sum() < 2:
        return False
    levels = np.nanmean(logs[:, varied], axis=0)
    spreads, relative = (np.log(np.nanstd(part[:, varied], axis=0)) for part in (values, logs))
    if np.mean(spreads - relative - levels) > _LEAST_GAIN:
        return True
    return bool(levels.std() > _LEAST_GROWTH and np.polyfit(levels, spreads, 1)[0] > _LEAST_GROWTH)


def _log_likelihood(ordered: np.ndarray, below: np.ndarray, power: float) -> np.ndarray:
    """Each sorted column's log likelihood, if this power of it is normal and `below` values lie under it.

    The law is the line through the normal quantile plot. A power of 0 stands for the logarithm.
    """
    seen, logs = ~np.isnan(ordered), np.log(ordered)
    x, count = np.exp(power * logs) if power else logs, seen.sum(axis=0)
    with np.errstate(all="ignore"):
        scores = np.where(seen, ndtri((np.arange(len(x))[:, None] + below + 0.5) / (count + below)), np.nan)
        sd = np.nanstd(x, axis=0) / np.nanstd(scores, axis=0)
        z = (x - np.nanmean(x, axis=0)) / sd + np.nanmean(scores, axis=0)
        density = np.log((power or 1) / sd) + (power - 1) * logs - z**2 / 2
        return np.nansum(density, axis=0) + below * log_ndtr(z[0])


def are_plainly_lognormal(values: np.ndarray) -> np.ndarray:
    """For positive columns with random gaps: far likelier than normal, and no root is clearly better."""
    ordered, none = np.sort(values, axis=0), np.zeros(values.shape[1])
    log, linear, *roots = (_log_likelihood(ordered, none, power) for power in (0, 1, 1 / 2, 1 / 3))
    least = np.maximum(_LEAST_GAIN * np.count_nonzero(~np.isnan(values), axis=0), _CLEARLY)
    return (log - linear > least) & (log + _CLEARLY > np.maximum(*roots))


def are_lognormal_above(values: np.ndarray, below: np.ndarray, expected: bool) -> np.ndarray:
    """For positive columns that have lost so many lowest values. Where they leave a doubt, as `expected`."""
    ordered = np.sort(values, axis=0)
    gain = np.nan_to_num(_log_likelihood(ordered, below, 0) - _log_likelihood(ordered, below, 1))
    return gain > (-_CLEARLY if expected else _CLEARLY)
