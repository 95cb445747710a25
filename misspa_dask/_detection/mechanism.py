"""Whether the gaps are missing because they are low: the signs of it, weighed together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from misspa_dask._detection.hard_limits import chances_of_limits
from misspa_dask._detection.signs import by_absence, by_edges, by_level, by_prediction

MECHANISMS = ("auto", "random", "censored")

_MOST_ROWS = 1024
_FALSE_ALARM_RATE = 1e-3
"""The signs' false alarms together, about. An edge or a prediction alone needs a chance of 1 in 20,000."""
_HIGH_GAPS = 0.02
"""How common gaps at high values are taken to be, beside gaps at low ones."""
_NOTABLE = 0.01
_FOUND = 0.9
"""The chance at which a feature's own limit is acted on. Bounded values that mimic one reach 0.8."""

ABSENT = "a few features are absent from the same samples"
AT_A_LIMIT = "some features' values end just where their share of gaps would put a limit"
SUSPECTED = "its values may end at a limit"


def _together(*chances: float) -> float:
    """By Fisher's method."""
    return float(special.gammaincc(len(chances), -np.log(np.maximum(chances, 1e-300)).sum()))


def _spread_alike(values: np.ndarray) -> bool:
    """Whether most features' standard deviations are within a factor of five, as in one family of units."""
    spreads = np.nanstd(values[:, np.count_nonzero(~np.isnan(values), axis=0) > 1], axis=0)
    return bool(np.quantile(spreads, 0.9) < 5 * np.quantile(spreads, 0.1))


@dataclass(frozen=True)
class Signs:
    """For each sign of censoring, the chance that gaps with another cause would show as much of it."""

    level: float = 1.0
    true_level: float = 1.0
    """The chance of the level's sign, had the gaps taken each feature's highest values."""
    edge: float = 1.0
    prediction: float = 1.0
    absence: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray) -> "Signs":
        """From a sample of rows and features, on the scale of the fit."""
        values = values[:: -(-max(len(values), 1) // _MOST_ROWS)]
        values = values[:, np.count_nonzero(~np.isnan(values), axis=0) > 1]
        if not np.isnan(values).any():
            return cls()
        return cls(*by_level(values), by_edges(values), by_prediction(values), by_absence(values))

    @property
    def censored(self) -> bool:
        # Where gaps follow the level, all that is left to show is that they lie low.
        anywhere, low = (
            # Few features can show no more than their order, so the level may also speak alone.
            min(_together(one, self.edge, self.prediction), 3 * one)
            for one in (self.level, self.true_level)
        )
        return min(max(anywhere, _HIGH_GAPS * low), self.absence) < _FALSE_ALARM_RATE

    @property
    def shared(self) -> bool:
        """Whether the features, if they are censored, share their units and one curve."""
        return self.level < _NOTABLE or self.absence < _FALSE_ALARM_RATE

    def describe(self) -> str:
        """The signs that are notable, or else the strongest."""
        signs = {
            "features with lower values have more gaps": self.level,
            "the features' values end abruptly at a lower limit": self.edge,
            "gaps lie where low values are predicted": self.prediction,
        }
        bar = max(_NOTABLE, min(signs.values())) if self.absence >= _FALSE_ALARM_RATE else _NOTABLE
        return ", and ".join(text for text, chance in signs.items() if chance <= bar) or ABSENT


class Verdict(NamedTuple):
    """What a sample shows of its features."""

    why: str
    """The signs that all of them are censored; empty if they are not."""
    shared: bool
    alone: np.ndarray
    """Where not all are censored, the features with a hard limit. Those `on_logs` are lognormal above it."""
    on_logs: np.ndarray
    suspected: np.ndarray
    """The features that may have a hard limit."""

    @classmethod
    def none(cls, p: int) -> "Verdict":
        return cls("", False, *np.zeros((3, p), bool))

    @classmethod
    def of(cls, values: np.ndarray, logs: bool, free: bool) -> "Verdict":
        """From a sample (n, p). With `logs` it holds intensities. If `free`, a feature may get logarithms."""
        with np.errstate(all="ignore"):
            logged = np.where((values <= 0).any(axis=0), np.nan, np.log(values))
        judged = logged if logs else values
        signs = Signs.of(judged)
        together = cls.none(values.shape[1])._replace(
            why=signs.describe() * signs.censored, shared=signs.shared
        )
        if signs.censored and signs.shared and _spread_alike(judged):
            return together
        # A logarithm of zero is no natural bound, so the logarithms are moved away from it.
        plain = chances_of_limits(values)
        positive = free & ~np.isnan(logged).all(axis=0)
        on_logs = np.zeros_like(plain)
        if np.isnan(values[:, positive]).any():
            on_logs = positive * chances_of_limits(np.where(positive, logged - 1000, values))
        chances = np.maximum(plain, on_logs)
        # The more of the features with gaps have a limit, the less another needs to show.
        gapped, found = np.isnan(values).any(axis=0).sum(), np.sum(chances > _FOUND)
        alone = (chances > max(0.5 * (1 - found / max(gapped, 1)), 0.1)) & (found > 0)
        # Features with limits show the signs too. They must not speak for the others.
        rest = Signs.of(judged[:, ~alone]) if signs.censored and alone.any() else signs
        if signs.censored and (rest is signs or min(rest.level, rest.edge, rest.prediction) < _NOTABLE):
            return together
        # Of many features a few look cut by chance, so the odds that earn a warning rise with their number.
        odds = (gapped + 8) / 50
        suspected = ~alone & (chances > odds / (1 + odds))
        return cls("", signs.shared, alone, alone & (plain <= 0.5) & (on_logs > plain), suspected)
