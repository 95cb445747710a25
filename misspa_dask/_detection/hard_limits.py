"""The chance, feature by feature, that its gaps are the values under a hard limit.

Such a feature is a normal law that is cut off just where its share of gaps says. Skewed and bounded values
have a lower edge too, so the shape is weighed against theirs. The spacings between order statistics are
nearly independent, and in proportion to those of a law's quantiles, which gives a likelihood without a fit.
"""

from functools import cache

import numpy as np
from scipy import special

from misspa_dask._detection.scores import dot, normal_scores, predicted, shift_of_cut, unit

_FEWEST_VALUES, _MOST_TESTED = 60, 256
_PLACES = np.array([0, 0.01, 0.03, 0.07, 0.13, 0.21, 0.31, 0.43, 0.56, 0.69, 0.8, 0.89, 0.95, 0.985])
"""The order statistics used, as shares of a feature's values. They crowd at the edge, where shapes differ."""
_SLACK, _SLACK_OF_ANY_SHAPE = 0.06, 0.4
"""How far a log spacing may stray from a shape's: real values are never quite normal."""
_CUT, _PRIORS_OF_CUT = np.array([1, 0.85, 0.67]), np.array([0.035, 0.01, 0.005])
"""The part of a feature's gaps that a limit explains, the rest being random. One feature in 20 has one."""
_LONGEST_TAIL = 0.55
"""The span of the lowest 5% of the values, in interquartile ranges, where a limit has taken the lowest 1%."""
_COMMON = np.array([0.01, 0.1, 0.3, 0.6, 0.97])
"""The shares of the features that may have one shape in common."""


@cache
def _rivals() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The shapes of values without a limit: normal scores, the quantiles there, priors and slacks."""
    z = np.linspace(-4, 4, 161)
    u, shapes = special.ndtr(z), np.geomspace(0.7, 12, 14)[:, None]
    families = [
        (0.5, _SLACK, np.expm1(np.linspace(0.01, 1.2, 12)[:, None] * z)),  # normal to lognormal
        (0.15, _SLACK, special.gammaincinv(shapes, u)),
        (0.05, _SLACK, (-np.log1p(-u)) ** (1 / np.sqrt(shapes))),  # Weibull
        (0.08, _SLACK, np.vstack([special.betaincinv(a, shapes[1:], u) for a in (1, 1.2, 1.5, 2)])),
        # A normal law with a bound of its own, as in a study of adults, is cut at any other share.
        (0.02, _SLACK, special.ndtri(1 - np.linspace(0.05, 0.98, 24)[:, None] * (1 - u))),
        (0.2, _SLACK_OF_ANY_SHAPE, np.vstack([z, u, np.exp(z / 2), -np.log1p(-u)])),
    ]
    priors, slacks = np.array([(w / len(q), slack) for w, slack, q in families for _ in q]).T
    return z, np.vstack([family[2] for family in families]), priors, slacks


def _untied(ordered: np.ndarray) -> np.ndarray:
    """Rounded values, spread evenly over the step to which they are rounded."""
    distinct, counts = np.unique(ordered, return_counts=True)
    step = np.quantile(np.diff(distinct), 0.25)
    place = np.arange(ordered.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.sort(ordered + step * ((place + 0.5) / np.repeat(counts, counts) - 0.5))


def _by_shape(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The log likelihoods of normal laws that have lost these lowest `shares`, and then of each rival."""
    ranks = np.unique((_PLACES * ordered.size).astype(int))
    steps, at = np.diff(ranks), (ranks + 0.625) / (ordered.size + 0.25)
    found = np.log(np.diff(_untied(ordered)[ranks]) + 1e-300) - special.digamma(steps) + np.log(steps)
    z, quantiles, _, slacks = _rivals()
    place = np.interp(special.ndtri(at), z, np.arange(z.size))
    left, part = place.astype(int), place % 1
    rivals = quantiles[:, left] * (1 - part) + quantiles[:, left + 1] * part
    shapes = np.vstack([special.ndtri(1 - (1 - shares[:, None]) * (1 - at)), rivals])
    weights = 1 / (
        special.polygamma(1, steps) + np.append(np.full(shares.size, _SLACK), slacks)[:, None] ** 2
    )
    misfit = found - np.log(np.diff(shapes))
    misfit -= np.average(misfit, axis=1, weights=weights)[:, None]  # the unknown unit
    return ((np.log(weights) - weights * misfit**2).sum(axis=1) - np.log(weights.sum(axis=1))) / 2


def _log_normal(x: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return -(x**2 / variance + np.log(2 * np.pi * variance)) / 2


def _by_prediction(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The log Bayes factor from the other features, which predict a known amount less in the gaps."""
    gaps = np.isnan(values[:, chosen])
    low = values.copy()
    low[:, chosen] = np.where(gaps, -np.inf, values[:, chosen])
    guess = unit(predicted(normal_scores(low))[:, chosen]) * np.sqrt(len(values))
    share, seen = gaps.mean(axis=0), (~gaps).sum(axis=0)
    z = np.nan_to_num(values[:, chosen] - np.nanmean(values[:, chosen], axis=0))
    mean, spread = shift_of_cut(share)
    distance = mean / share / spread
    expected = distance * dot(guess, z) / np.sqrt(dot(z, z) * seen)
    found = -dot(guess, gaps) / seen / share
    # Each half of the rows is predicted from the other, which doubles the variance of what both show.
    noise = 2 / (seen * share)
    cut = _log_normal(found - expected, noise + distance**2 / seen + (0.25 * expected) ** 2)
    # One feature in five may have gaps that follow the others, by any amount.
    return cut - np.logaddexp(_log_normal(found, noise) + np.log(0.8), _log_normal(found, 1.0) + np.log(0.2))


def _by_share(shares: np.ndarray, ordinary: np.ndarray, n: int) -> np.ndarray:
    """The log Bayes factor from having the share of gaps of `ordinary` features, as random losses would."""
    if not ordinary.size:
        return np.zeros(shares.size)
    noise = 2 * (shares * (1 - shares))[:, None] / n
    return -np.log((1 + np.exp(_log_normal(shares[:, None] - ordinary, noise)).mean(axis=1)) / 2)


def _pooled(fits: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Each feature's chance of a limit, where one shape, a limit or a rival, may be common to many."""
    likelihoods = special.softmax(fits, axis=1)
    likelihoods /= (likelihoods @ priors)[:, None]
    alone, is_cut = likelihoods[:, : _CUT.size] @ _PRIORS_OF_CUT, np.arange(priors.size) < _CUT.size
    common = likelihoods[..., None] * _COMMON
    total = common + 1 - _COMMON
    weights = special.softmax(np.log(total).sum(axis=0) + np.log(priors)[:, None])
    cut = common * is_cut[:, None] + alone[:, None, None] * (1 - _COMMON)
    return (weights * cut / total).sum(axis=(1, 2))


def chances_of_limits(values: np.ndarray) -> np.ndarray:
    """Each feature's chance of a hard limit, from a sample (n, p)."""
    (n, p), ordered = values.shape, np.sort(values, axis=0)
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    shares, chances = 1 - seen / n, np.zeros(p)
    distinct = np.count_nonzero(np.diff(ordered, axis=0) > 0, axis=0)
    tested = np.flatnonzero((seen >= _FEWEST_VALUES) & (seen < n) & (distinct > _PLACES.size))
    tested = np.sort(tested[np.argsort(seen[tested], kind="stable")[:_MOST_TESTED]])
    if not tested.size:
        return chances
    # A feature with a long lower tail is not worth weighing, and counts as the first rival, the normal law.
    least, low, lower, upper = (
        ordered[(seen[tested] * at).astype(int), tested] for at in (0, 0.05, 0.25, 0.75)
    )
    fits = np.full((tested.size, _CUT.size + _rivals()[2].size), -50.0)
    fits[:, _CUT.size] = 0.0
    for k in np.flatnonzero(low - least <= _LONGEST_TAIL * (upper - lower)):
        fits[k] = _by_shape(ordered[: seen[tested[k]], tested[k]], shares[tested[k]] * _CUT)
    (cut, rivals), priors = np.hsplit(fits, [_CUT.size]), _rivals()[2]
    # Sizes and counts end at zero with no help from a limit.
    cut[(least >= 0) & (2 * least <= low)] -= np.log(100)
    # Ages and scores take few values, and start where a study or a scale does.
    cut[distinct[tested] < np.minimum(100, seen[tested] / 8)] -= np.log(10)
    likely = cut.max(axis=1) > special.logsumexp(rivals, axis=1, b=priors)
    if not likely.any():
        return chances
    chosen, ordinary = tested[likely], np.delete(shares, tested[likely])
    others = _by_share(shares[chosen], ordinary[ordinary > 0], n) + _by_prediction(values, chosen)
    cut[likely] += others[:, None]
    chances[tested] = _pooled(fits, np.append(_PRIORS_OF_CUT, (1 - _PRIORS_OF_CUT.sum()) * priors))
    return chances
