"""The detection curve, and its estimate from the laws that a model gives each feature's gaps.

    P(gap | y) = loss + (1 - loss) Phi((threshold of the feature + offset of the sample - y) / softness)

The laws stay as they are while the curve is fitted. Were both free, the curve would be bent to explain
whatever is not Gaussian in the observed values.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from misspa_dask._errors import MisspaError
from misspa_dask._kernels.feature_laws import tilt_features
from misspa_dask._records import record

_CELLS_TO_ESTIMATE, _FEWEST_TO_ESTIMATE = 30_000, 64
_MOST_EVALUATIONS = 40
_FLAT = 5
"""In standard deviations of the values. So soft a curve moves a gap by less than a fifth of one."""


class Laws(NamedTuple):
    """A mixture of K laws for the gaps of each of p features, given its observed cells in n samples."""

    y: np.ndarray
    """(p, n), with NaN in the gaps."""
    parts: np.ndarray
    """(K, 3, p, n): the mean; the loading on what a feature's gaps share; the variance of the rest."""
    log_weights: np.ndarray
    """(p, K)"""
    limits: np.ndarray
    """(2, p, n) or empty: the lower and upper limits beyond which gaps are known to lie."""
    curved: np.ndarray
    """(p): the features that follow the curve."""

    def of_features(self, chosen: np.ndarray) -> "Laws":
        limits = self.limits.take(chosen, axis=1) if self.limits.size else self.limits
        parts = self.parts.take(chosen, axis=2)
        return Laws(self.y[chosen], parts, self.log_weights[chosen], limits, self.curved[chosen])

    def moments(self) -> np.ndarray:
        """(2, p, n): the mean and the variance."""
        parts = np.stack([self.parts[:, 0], self.parts[:, 1] ** 2 + self.parts[:, 2]], axis=1)
        return _mixed(parts, np.exp(self.log_weights))


def _mixed(parts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mean = np.einsum("pk,kpn->pn", weights, parts[:, 0])
    return np.stack([mean, np.einsum("pk,kpn->pn", weights, parts[:, 1] + (parts[:, 0] - mean) ** 2)])


class Posterior(NamedTuple):
    """The laws, given also that the gaps are missing. See `tilt_features`."""

    parts: np.ndarray
    weights: np.ndarray
    """(p, K + 1). The last law is that of a feature that is switched off where it is missing."""
    totals: np.ndarray
    pulls: np.ndarray

    def moments(self) -> np.ndarray:
        return _mixed(self.parts, self.weights)

    @property
    def absent(self) -> np.ndarray:
        return self.weights[:, -1] > 0.5

    @property
    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each feature's threshold, less the curve's."""
        return self.totals[:, 5], np.maximum(self.totals[:, 6] - self.totals[:, 5] ** 2, 0)

    @property
    def random_losses(self) -> np.ndarray:
        return self.totals[:, 7]


@record("range")
@dataclass(frozen=True)
class Range:
    """Where the values under a curve lie, whatever a few of them do."""

    least: float = -3.0
    middle: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, y: np.ndarray) -> "Range":
        least, low, middle, high = np.nanquantile(y, (0.001, 0.16, 0.5, 0.84)).tolist()
        return cls(least, middle, (high - low) / 2 or float(np.nanstd(y)) or 1.0)


@record("curve")
@dataclass(frozen=True)
class Curve:
    shared: bool
    """Whether it is in the units of the values, or else in each feature's standard deviations."""
    threshold: float = -1.5
    spread: float = 0.5
    """The standard deviation of the features' own thresholds."""
    softness: float = 0.3
    loss: float = 0.02
    sample_spread: float = 0.0
    sample_offsets: np.ndarray | None = None
    absence: float = 0.01
    """The share of the features that is switched off in some of the samples."""
    values: Range = Range()
    """The range of the values that the curve was fitted to."""

    def tilt(self, laws: Laws, losses: np.ndarray | None = None) -> Posterior:
        """`losses` gives each feature a share of random losses of its own."""
        posterior = self._tilt(laws, losses)
        if self.shared and (recurring := self._recurring(laws, posterior)).any():
            posterior = self._tilt(laws, losses, recurring)
        if not np.isfinite(posterior.totals).all():
            raise MisspaError(
                f"The detection curve (threshold {self.threshold:.3g}, softness {self.softness:.3g}) gives "
                "numbers that are not finite. Put the features on one scale (--scale log), state their "
                "limits (--lower-limit), or take the gaps as random (--mechanism random)."
            )
        return posterior

    def _tilt(
        self, laws: Laws, losses: np.ndarray | None = None, recurring: np.ndarray | float = 0.0
    ) -> Posterior:
        laws, n = self._with_absence(laws, recurring), laws.y.shape[1]
        losses = np.where(laws.curved, self.loss if losses is None else losses, 1.0)
        thresholds = self.threshold + (np.zeros(n) if self.sample_offsets is None else self.sample_offsets)
        return Posterior(
            *tilt_features(
                laws.y,
                laws.parts,
                np.ascontiguousarray(laws.log_weights),  # another order would be compiled anew
                laws.limits,
                losses,
                thresholds,
                self.spread,
                self.softness,
            )
        )

    @property
    def is_flat(self) -> bool:
        """Whether it is so much wider than the values' spread that it takes all their gaps as random."""
        return self.softness > _FLAT * self.values.unit

    @property
    def switched_off(self) -> tuple[float, float]:
        """The mean and the spread of a value that is switched off: at the lower end of the curve.

        A curve that is flat, or lies where there are no values, is no guide. The least values then are.
        """
        least, unit = self.values.least, self.values.unit
        reach = float(np.clip(np.hypot(self.spread, self.softness), unit / 2, unit))
        return max(self.threshold - reach, least - unit / 2), reach

    def _recurring(self, laws: Laws, posterior: Posterior) -> np.ndarray:
        """For each feature, the share of those far above the curve that lack just the same samples.

        More of them than random losses can explain show a condition. A feature near the curve may then be
        switched off in it too, and so may a high one whose gaps the `posterior` takes for random losses.
        """
        gaps, reach = np.isnan(laws.y), np.hypot(self.spread, self.softness)
        counts = gaps.sum(axis=1)
        above = (np.nansum(laws.y, axis=1) / np.maximum(gaps.shape[1] - counts, 1) - self.threshold) / reach
        high = laws.curved & (above > 2.5) & (counts > 1)
        pattern = np.unique(np.packbits(gaps, axis=1), axis=0, return_inverse=True)[1]
        others, lost = np.bincount(pattern, high)[pattern] - high, len(gaps) * self.loss**counts
        shares = np.maximum(others - lost - 3 * np.sqrt(lost) - 1, 0) / len(gaps)
        return shares * np.maximum(posterior.random_losses / np.maximum(counts, 1), special.ndtr(-2 * above))

    def _with_absence(self, laws: Laws, recurring: np.ndarray | float) -> Laws:
        """Nothing in a feature's observed values foretells that it is switched off elsewhere."""
        gaps = np.isnan(laws.y)
        n, counts = gaps.shape[1], gaps.sum(axis=1)
        # Each number of samples is as likely as any other, and so is each choice of them.
        prior = np.log(self.absence) + special.betaln(counts + 1, n - counts + 1)
        with np.errstate(divide="ignore"):
            prior = np.logaddexp(prior, np.log(recurring))
        prior[~(laws.curved & (counts > 1) & self.shared)] = -np.inf
        absent = laws.parts[laws.log_weights.argmax(axis=1), :, np.arange(len(gaps))].swapaxes(0, 1).copy()
        level, reach = self.switched_off
        absent[0] = np.where(gaps, np.minimum(absent[0], level), absent[0])
        absent[1] = np.hypot(absent[1], reach) * gaps
        parts = np.concatenate([laws.parts, absent[None]])
        return laws._replace(parts=parts, log_weights=np.column_stack([laws.log_weights, prior]))

    def fitted(self, laws: Laws) -> "Curve":
        """The curve that makes the gaps likeliest, searched from this one."""
        from scipy.optimize import minimize

        curved = np.flatnonzero(laws.curved)
        if not np.isnan(laws.y[curved]).any():
            return self
        wanted = max(_CELLS_TO_ESTIMATE // laws.y.shape[1], _FEWEST_TO_ESTIMATE)
        some = laws.of_features(curved[:: max(curved.size // wanted, 1)])
        middle, unit = self.values.middle, self.values.unit

        def curve(x: np.ndarray) -> Curve:
            spread, softness = (unit * np.exp(x[1:3])).tolist()
            loss = float(special.expit(x[3]))
            threshold = float(middle + unit * x[0])
            return Curve(
                self.shared, threshold, spread, softness, loss, absence=self.absence, values=self.values
            )

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            totals = -curve(x)._tilt(some).totals.mean(axis=0)
            return totals[0], totals[1:5] * [unit, 1, 1, 1]

        start = [
            (self.threshold - middle) / unit,
            *np.log([self.spread / unit, self.softness / unit]),
            special.logit(self.loss),
        ]
        bounds = (-10, 10), (-4, 2), (-6, 2), (-10, 2)
        options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-5}
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        posterior = curve(found.x)._tilt(laws)
        return curve(found.x)._with_samples(posterior)._with_share_absent(posterior)

    def _with_share_absent(self, posterior: Posterior) -> "Curve":
        """By EM, which only has to weigh the same evidence anew."""
        chances, share = posterior.weights[:, -1], self.absence
        for _ in range(20):
            odds = chances * share / self.absence
            share = max(np.sum(odds / (odds + 1 - chances)), 0.5) / (chances.size + 1)
        return replace(self, absence=float(share))

    def _with_samples(self, posterior: Posterior) -> "Curve":
        """The samples' offsets, shrunk to a normal law whose variance is only what chance cannot explain."""
        pulls = posterior.pulls - posterior.pulls.mean(axis=1, keepdims=True)
        score, information = pulls.sum(axis=0), np.square(pulls).sum(axis=0)
        excess = score**2 - information
        beyond_chance = excess.sum() - 2 * np.sqrt(2 * information @ information)
        if not beyond_chance > 0:
            return self
        variance = beyond_chance / (information @ information)
        offsets = score * variance / (1 + variance * information)
        return replace(self, sample_spread=float(np.sqrt(variance)), sample_offsets=offsets)

    @classmethod
    def estimate(cls, laws: Laws, shared: bool) -> "Curve":
        if not shared:
            return cls(shared).fitted(laws)
        y = laws.y[laws.curved] if laws.curved.any() else laws.y
        values, share = Range.of(y), np.clip(np.isnan(y).mean(), 1e-4, 0.9)
        threshold = float(values.middle + 1.6 * values.unit * special.ndtri(share))
        return cls(shared, threshold, values.unit / 2, values.unit / 2, values=values).fitted(laws)
