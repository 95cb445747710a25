"""Whether the gaps are missing because they are low.

No test can prove it, so the answer is "no" unless a sign of it is strong across many features.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from misspa_dask._records import record

MECHANISMS = ("auto", "random", "censored")

_FALSE_ALARM_RATE = 1e-4
FEWEST_FEATURES = 8
_FEWEST_OF_A_KIND = 3
_FEWEST_FOR_AN_EDGE = 8
_FEWEST_TO_PREDICT = 50
"""Samples. In fewer, one block of gaps can follow the predictions of all its features by chance."""
_MOST_ROWS, _MOST_TESTED = 1024, 512
_SAME_PATTERN = 0.7
_LEAST_CORRELATION = 0.3
_LEAST_PARTIAL_CORRELATION = 0.15
_LEAST_SHARPNESS = 0.75


class _Sign(NamedTuple):
    size: float = 0.0
    chance: float = 1.0

    def exceeds(self, least: float) -> bool:
        return self.size > least and self.chance < _FALSE_ALARM_RATE


@record("mechanism-evidence")
@dataclass(frozen=True)
class Evidence:
    """The signs of censoring that a matrix shows."""

    level: bool = False
    """Features with lower values have more gaps. They then share their units and one detection curve."""
    edge: bool = False
    """Each feature's values end abruptly, where its share of gaps says that they should."""
    prediction: bool = False
    """Gaps lie where a low value is predicted, and neither the sample nor one other feature explains it."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Evidence":
        """From a sample of rows and features, on the scale of the fit."""
        values = values[:: -(-max(len(values), 1) // _MOST_ROWS)]
        seen = np.count_nonzero(~np.isnan(values), axis=0)
        if np.count_nonzero((seen > 1) & (seen < len(values))) < FEWEST_FEATURES:
            return cls()
        values = values[:, seen > 1]
        sharpness, trend = _edges(values)
        together, beyond = _by_prediction(values)
        # Skewed values have a sharp lower edge of their own, which has nothing to do with their gaps.
        edge = sharpness.exceeds(_LEAST_SHARPNESS) and (
            trend.exceeds(0) or together.exceeds(_LEAST_CORRELATION)
        )
        return cls(
            _by_level(values).exceeds(_LEAST_CORRELATION),
            edge,
            len(values) >= _FEWEST_TO_PREDICT and beyond.exceeds(_LEAST_PARTIAL_CORRELATION),
        )

    @property
    def censored(self) -> bool:
        return self.level or self.edge or self.prediction

    def describe(self) -> str:
        signs = {
            "features with lower values have more gaps": self.level,
            "the features' values end abruptly at a lower limit": self.edge,
            "gaps lie where low values are predicted": self.prediction,
        }
        return ", and ".join(text for text, found in signs.items() if found)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _unit(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.sqrt(_dot(centred, centred)), 1e-12)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ranks, with ties averaged. Importing scipy.stats for them would slow every small job."""
    _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - (ties - 1) / 2)[position]


def _falls_with(values: np.ndarray, share: np.ndarray) -> _Sign:
    """Minus the rank correlation."""
    if share.size < FEWEST_FEATURES or np.ptp(share) == 0 or np.ptp(values) == 0:
        return _Sign()
    r, freedom = float(np.corrcoef(_ranks(values), _ranks(share))[0, 1]), share.size - 2
    return _Sign(-r, float(special.stdtr(freedom, r * np.sqrt(freedom / (1 + 1e-12 - r**2)))))


def _mean(values: np.ndarray, least_spread: float, null: float = 0.0) -> _Sign:
    error = max(values.std(ddof=1), least_spread) / np.sqrt(values.size)
    return _Sign(float(values.mean()), float(special.stdtr(values.size - 1, (null - values.mean()) / error)))


def _by_level(values: np.ndarray) -> _Sign:
    values = values[:, :: -(-values.shape[1] // _MOST_TESTED)]
    gaps = np.isnan(values)
    # Features that go missing together, as a panel does, are one piece of evidence.
    unit = _unit(gaps.astype(np.float32))
    alike = max(_SAME_PATTERN, np.sqrt(4 * np.log(gaps.shape[1]) / len(gaps)))
    values = values[:, ~(np.tril(unit.T @ unit, -1) > alike).any(axis=1)]
    level = np.nanmean(values, axis=0)
    # Gaps that depend on other features shift a feature's observed mean too, by a part of its spread.
    # Only levels further apart than that speak of intensity.
    if np.subtract(*np.quantile(level, (0.875, 0.125))) <= 2 * np.median(np.nanstd(values, axis=0)):
        return _Sign()
    # A feature is low only if it is so within its samples, which may differ in their own level.
    gaps = np.isnan(values)
    places = _normal_scores(values.T).sum(axis=1) / (~gaps).sum(axis=0)
    return _falls_with(places, gaps.mean(axis=0))


def _edges(values: np.ndarray) -> tuple[_Sign, _Sign]:
    """How closely the lowest values crowd, from 0 in a normal sample to 1 in one cut off below its gaps.

    Also whether they crowd more in the features that have more gaps.
    """
    n = len(values)
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    usable = (seen >= _FEWEST_FOR_AN_EDGE) & (seen < n)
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
    if known.sum() < FEWEST_FEATURES:
        return _Sign(), _Sign()
    excess, expected = (found - whole)[known], (cut - whole)[known]
    slope = excess @ expected / (expected @ expected)
    sharpness = _mean(slope + (excess - slope * expected) * expected / np.mean(expected**2), 1e-6, null=0.5)
    return sharpness, _falls_with(-excess, n - seen[known])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Ranks keep skew and outliers from passing for a relation. The gaps come last, and get zero."""
    gaps = np.isnan(values)
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    # Ties take the middle of their run, lest the order of the rows speak.
    places = np.arange(len(values))[:, None]
    rises = np.vstack([np.ones((1, values.shape[1]), bool), ordered[1:] != ordered[:-1]])
    first = np.maximum.accumulate(np.where(rises, places, 0), axis=0)
    last = np.minimum.accumulate(np.where(np.roll(rises, -1, axis=0), places, len(values))[::-1], axis=0)
    shares = np.empty(values.shape, np.float32)
    np.put_along_axis(
        shares, order, (first + last[::-1] + 1) / np.maximum(2 * (~gaps).sum(axis=0), 1), axis=0
    )
    return special.ndtri(np.where(gaps, np.float32(0.5), shares))


def _predicted(x: np.ndarray) -> np.ndarray:
    """Each cell by a ridge regression on the rest of its row, learnt from the other half of the rows."""
    if len(x) < x.shape[1]:
        return _predicted(x.T).T
    out = np.empty_like(x)
    for half in 0, 1:
        other, own = x[1 - half :: 2], x[half::2]
        gram = other.T @ other
        gram.flat[:: len(gram) + 1] += max(len(gram), len(other) / 10)
        precision = linalg.inv(gram, check_finite=False)
        out[half::2] = own - own @ precision / precision.diagonal()
    return out


def _by_prediction(values: np.ndarray) -> tuple[_Sign, _Sign]:
    """Two signs in what the other features predict of a feature's gaps.

    The first is that they come with the gaps of the features that it is most closely related to.
    The second is a partial correlation of the gaps with the prediction. It leaves out what causes gaps
    at random: the one feature that explains most, the sample's mean, and its number of other gaps.
    """
    n, gaps = len(values), np.isnan(values)
    rarer = np.minimum(gaps.sum(axis=0), n - gaps.sum(axis=0))
    tested = np.argsort(-rarer, kind="stable")[: min(_MOST_TESTED, np.sum(rarer >= _FEWEST_OF_A_KIND))]
    if tested.size < FEWEST_FEATURES:
        return _Sign(), _Sign()
    x = _normal_scores(values)
    unit, missing = _unit(x), _unit(gaps[:, tested].astype(np.float32))
    related = unit.T @ unit[:, tested]
    related[tested, np.arange(tested.size)] = 0
    rival = x[:, (-(unit.T @ missing) * related).argmax(axis=0)]

    related = np.where(np.abs(related) >= np.sort(np.abs(related), axis=0)[-3], related, 0)
    lost = gaps.astype(np.float32) @ np.maximum(related, 0)
    # Those gaps must also mark its lowest values, which a block of gaps does not.
    marks_low = np.sign(np.round(-_dot(_unit(lost), unit[:, tested]), 2))
    together = _mean(_dot(_unit(lost), missing) * marks_low, n**-0.5)

    given = [
        rival,
        x.sum(axis=1, keepdims=True) - x[:, tested],
        gaps.sum(axis=1, keepdims=True) - gaps[:, tested],
    ]
    columns = [_unit(part.astype(np.float64)) for part in (*given, _predicted(x)[:, tested], missing)]
    for k in range(len(given)):
        for later in range(k + 1, len(columns)):
            rest = columns[later] - columns[k] * _dot(columns[k], columns[later])
            columns[later] = _unit(rest) * (_dot(rest, rest) > 1e-8)
    return together, _mean(-_dot(*columns[-2:]), n**-0.5)
