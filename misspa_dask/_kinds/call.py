"""What a genotype says of its dosage, and the way back from a model's mean and variance to a call.

A law is an array (calls, 3) of the probabilities of 0, 1 and 2 alternate alleles. Three probabilities
that add up to one have two degrees of freedom, so the mean and the variance determine them.
"""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from misspa_dask._kinds.controls import BadCell, Controls, Tile
from misspa_dask._kinds.features import Features
from misspa_dask._records import record

DOSAGES = np.arange(3.0)
FREQUENCY_BORDERS = (0.0, 0.005, 0.01, 0.05, 0.2, 0.5)
"""Of the minor allele."""
_LEANING = 0.2
"""From 0, for the likeliest genotype, to 1, for the one that takes no account of allele frequencies."""
_STIFFNESS = np.array([0.5, 4.0, 8.0, 8.0, 4.0])
"""How firmly each parameter of a calibration keeps its default, where few calls were held out."""
_RANGES = ((-12.0, 3.0), (0.0, 2.0), (0.0, 3.0), (-1.0, 2.0), (-8.0, 8.0))


def moments(law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = law @ DOSAGES
    return mean, np.maximum(law @ DOSAGES**2 - mean**2, 0)


def law_of(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    two = (variance + mean * (mean - 1)) / 2
    law = np.column_stack([1 - mean + two, mean - 2 * two, two]).clip(0, 1)
    return law / law.sum(axis=1, keepdims=True)


def hardy_weinberg(frequency: np.ndarray) -> np.ndarray:
    return np.column_stack([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2])


def allele_weights(frequency: np.ndarray) -> np.ndarray:
    """What each copy of an alternate allele multiplies a genotype's probability by, when a call is chosen.

    The likeliest genotype would lose half the copies of a rare allele, which are seldom likelier than not.
    """
    return ((1 - frequency) / frequency) ** _LEANING


def best_calls(law: np.ndarray, weights: np.ndarray, least: float = 0) -> np.ndarray:
    """The column with the most weighted probability, of those with at least `least`; -1 if there is none."""
    allowed = law >= least
    return np.where(allowed.any(axis=1), np.where(allowed, law * weights, -1).argmax(axis=1), -1)


def drawn(law: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """`lots` are uniform between 0 and 1."""
    return (lots[:, None] > np.cumsum(law, axis=1)[:, :2]).sum(axis=1)


@record("call-calibration")
@dataclass(frozen=True)
class CallCalibration:
    """From a model's law P to one that holds on held-out calls, given the Hardy-Weinberg law H:

    (P + exp(floor) H^floor_power)^power H^prior_power, times exp(heterozygote) for a dosage of 1

    The floor stands for an allele that none of the copied haplotypes carries.
    """

    floor: float = -5.0
    floor_power: float = 0.5
    power: float = 1.0
    prior_power: float = 0.0
    heterozygote: float = 0.0

    def __call__(self, law: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        return softmax(self._scores(law, np.log(hardy_weinberg(frequency)))[0], axis=1)

    def _scores(self, law: np.ndarray, log_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also the logarithm of the floored law, and the floor's share of it."""
        floor = np.exp(self.floor + self.floor_power * log_prior)
        floored = np.log(law + floor)
        scores = self.power * floored + self.prior_power * log_prior + self.heterozygote * (DOSAGES == 1)
        return scores, floored, floor / (law + floor)

    @classmethod
    def fit(
        cls, law: np.ndarray, frequency: np.ndarray, truth: np.ndarray, weights: np.ndarray
    ) -> "CallCalibration":
        """By penalised maximum likelihood."""
        default, log_prior = np.array(astuple(cls())), np.log(hardy_weinberg(frequency))
        seen = (truth[:, None] == DOSAGES) * weights[:, None]

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            trial = cls(*values)
            scores, floored, share = trial._scores(law, log_prior)
            logs = log_softmax(scores, axis=1)
            excess, lifted = np.exp(logs) * weights[:, None] - seen, trial.power * share
            slopes = [
                np.sum(excess * part)
                for part in (lifted, lifted * log_prior, floored, log_prior, DOSAGES == 1)
            ]
            pull = _STIFFNESS * (values - default)
            return float(pull @ (values - default) / 2 - np.sum(seen * logs)), slopes + pull

        found = minimize(loss, default, jac=True, method="L-BFGS-B", bounds=_RANGES, options={"ftol": 1e-6})
        return cls(*found.x.tolist())


@record("call-errors")
@dataclass(frozen=True)
class CallErrors:
    """Held-out calls by minor allele frequency. All but `held_out` count the gaps that they stand for."""

    held_out: np.ndarray
    gaps: np.ndarray
    wrong: np.ndarray
    wrong_by_frequency: np.ndarray
    """Of the genotype that the allele frequency alone makes likeliest."""

    @classmethod
    def of(
        cls, law: np.ndarray, frequency: np.ndarray, truth: np.ndarray, weights: np.ndarray
    ) -> "CallErrors":
        bins = np.searchsorted(FREQUENCY_BORDERS[1:-1], np.minimum(frequency, 1 - frequency), "right")
        calls = best_calls(law, allele_weights(frequency)[:, None] ** DOSAGES)
        wrong = [weights * (own != truth) for own in (calls, hardy_weinberg(frequency).argmax(axis=1))]
        return cls(*(np.bincount(bins, part, len(FREQUENCY_BORDERS) - 1) for part in (None, weights, *wrong)))

    def __add__(self, other: "CallErrors") -> "CallErrors":
        return CallErrors(*map(np.add, astuple(self), astuple(other)))

    def as_dict(self) -> dict[str, Any]:
        def shares(chosen: int | slice) -> dict[str, Any]:
            held_out, gaps, wrong, plain = (np.sum(part[chosen]).item() for part in astuple(self))
            return {
                "held_out_calls": held_out,
                "wrong": wrong / gaps if gaps else None,
                "wrong_by_frequency_alone": plain / gaps if gaps else None,
            }

        ranges = [
            {"from": FREQUENCY_BORDERS[k], "to": FREQUENCY_BORDERS[k + 1], **shares(k)}
            for k in np.flatnonzero(self.held_out).tolist()
        ]
        return {**shares(slice(None)), "by_minor_allele_frequency": ranges}


@record("call-controls")
@dataclass(frozen=True)
class CallControls(Controls):
    min_probability: float = 0.0

    def on_scale(self, tile: Tile) -> np.ndarray:
        values = super().on_scale(tile)
        if (invalid := (values != 0) & (values != 1) & (values != 2) & ~np.isnan(values)).any():
            i, j = np.unravel_index(np.argmax(invalid), invalid.shape)
            remedy = (
                f"If it marks a gap, give missing_values={values[i, j]:g} (--missing-value={values[i, j]:g})."
                if values[i, j] % 1 == 0
                else "Fractional dosages are filled as numbers: leave out genotypes (--genotypes)."
            )
            problem = f"is {values[i, j]:g}, and a genotype is 0, 1 or 2. {remedy}"
            raise BadCell(int(tile.rows[i]), int(tile.columns[j]), problem)
        return values


def as_dosages(features: Features) -> Features:
    """Unscaled, and modelled even where all the calls agree, since the next one may not."""
    unit = np.ones(features.plain.size)
    return replace(features, centre=0 * unit, spread=unit, modelled=~np.isnan(features.plain))
