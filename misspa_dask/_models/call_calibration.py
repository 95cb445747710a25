"""One law of a gap's genotype from all the evidence, with the weights that held-out calls bear out."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from misspa_dask._kinds.call import DOSAGES, hardy_weinberg
from misspa_dask._records import record

_STIFFNESS = np.array([0.5, 4.0, 8.0, 8.0, 4.0])
"""How firmly each parameter of a calibration keeps its default, where few calls were held out."""
_CLUE_STIFFNESS = 8.0
"""How firmly each clue's weight keeps its default of 0."""
_RANGES = ((-12.0, 3.0), (0.0, 2.0), (0.0, 3.0), (-1.0, 2.0), (-8.0, 8.0))


class Evidence(NamedTuple):
    """What is known of some gaps."""

    law: np.ndarray
    """By the haplotypes."""
    frequency: np.ndarray
    clues: np.ndarray
    """(clues, gaps, 3): what else speaks for each dosage, as logarithms of odds."""

    @classmethod
    def joined(cls, parts: Iterable["Evidence"]) -> "Evidence":
        laws, frequencies, clues = zip(*parts, strict=True)
        return cls(np.concatenate(laws), np.concatenate(frequencies), np.concatenate(clues, axis=1))


@record("call-calibration")
@dataclass(frozen=True)
class CallCalibration:
    """From a model's law P to one that holds on held-out calls, given the Hardy-Weinberg law H:

    (P + exp(floor) H^floor_power)^power H^prior_power exp(weights @ clues),
    times exp(heterozygote) for a dosage of 1

    The floor stands for an allele that none of the copied haplotypes carries.
    """

    floor: float = -5.0
    floor_power: float = 0.5
    power: float = 1.0
    prior_power: float = 0.0
    heterozygote: float = 0.0
    weights: tuple[float, ...] = ()
    """For the first so many clues."""

    def __call__(self, evidence: Evidence) -> np.ndarray:
        return softmax(self._scores(evidence, np.log(hardy_weinberg(evidence.frequency)))[0], axis=1)

    def _scores(self, evidence: Evidence, log_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log odds, the logarithm of the floored law, and the floor's share of that law."""
        floor = np.exp(self.floor + self.floor_power * log_prior)
        floored = np.log(evidence.law + floor)
        scores = self.power * floored + self.prior_power * log_prior + self.heterozygote * (DOSAGES == 1)
        scores += np.tensordot(self.weights, evidence.clues[: len(self.weights)], 1)
        return scores, floored, floor / (evidence.law + floor)

    @classmethod
    def fit(cls, evidence: Evidence, truth: np.ndarray) -> "CallCalibration":
        """By penalised maximum likelihood.

        All calls count alike, since the clues say what makes one harder. Weighted as the real gaps lie, the
        few held-out calls of the emptiest variants would decide alone.
        """
        count, log_prior = len(evidence.clues), np.log(hardy_weinberg(evidence.frequency))
        default, seen = np.r_[astuple(cls())[:-1], np.zeros(count)], truth[:, None] == DOSAGES
        stiffness = np.r_[_STIFFNESS, [_CLUE_STIFFNESS] * count]

        def built(values: np.ndarray) -> CallCalibration:
            floor, floor_power, power, prior_power, heterozygote, *rest = values.tolist()
            return cls(floor, floor_power, power, prior_power, heterozygote, tuple(rest))

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            trial = built(values)
            scores, floored, share = trial._scores(evidence, log_prior)
            logs = log_softmax(scores, axis=1)
            excess, lifted = np.exp(logs) - seen, trial.power * share
            parts = lifted, lifted * log_prior, floored, log_prior, DOSAGES == 1, *evidence.clues
            pull = stiffness * (values - default)
            slopes = [np.sum(excess * part) for part in parts] + pull
            return float(pull @ (values - default) / 2 - logs[seen].sum()), slopes

        bounds = [*_RANGES, *[(-np.inf, np.inf)] * count]
        return built(
            minimize(loss, default, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}).x
        )
