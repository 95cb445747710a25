"""The scales on which a number can be modelled, each with its way there and back."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

LINEAR, LOG, LOGIT, SQUARE_ROOT, CUBE_ROOT = "linear", "log", "logit", "square root", "cube root"


class Scale(NamedTuple):
    forward: np.ufunc
    back: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    """From a normal law's means and variances to its means in the user's units, and the slopes that carry
    standard errors there. Variances of zero give the medians."""
    domain: tuple[float, float] = (0.0, np.inf)
    domain_text: str = "above 0"


def _from_log(values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    back = np.exp(values + variances / 2)
    return back, back


def _from_logit(values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean has no closed form, so this is always the median."""
    back = expit(values)
    return back, back * (1 - back)


def _from_root(degree: int, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.maximum(values, 0)
    back = root**2 + variances if degree == 2 else root**3 + 3 * root * variances
    return back, degree * np.maximum(back, variances ** (degree / 2)) ** (1 - 1 / degree)


_NOT_NEGATIVE = (-1e-30, np.inf), "of at least 0"
SCALES = {
    LOG: Scale(np.log, _from_log),
    LOGIT: Scale(logit, _from_logit, (0.0, 1.0), "strictly between 0 and 1"),
    SQUARE_ROOT: Scale(np.sqrt, partial(_from_root, 2), *_NOT_NEGATIVE),
    CUBE_ROOT: Scale(np.cbrt, partial(_from_root, 3), *_NOT_NEGATIVE),
}
"""All but the linear one, which needs no arithmetic."""
