"""A genotype call: seen by the model as its dosage, filled with a call, and right or wrong.

A law is an array (calls, 3) of the probabilities of 0, 1 and 2 alternate alleles. Three probabilities
that add up to one have two degrees of freedom, so the mean and the variance determine them.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from misspa_dask._kinds.features import Features
from misspa_dask._kinds.kind import Gaps, Kind, Layout
from misspa_dask._kinds.tile import Tile
from misspa_dask._records import record
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import Survey

DOSAGES = np.arange(3.0)
FREQUENCY_BORDERS = (0.0, 0.005, 0.01, 0.05, 0.2, 0.5)
"""The minor allele's frequencies between which errors are reported."""
_LEANING = 0.2
"""From 0, for the likeliest genotype, to 1, for the one that takes no account of allele frequencies."""
_STIFFNESS = np.array([0.5, 4.0, 8.0, 8.0, 4.0])
"""How firmly each parameter of a calibration keeps its default, where few calls were held out."""
_RANGES = ((-12.0, 3.0), (0.0, 2.0), (0.0, 3.0), (-1.0, 2.0), (-8.0, 8.0))


class Call(Kind):
    name = "call"
    may_decline = True

    def check(self, tile: Tile, mine: np.ndarray) -> None:
        values = tile.values
        if (invalid := (values != 0) & (values != 1) & (values != 2) & np.isfinite(values) & mine).any():
            value = values[invalid][0]
            remedy = (
                f"If it marks a gap, give missing_values={value:g} (--missing-value={value:g})."
                if value % 1 == 0
                else "Fractional dosages are filled as numbers: leave out genotypes (--genotypes)."
            )
            tile.refuse(invalid, f"and a genotype is 0, 1 or 2. {remedy}")

    def encode(self, features: Features, mine: np.ndarray, survey: Survey) -> Features:
        """Unscaled, and modelled even where all the calls agree, since the next one may not."""
        return features.where(mine, centre=0.0, spread=1.0, modelled=~np.isnan(features.plain))

    def fill(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """The standard error is that of the call as a dosage."""
        law, weights = _law(gaps), _weights(gaps.belief.features)[gaps.columns, None] ** DOSAGES
        calls = best_calls(law, weights, gaps.belief.controls.min_probability)
        calls, (mean, variance) = np.where(calls < 0, np.nan, calls), moments(law)
        return calls, np.sqrt(variance + (calls - mean) ** 2)

    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        """For every gap that has probabilities, however doubtful."""
        law, tile = _law(gaps), gaps.belief.tile
        lots = uniform(seed, tile.rows, tile.columns)[gaps.rows, gaps.columns]
        return np.where(np.isnan(law[:, 0]), np.nan, drawn(law, lots))

    def layout(self, features: Features) -> Layout:
        """In half precision. Scaled to add up to 1 again, they still show how near to certain a call is."""
        return Layout((4,), np.ones(features.plain.size, np.int64), np.float16)

    def probabilities(self, gaps: Gaps) -> np.ndarray:
        """Those of the three dosages, and then the weights, with which a reader can choose the same calls."""
        values = gaps.belief.tile.values
        out = np.zeros((4, *values.shape), np.float16)
        out[3] = _weights(gaps.belief.features).astype(np.float16)
        for dosage, plane in enumerate(out[:3]):
            np.copyto(plane, np.float16(1), where=values == dosage)
            np.copyto(plane, np.float16(np.nan), where=gaps.belief.gaps)
        out[:3, gaps.rows, gaps.columns] = _law(gaps).T
        return out


def _law(gaps: Gaps) -> np.ndarray:
    """NaN for a gap that is left alone."""
    constant = gaps.belief.features.constant[gaps.columns, None]
    law = np.where(np.isnan(constant), np.nan, constant == DOSAGES)
    if gaps.modelled.any():
        found, places = gaps.belief.law, gaps.places(gaps.modelled)
        law[gaps.modelled] = law_of(found.values[places], found.variances[places])
    return law


def _weights(features: Features) -> np.ndarray:
    """Each feature's `allele_weights`."""
    frequency = (np.round(features.plain * features.count) + 0.5) / (2 * features.count + 1)
    return np.where(features.modelled, allele_weights(frequency), 1.0)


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
