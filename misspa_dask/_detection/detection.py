"""What a gap's being missing says of its value, for the features of one window."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from misspa_dask._detection.absence import Absence
from misspa_dask._detection.curve import Curve, Posterior
from misspa_dask._detection.limits import KnownLimits
from misspa_dask._kernels.censoring import move_by_samples, tilt_rows, tilt_singly
from misspa_dask._records import record
from misspa_dask._statistics.patterns import Patterns

NOTHING = np.empty((0, 0))


class Tilted(NamedTuple):
    """One entry for each gap, in the order of `z[np.isnan(z)]`."""

    values: np.ndarray
    variances: np.ndarray
    precisions: np.ndarray
    """What the gap's own factor has added to the inverse variance, and `pulls` to that times the mean."""
    pulls: np.ndarray

    def without_own_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gap's mean and variance given all but its own being missing."""
        variances = self.variances / np.maximum(1 - self.precisions * self.variances, 1e-6)
        return self.values + variances * (self.precisions * self.values - self.pulls), variances


@record("detection")
@dataclass(frozen=True)
class Detection:
    """Each feature's curve, in its standard deviations. With a `loss` of 1, gaps are random."""

    threshold: np.ndarray
    softness: np.ndarray
    loss: np.ndarray
    sway: np.ndarray
    """The standard deviation of the samples' own offsets."""
    curve: Curve | None = None
    """The curve from which these follow, on the scale of the fit."""
    known: KnownLimits | None = None
    """The limits of the rows at hand, which come before the curve. A stored model has none."""
    origin: np.ndarray | None = None
    """(n, p): what has been taken off the rows at hand, if anything."""
    absence: Absence | None = None
    """The features that are switched off in some rows. It applies to the fills alone, after `tilt`."""
    hidden: np.ndarray | None = None
    """The variance that censoring hides in each feature, beside the 1 of its observed values."""
    ridge: float = 0.0
    """The part of the model's variances that is not the values' own."""

    @classmethod
    def none(cls, p: int) -> "Detection":
        return cls(np.zeros(p), np.zeros(p), np.ones(p), np.zeros(p))

    @classmethod
    def of(cls, curve: Curve, posterior: Posterior, losses: np.ndarray, units: "Units") -> "Detection":
        offsets, variances = posterior.offsets
        threshold = (curve.threshold + offsets - units.centres) / units.spreads
        softness = np.sqrt(curve.softness**2 + variances) / units.spreads
        sway = np.where(losses < 1, curve.sample_spread / units.spreads, 0.0)
        return cls(threshold, softness, losses, sway, replace(curve, sample_offsets=None))

    def for_any_rows(self) -> "Detection":
        """For rows that have lost their numbers, and so their marked cells."""
        return self if self.known is None else replace(self, known=replace(self.known, marks=None))

    def uncut(self, variances: np.ndarray, columns: np.ndarray, floor: float) -> np.ndarray:
        """A model's variances for these columns, before a calibration that adds `floor` to them.

        Calibration turns the ridge and the floor into errors of observed values, which censoring narrows.
        """
        return variances if self.hidden is None else variances + (self.ridge + floor) * self.hidden[columns]

    @property
    def _table(self) -> np.ndarray:
        """A row for each feature, as `tilt_rows` has one for each gap."""
        table = np.zeros((self.loss.size, 9))
        table[:, 3] = np.inf
        table[:, [2, 4, 5, 6]] = np.column_stack([self.threshold, self.softness, self.loss, self.sway])
        return table

    def _factors(self, z: np.ndarray, rows: np.ndarray, patterns: Patterns) -> np.ndarray:
        columns, counts = patterns.columns, patterns.sizes
        cells = self._table[columns]
        if (failed := counts == z.shape[1]).any():
            # A sample without any value has failed, and says nothing of its values.
            cells[np.repeat(failed, counts), 5:7] = 1.0, 0.0
        if self.known is not None:
            lower, upper, loss = self.known.of_gaps(np.repeat(rows, counts), columns)
            stated = loss < 1
            for place, values in (2, lower), (3, upper), (4, 0.0), (5, loss), (6, 0.0):
                np.copyto(cells[:, place], values, where=stated)
        return cells

    def tilt(
        self,
        z: np.ndarray,
        rows: np.ndarray,
        law: tuple[np.ndarray, np.ndarray],
        precision: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Tilted:
        """From the gaps' means and variances given the observed cells, to those given that they are missing.

        `precision` correlates a row's gaps, unless it is empty. An E-step passes as `sums` the rows' weights
        and the matrix whose lower triangle gains their covariances. Anything else decides on one side for a
        gap between two limits.
        """
        patterns = Patterns.of(z)
        cells = self._factors(z, rows, patterns)
        cells[:, 0], cells[:, 1] = law
        origin = None if self.origin is None else self.origin[rows]
        if origin is not None:
            cells[:, 2:4] -= origin[np.isnan(z)][:, None]
        if self.sway.any():
            move_by_samples(z if origin is None else z + origin, self._table, patterns.starts, cells)
        if precision.size:
            weights, residual = sums or (np.ones(len(z)), NOTHING)
            tilt_rows(precision, *patterns, cells, sums is None, weights, residual)
        else:
            tilt_singly(cells)
        return Tilted(cells[:, 0].copy(), cells[:, 1].copy(), cells[:, 7], cells[:, 8])

    def deviations(
        self, z: np.ndarray, rows: np.ndarray, law: tuple[np.ndarray, np.ndarray], noise: np.ndarray
    ) -> np.ndarray:
        """Turn standard normal `noise` into deviations from the tilted means, with the tilted variances.

        Next to a sharp limit they follow a gamma law that ends there, which spans the same shapes as the
        tail of a normal one.
        """
        (values, variances), cells = law, self._factors(z, rows, Patterns.of(z))
        spreads, (lower, upper, softness, loss, sway) = np.sqrt(variances), cells[:, 2:7].T
        blur = np.hypot(softness, sway)
        side = np.where(values > upper, 1.0, -1.0)
        room = np.where(side > 0, values - upper, lower + 3 * blur - values)
        cut = (loss < 1) & (blur < spreads) & (room > spreads / 2) & (room < 20 * spreads)
        out, shape = spreads * noise, (room[cut] / spreads[cut]) ** 2
        chances = special.ndtr(np.clip(side[cut] * noise[cut], -8, 8))
        out[cut] = side[cut] * room[cut] * (special.gammaincinv(shape, chances) / shape - 1)
        return out


class Units(NamedTuple):
    """From the standardised values to those in which the curve is stated."""

    centres: np.ndarray
    spreads: np.ndarray
    shared: bool
    """Whether one curve holds for all, in the units of their values. Otherwise they stay standardised."""

    def restandardised(self, shift: np.ndarray, stretch: np.ndarray) -> "Units":
        """For values that have had `shift` taken off, and have then been divided by `stretch`."""
        return (
            Units(self.centres + shift * self.spreads, self.spreads * stretch, True) if self.shared else self
        )

    def by_feature(self, z: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(..., n, p) becomes (..., features, n)."""
        values = z[..., chosen] * self.spreads[chosen] + self.centres[chosen]
        return np.ascontiguousarray(values.swapaxes(-1, -2))
