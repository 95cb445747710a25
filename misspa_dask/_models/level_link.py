"""From predictions of a category's indicators to the probabilities of its classes."""

import numpy as np
from scipy.special import log_softmax

from misspa_dask._kinds.expansion import Indicators

_SOFTNESS = 0.1
_NEWTON_STEPS = 25

Case = tuple[np.ndarray, np.ndarray]
"""One feature's terms (rows, classes, terms), and the rows' true classes."""

BY_INDICATOR, BY_SHARE = np.eye(4)[[0, 2]]
"""The weights that take predicted indicators as they are, and that ignore them."""


def linear_terms(indicators: Indicators, columns: np.ndarray) -> np.ndarray:
    """(rows, classes, 4): what a linear prediction of the columns says for each class.

    The terms are the logarithm of the predicted indicator, bent so as to stay above 0; that indicator
    itself; the class's share; and, in an order, how near the class is to the predicted place.
    """
    expected, shares = indicators.expected(columns), indicators.shares
    bent = (expected + np.hypot(expected, 2 * _SOFTNESS * shares)) / 2
    terms = np.zeros((*expected.shape, 4))
    terms[..., 0], terms[..., 1], terms[..., 2] = (
        np.log(np.maximum(bent, 1e-12)),
        expected - shares,
        np.log(shares),
    )
    if indicators.ordered and shares.size > 2:
        places, predicted = indicators.positions, (expected @ indicators.positions)[:, None]
        terms[..., 3] = places * predicted
    return terms


def link_loss(cases: list[Case], weights: np.ndarray) -> float:
    """Minus the log-likelihood under softmax(terms @ weights)."""
    return -sum(float(log_softmax(terms @ weights, axis=1)[np.arange(len(y)), y].sum()) for terms, y in cases)


def fit_weights(cases: list[Case], prior: np.ndarray, firmness: float = 1.0) -> np.ndarray:
    """The weights that minimise `link_loss` + firmness * |weights - prior|² / 2, by Newton's method."""

    def loss(weights: np.ndarray) -> float:
        return firmness * float(np.square(weights - prior).sum()) / 2 + link_loss(cases, weights)

    weights, least = prior, loss(prior)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = firmness * (weights - prior), firmness * np.eye(prior.size)
        for terms, classes in cases:
            chances = np.exp(log_softmax(terms @ weights, axis=1))
            centred = terms - chances[:, None] @ terms
            slope -= centred[np.arange(len(classes)), classes].sum(axis=0)
            flat = centred.reshape(-1, prior.size)
            curvature += (flat * chances.reshape(-1, 1)).T @ flat
        step = np.linalg.solve(curvature, slope)
        if step @ slope < 1e-3:
            break
        while not (tried := loss(weights - step)) <= least and np.abs(step).max() > 1e-9:
            step /= 2
        weights, least = weights - step, tried
    return weights
