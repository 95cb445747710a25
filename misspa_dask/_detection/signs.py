"""The signs of censoring that many features show together.

Each is given as the chance that gaps with another cause would show as much. That chance allows for noise, and
for the little that such causes feign however large the matrix is.
"""

from functools import reduce

import numpy as np
from scipy import special

from misspa_dask._detection.scores import dot, log_choices, normal_scores, predicted, shift_of_cut, unit

_FEWEST_FEATURES, _FEWEST_FOR_AN_EDGE, _MOST_TESTED = 4, 8, 512
_SAME_PATTERN = 0.7
_USUAL_SHARPNESS, _FEIGNED_SHARPNESS = 0.15, 0.33
"""A hard limit gives 1. Logarithms of intensities stay under 0.1, and skewed laboratory values reach 0.5."""
_FEIGNED_SHIFT = 0.04
"""Gaps that follow a neighbour, which has gaps itself, leave up to 0.15. Curves that matter give 0.2."""
MOST_SWITCHED_OFF = 0.08
"""The most that a condition lacks of the features. Spike-ins lack 2 to 6%, and merged studies any share."""


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ranks, with ties averaged. Importing scipy.stats for them would slow every small job."""
    _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - (ties - 1) / 2)[position]


def _falls_with(values: np.ndarray, share: np.ndarray) -> float:
    """The chance of so low a rank correlation, which is at least that of one order among all."""
    if share.size < _FEWEST_FEATURES or np.ptp(share) == 0 or np.ptp(values) == 0:
        return 1.0
    # Normal scores give the lowest values their due, where only they have gaps.
    scores, freedom = special.ndtri(_ranks(values) / (share.size + 1)), share.size - 2
    r = float(np.corrcoef(scores, _ranks(share))[0, 1])
    chance = special.stdtr(freedom, r * np.sqrt(freedom / (1 + 1e-12 - r**2)))
    return float(max(chance, np.exp(-special.gammaln(share.size + 1))))


def _above_zero(values: np.ndarray, variances: np.ndarray, feigned: float) -> float:
    """The chance of so high a weighted mean, where other causes give it a spread of `feigned`."""
    if values.size < _FEWEST_FEATURES:
        return 1.0
    mean, freedom = np.average(values, weights=1 / variances), values.size - 1
    noise = max(np.sum((values - mean) ** 2 / variances) / freedom, 1) / np.sum(1 / variances)
    total = noise + feigned**2
    return float(special.stdtr(freedom * (total / noise) ** 2, -mean / np.sqrt(total)))


def _apart(gaps: np.ndarray) -> np.ndarray:
    """The features that count: of a panel that goes missing together, no more than chance would give."""
    counts, kept = gaps.sum(axis=0), np.ones(gaps.shape[1], bool)
    gapped = np.flatnonzero(counts)
    patterns, counts = unit(gaps[:, gapped].astype(np.float32)), counts[gapped]
    alike = patterns.T @ patterns > _SAME_PATTERN
    others = np.count_nonzero((counts[:, None] == counts) & ~alike, axis=1)
    by_chance = others * np.exp(-log_choices(len(gaps), counts))
    kept[gapped] = np.count_nonzero(np.tril(alike, -1), axis=1) <= 3 * by_chance
    return kept


def by_level(values: np.ndarray) -> tuple[float, float]:
    """The chances of two signs: lower features have more gaps, and are lower than gaps could make them.

    Gaps that take a feature's highest values lower its observed mean too. The second chance gives back to
    each feature the most that it can have lost so.
    """
    values = values[:, _apart(np.isnan(values))]
    # A feature is low only if it is so within its samples, which may differ in their own level.
    scores = np.where(np.isnan(values), np.nan, normal_scores(values.T).T)
    levels, share = np.nanmean(scores, axis=0), np.isnan(values).mean(axis=0)
    lost = shift_of_cut(share)[0] * np.median(np.nanstd(scores, axis=0, ddof=1))
    return _falls_with(levels, share), _falls_with(levels + lost, share)


def by_edges(values: np.ndarray) -> float:
    """The chance of the sign that the lowest values crowd as above a limit, more so with more gaps.

    Skewed values have a sharp lower edge of their own, so the first alone shows little.
    """
    n = len(values)
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    usable = (seen >= _FEWEST_FOR_AN_EDGE) & (seen < n)
    if usable.sum() < _FEWEST_FEATURES:
        return 1.0
    ordered, seen = np.sort(values[:, usable], axis=0), seen[usable]
    steps = np.maximum(np.sqrt(seen) // 2, 2).astype(int)
    places = np.stack([0 * seen, steps, seen // 4, seen - 1 - seen // 4])

    def crowding(at: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log((at[3] - at[2]) / (at[1] - at[0]))

    # The logarithm of a short spacing is biased low. Ties, as counts have, give no figure.
    found = crowding(np.take_along_axis(ordered, places, axis=0)) + special.digamma(steps) - np.log(steps)
    whole = crowding(special.ndtri((places + 0.625) / (seen + 0.25)))
    cut = crowding(special.ndtri((places + n - seen + 0.625) / (n + 0.25)))
    known = np.isfinite(found)
    excess, expected = (found - whole)[known], (cut - whole)[known]
    variances = special.polygamma(1, steps[known]) / expected**2
    sharpness = excess / expected
    sharp = _above_zero(sharpness, variances, _USUAL_SHARPNESS)
    # An edge that is sharper than a hard limit's is skew again.
    beyond_a_limit = known.any() and np.average(sharpness, weights=1 / variances) > 1
    beyond_skew = _above_zero(2 - sharpness if beyond_a_limit else sharpness, variances, _FEIGNED_SHARPNESS)
    return min(beyond_skew, max(sharp, _falls_with(-excess, n - seen[known])))


def by_prediction(values: np.ndarray) -> float:
    """The chance of the sign that a feature's gaps lie where the others predict it to be low.

    What causes gaps at random is taken out first: the sample's mean, its number of other gaps, and any one
    feature that the gaps follow more closely than the best of so many would by chance.
    """
    (n, p), gaps = values.shape, np.isnan(values)
    share = gaps.mean(axis=0)
    information = share * (1 - share)
    tested = np.argsort(-information, kind="stable")[: min(_MOST_TESTED, np.count_nonzero(share))]
    if tested.size < _FEWEST_FEATURES:
        return 1.0
    x, each = normal_scores(values), np.arange(tested.size)
    scores, missing = unit(x), unit(gaps[:, tested].astype(np.float32))
    follows = -(scores.T @ missing) * np.sign(scores.T @ scores[:, tested])
    follows[tested, each] = 0
    given = [
        x[:, follows.argmax(axis=0)] * (follows.max(axis=0) > np.sqrt(2 * np.log(p) / n)),
        x.sum(axis=1, keepdims=True) - x[:, tested],
        gaps.sum(axis=1, keepdims=True) - gaps[:, tested],
    ]
    columns = [unit(part.astype(np.float64)) for part in (*given, predicted(x)[:, tested], missing)]

    def chance() -> float:
        shifts = -dot(*columns[-2:]) / np.sqrt(information[tested])
        return _above_zero(shifts, 1 / (n * information[tested]), _FEIGNED_SHIFT)

    plain = chance()
    for k in range(len(given)):
        for later in range(k + 1, len(columns)):
            rest = columns[later] - columns[k] * dot(columns[k], columns[later])
            columns[later] = unit(rest) * (dot(rest, rest) > 1e-8)
    return max(plain, chance())


def like_log_intensities(levels: np.ndarray, spread: float, n: int) -> bool:
    """More positive features than the n samples, whose levels lie further apart than their own values."""
    low, middle, high = np.quantile(levels, (0.16, 0.5, 0.84))
    # Raw intensities, and columns in units of their own, are skewed so that the middle is near zero.
    return n < levels.size and middle > max(high - low, 1) and high - low > spread


def by_absence(values: np.ndarray) -> float:
    """The chance of the sign that a few log intensities, and few others, lack the same samples."""
    (n, p), gaps = values.shape, np.isnan(values)
    counts, rates = gaps.sum(axis=0), (gaps.sum(axis=1) + 0.5) / (p + 1)
    many = np.flatnonzero(counts >= max(2, n / 10))
    if not many.size:
        return 1.0
    if not like_log_intensities(np.nanmean(values, axis=0), np.median(np.nanstd(values, axis=0, ddof=1)), n):
        return 1.0
    patterns, k, slack = gaps[:, many].astype(np.float32), counts[many], n // 12
    differing = k[:, None] + k - 2 * patterns.T @ patterns
    together, opposite = (np.count_nonzero(apart <= slack, axis=1) for apart in (differing, n - differing))
    # The law of a feature's number of gaps, where each sample loses values at its own rate.
    of_count = reduce(np.convolve, np.column_stack([1 - rates, rates]), np.ones(1))[k] + 1e-300
    exactly = special.logit(rates) @ patterns + np.log1p(-rates).sum() - np.log(of_count)
    of_pattern = np.exp(np.clip(exactly + log_choices(n, slack), -200, 0))
    # Features differ in their rates too, so any with half as many gaps might have had as many.
    half, nearly = (
        p - np.searchsorted(np.sort(counts), part * k) - together - opposite for part in (0.5, 0.7)
    )
    chances = special.gammainc(together, (np.maximum(half, 0) + p * of_count) * of_pattern) / of_pattern
    few = (
        (together + np.maximum(nearly, 0) <= MOST_SWITCHED_OFF * p)
        & (nearly <= 2 * together)
        & (k > 2 * slack)
    )
    return float(np.min(chances[few], initial=1.0))
