"""A genotype call: seen by the model as its dosage, filled with a call, and right or wrong.

A law is an array (calls, 3) of the probabilities of 0, 1 and 2 alternate alleles. Three probabilities
that add up to one have two degrees of freedom, so the mean and the variance determine them.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.kind import Belief, Gaps, Kind, Layout
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._kinds.tile import Tile
from misspa_dask._records import record
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import Survey

DOSAGES = np.arange(3.0)
FREQUENCY_BORDERS = (0.0, 0.005, 0.01, 0.05, 0.2, 0.5)
"""The minor allele's frequencies between which errors are reported."""
_LEANINGS = tuple(step / 50 for step in range(10, -1, -1))
"""The greatest keeps nearly all copies of minor alleles on dense sequence."""
_COST_OF_ERRORS, _COST_OF_CALLS = 0.005, 2e-4
"""What leaning may add to the wrong calls: a share of those, and one of all, which dense sequence needs."""
_AS_NUMBERS = (
    "Fractional dosages, and those of polyploids, are filled as numbers: leave out genotypes (--genotypes)."
)


class Call(Kind):
    name = "call"
    may_decline = True

    def check(self, tile: Tile, mine: np.ndarray) -> None:
        """Refuse what no coding has. Which one the matrix uses is known only after the survey."""
        values = tile.values
        if (
            invalid := ((values < -1) | (values > 3) | (np.rint(values) != values))
            & np.isfinite(values)
            & mine
        ).any():
            tile.refuse(
                invalid, f"and a genotype is 0, 1 or 2. {_remedy(values[invalid][0], values[:, mine])}"
            )

    def encode(self, features: Features, mine: np.ndarray, survey: Survey) -> Features:
        """As dosages, and modelled even where all the calls agree, since the next one may not."""
        first = _lowest_code(survey.of_features(mine))
        if ((constant := features.constant[mine]) < first).any() or (constant > first + 2).any():
            raise MisspaError(f"For these genotypes, fill_empty (--fill-empty) must be {_codes(first)}.")
        return features.where(mine, centre=first, spread=1.0, modelled=~np.isnan(features.plain))

    def fill(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """The standard error is that of the call as a dosage."""
        law, weights = _law(gaps), _weights(gaps.belief)[gaps.columns, None] ** DOSAGES
        calls = best_calls(law, weights, gaps.belief.controls.min_probability)
        calls, (mean, variance) = np.where(calls < 0, np.nan, calls), moments(law)
        return calls + gaps.belief.features.centre[gaps.columns], np.sqrt(variance + (calls - mean) ** 2)

    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        """For every gap that has probabilities, however doubtful."""
        law, tile = _law(gaps), gaps.belief.tile
        lots = uniform(seed, tile.rows, tile.columns)[gaps.rows, gaps.columns]
        return (
            np.where(np.isnan(law[:, 0]), np.nan, drawn(law, lots))
            + gaps.belief.features.centre[gaps.columns]
        )

    def layout(self, features: Features) -> Layout:
        """In half precision. Scaled to add up to 1 again, they still show how near to certain a call is."""
        return Layout((4,), np.ones(features.plain.size, np.int64), np.float16)

    def probabilities(self, gaps: Gaps) -> np.ndarray:
        """A plane for each dosage, and then the weights, with which a reader can choose the same calls."""
        values = gaps.belief.tile.values - gaps.belief.features.centre.astype(np.float32)
        out = np.zeros((4, *values.shape), np.float16)
        out[3] = _weights(gaps.belief).astype(np.float16)
        for dosage, plane in enumerate(out[:3]):
            np.copyto(plane, np.float16(1), where=values == dosage)
            np.copyto(plane, np.float16(np.nan), where=gaps.belief.gaps)
        out[:3, gaps.rows, gaps.columns] = _law(gaps).T
        return out


@record("leaning")
@dataclass(frozen=True)
class Leaning(Stage):
    """How far a close call goes to the minor allele. It leaves the law as it is, and is read by `Call`.

    The likeliest genotype would lose half the copies of a rare allele, which are seldom likelier than not.
    """

    exponent: float = _LEANINGS[0]
    """From 0, for the likeliest genotype, to 1, for the one that takes no account of allele frequencies."""
    moves_values = False

    @classmethod
    def affordable(cls, law: np.ndarray, frequency: np.ndarray, weights: np.ndarray) -> "Leaning":
        """The most that costs few wrong calls, by the laws themselves. Doubtful laws afford little."""

        def wrong(leaning: Leaning) -> float:
            return float(
                np.average(1 - law[np.arange(len(law)), leaning.calls(law, frequency)], weights=weights)
            )

        allowed = wrong(cls(0)) * (1 + _COST_OF_ERRORS) + _COST_OF_CALLS
        return next(leaning for leaning in map(cls, _LEANINGS) if wrong(leaning) <= allowed)

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        pass

    def weights(self, frequency: np.ndarray) -> np.ndarray:
        """What each copy of an alternate allele multiplies a genotype's probability by."""
        return ((1 - frequency) / frequency) ** self.exponent

    def calls(self, law: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        return best_calls(law, self.weights(frequency)[:, None] ** DOSAGES)


def _codes(first: float) -> str:
    return f"{first:g}, {first + 1:g} or {first + 2:g}"


def _lowest_code(survey: Survey) -> float:
    """0, unless the matrix has the codes -1, 0 and 1, or 1, 2 and 3."""
    seen = survey.count > 0
    least, most = survey.minimum[seen].min(initial=1), survey.maximum[seen].max(initial=1)
    if most - least <= 2:
        return float(-1 if least < 0 else most == 3)
    lows = survey.at_minimum[survey.minimum == least].sum()
    highs = survey.at_maximum[survey.maximum == most].sum()
    mark, remedy = least if least < 0 else most, "Correct the wrong ones"
    if survey.count.min() == survey.rows and most - least == 3:
        remedy = (
            f"No cell is empty, so if {mark:g} marks the gaps, give {_marking(mark)}. Or else correct them"
        )
    raise MisspaError(
        f"Genotypes have three codes in a row, such as 0, 1 and 2, or -1, 0 and 1. Here {lows:,.0f} are "
        f"{least:g}, and {highs:,.0f} are {most:g}. {remedy}. {_AS_NUMBERS}"
    )


def _marking(value: float) -> str:
    return f"missing_values={value:g} (--missing-value={value:g})"


def _remedy(value: float, values: np.ndarray) -> str:
    """A whole number is offered as a mark of gaps only where it stands apart from the dosages."""
    if value % 1 or np.any(abs(values - value) == 1):
        return _AS_NUMBERS
    return f"If it marks a gap, give {_marking(value)}."


def _law(gaps: Gaps) -> np.ndarray:
    """NaN for a gap that is left alone."""
    belief, first = gaps.belief, gaps.belief.features.centre
    if (invalid := (abs(belief.tile.values - first - 1) > 1) & ~belief.gaps).any():
        belief.tile.refuse(
            invalid, f"and the genotypes of the fit were {_codes(first[0])}. Code these alike."
        )
    constant = (belief.features.constant - first)[gaps.columns, None]
    law = np.where(np.isnan(constant), np.nan, constant == DOSAGES)
    if gaps.modelled.any():
        found, places = belief.law, gaps.places(gaps.modelled)
        law[gaps.modelled] = law_of(found.values[places], found.variances[places])
    return law


def _weights(belief: Belief) -> np.ndarray:
    """Each feature's `Leaning.weights`."""
    features = belief.features
    leaning = next((one for one in belief.stages if isinstance(one, Leaning)), Leaning())
    frequency = (np.round((features.plain - features.centre) * features.count) + 0.5) / (
        2 * features.count + 1
    )
    return np.where(features.modelled, leaning.weights(frequency), 1.0)


def moments(law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = law @ DOSAGES
    return mean, np.maximum(law @ DOSAGES**2 - mean**2, 0)


def law_of(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    two = (variance + mean * (mean - 1)) / 2
    law = np.column_stack([1 - mean + two, mean - 2 * two, two]).clip(0, 1)
    return law / law.sum(axis=1, keepdims=True)


def hardy_weinberg(frequency: np.ndarray, outbred: np.ndarray | float = 1.0) -> np.ndarray:
    """`outbred` is the share of heterozygotes that inbreeding leaves."""
    half = frequency * (1 - frequency) * outbred
    return np.column_stack([1 - frequency - half, 2 * half, frequency - half])


def best_calls(law: np.ndarray, weights: np.ndarray, least: float = 0) -> np.ndarray:
    """The column with the most weighted probability, of those with at least `least`; -1 if there is none."""
    allowed = law >= least
    return np.where(allowed.any(axis=1), np.where(allowed, law * weights, -1).argmax(axis=1), -1)


def drawn(law: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """`lots` are uniform between 0 and 1."""
    return (lots[:, None] > np.cumsum(law, axis=1)[:, :2]).sum(axis=1)


@record("call-errors")
@dataclass(frozen=True)
class CallErrors:
    """Held-out calls by minor allele frequency. All but `held_out` count the gaps that they stand for."""

    held_out: np.ndarray
    gaps: np.ndarray
    wrong: np.ndarray
    wrong_by_frequency: np.ndarray
    """The errors of each variant's commonest observed genotype."""

    @classmethod
    def of(
        cls,
        calls: np.ndarray,
        frequency: np.ndarray,
        commonest: np.ndarray,
        truth: np.ndarray,
        weights: np.ndarray,
    ) -> "CallErrors":
        bins = np.searchsorted(FREQUENCY_BORDERS[1:-1], np.minimum(frequency, 1 - frequency), "right")
        wrong = [weights * (own != truth) for own in (calls, commonest)]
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
