"""One block of calls: its dosages for the engine, and what the engine's probabilities make of it.

`calls` are (variants, samples, ploidy), with -1 for a missing allele and -2 for padding. `alternates` has
each variant's number of alternate alleles. `probabilities` are (features, samples, 4): that none, some
or all of a call's alleles are the feature's, which for a diploid are the dosages 0, 1 and 2; and then the
allele's weight in the choice of a call.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import combinations_with_replacement
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from misspa_dask._data.genotypes.variants import features_of, first_features
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells
from misspa_dask._kinds.call import best_calls

MISSING, PADDING = -1, -2
# The format tells a missing float from padding by the bits of its NaN.
MISSING_FLOAT, _FLOAT_PADDING = 0x7F800001, 0x7F800002
_LEAST_PROBABILITY = 1e-9
_MATCHING_ROUNDS = 8


def dosages(calls: np.ndarray, alternates: np.ndarray) -> np.ndarray:
    """(features, samples) of 0, 1 and 2, and NaN for a call that lacks any allele. A haploid is 0 or 2."""
    _check(calls, alternates)
    variant, allele = features_of(alternates)
    some, other, gap = np.zeros((3, variant.size, calls.shape[1]), bool)
    for slot in range(calls.shape[2]):
        own = calls[variant, :, slot]
        carries = own == allele.astype(calls.dtype)[:, None]
        some |= carries
        other |= (own >= 0) & ~carries
        gap |= own == MISSING
    out = (some.view(np.int8) + (some & ~other)).astype(np.float32)
    out[gap | ~(some | other)] = np.nan
    return out


def _check(calls: np.ndarray, alternates: np.ndarray) -> None:
    highest, lowest = calls.max(axis=(1, 2), initial=0), calls.min(axis=(1, 2), initial=0)
    for variant in np.flatnonzero((highest > alternates) | (lowest < PADDING))[:1]:
        code = lowest[variant] if lowest[variant] < PADDING else highest[variant]
        raise MisspaError(
            f"call_genotype has the allele {code} at a variant for which variant_allele lists "
            f"{alternates[variant] + 1}. Alleles count from 0, with -1 for missing and -2 for padding. "
            "Correct the calls, or variant_allele, and write an empty allele there as '-'."
        )


@cache
def _genotypes(ploidy: int, alternates: int) -> np.ndarray:
    """Each genotype's copies of each allele, in the order of the VCF specification."""
    genotypes = sorted(
        combinations_with_replacement(range(alternates + 1), ploidy), key=lambda own: own[::-1]
    )
    return np.array([np.bincount(own, minlength=alternates + 1) for own in genotypes])


class _Gaps(NamedTuple):
    """The incomplete calls with one ploidy and one number of alleles."""

    at: tuple[np.ndarray, np.ndarray]
    known: np.ndarray
    """(gaps, alleles): the copies that a half-missing call shows."""
    genotypes: np.ndarray
    law: np.ndarray
    """(gaps, genotypes)."""
    weights: np.ndarray
    """(gaps, alternate alleles)."""


def _gaps(calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray) -> Iterator[_Gaps]:
    """Leaves out those for which the engine has no probabilities."""
    variant, sample = np.nonzero(in_any_slot(calls == MISSING))
    own, starts = calls[variant, sample], first_features(alternates)
    width = calls.shape[2] + 1
    kinds = alternates[variant].astype(int) * width + (own != PADDING).sum(axis=1)
    for kind in np.unique(kinds):
        count, ploidy = divmod(int(kind), width)
        chosen = np.flatnonzero(kinds == kind)
        features = starts[variant[chosen], None] + np.arange(max(count, 1))
        margins = probabilities[features, sample[chosen, None]].astype(float)
        usable = ~np.isnan(margins).any(axis=(1, 2))
        chosen, genotypes = chosen[usable], _genotypes(ploidy, count)
        law, weights = _joint_law(margins[usable, :, :3], genotypes, ploidy), margins[usable, :count, 3]
        known = (own[chosen, :, None] == np.arange(count + 1)).sum(axis=1)
        half = np.flatnonzero(known.any(axis=1))
        for allele in range(count + 1):
            law[half] *= comb(genotypes[:, allele], known[half, allele, None])
        law /= law.sum(axis=1, keepdims=True)
        yield _Gaps((variant[chosen], sample[chosen]), known, genotypes, law, weights)


def in_any_slot(flags: Any) -> Any:
    """`any` along the ploidy, over which NumPy's own reduction is many times slower."""
    return reduce(or_, (flags[..., slot] for slot in range(flags.shape[-1])))


def _joint_law(margins: np.ndarray, genotypes: np.ndarray, ploidy: int) -> np.ndarray:
    """The law of genotypes with each alternate allele's probabilities, by iterative proportional fitting."""
    if ploidy == 1:
        margins = margins @ [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]
    margins, alternates = np.maximum(margins, _LEAST_PROBABILITY), genotypes.shape[1] - 1
    law = np.ones((len(margins), len(genotypes)))
    for allele in [*range(alternates)] * (_MATCHING_ROUNDS if alternates > 1 else 1):
        copies = genotypes[:, allele + 1]
        dosage = (copies > 0).astype(int) + (copies == ploidy)
        law *= margins[:, allele, dosage] / (law @ np.eye(3)[dosage])[:, dosage]
        law = np.maximum(law, 1e-100)
    return law


def called(calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, least: float) -> np.ndarray:
    """The best call for each gap, of those with at least that probability. Known alleles stay put."""
    out = calls.copy()
    for gaps in _gaps(calls, alternates, probabilities):
        best = best_calls(gaps.law, np.exp(np.log(gaps.weights) @ gaps.genotypes[:, 1:].T), least)
        own, added, sure = calls[gaps.at], gaps.genotypes[best] - gaps.known, best >= 0
        own[(own == MISSING) & sure[:, None]] = np.repeat(
            np.nonzero(added[sure])[1], added[sure][added[sure] > 0]
        )
        out[gaps.at] = own
    return out


def drawn(calls: np.ndarray, alternates: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The valid genotypes that are nearest to the engine's draws (features, samples, 1)."""
    certain = np.where(np.isnan(draws), draws, (draws == np.arange(4)) | (np.arange(4) == 3))
    return called(calls, alternates, certain, 0)


def or_as_given(filled: np.ndarray, given: np.ndarray) -> np.ndarray:
    """A gap that was not filled keeps the input's spelling."""
    at, out = np.nonzero(in_any_slot(given == MISSING) & ~_observed(filled)), filled.copy()
    out[at] = given[at]
    return out


def changed(calls: Cells, filled: Cells) -> Cells:
    """Lazily, if they are lazy."""
    return in_any_slot(calls != filled)


def _observed(calls: np.ndarray) -> np.ndarray:
    return in_any_slot(calls >= 0) & ~in_any_slot(calls == MISSING)


def as_field(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mark NaN as missing, and all beyond each vector's length as padding, in place."""
    bits = values.view(np.uint32)
    np.copyto(bits, MISSING_FLOAT, where=np.isnan(values))
    np.copyto(bits, _FLOAT_PADDING, where=np.arange(values.shape[-1]) >= lengths[..., None])
    np.copyto(bits[..., 0], MISSING_FLOAT, where=lengths == 0)
    return values


def _moments(
    calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (variants, samples, width) of the copies of each alternate allele."""
    means, variances = np.zeros((2, *calls.shape[:2], width), np.float32)
    for slot in range(calls.shape[2]):
        means += calls[..., slot, None] == np.arange(1, width + 1)
    unknown = ~_observed(calls)
    means[unknown] = variances[unknown] = np.nan
    for gaps in _gaps(calls, alternates, probabilities):
        copies = np.pad(gaps.genotypes[:, 1:], [(0, 0), (0, width + 1 - gaps.genotypes.shape[1])])
        means[gaps.at] = mean = gaps.law @ copies
        variances[gaps.at] = np.maximum(gaps.law @ copies**2 - mean**2, 0)
    return means, variances


def expected_dosages(
    calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, width: int
) -> np.ndarray:
    return as_field(_moments(calls, alternates, probabilities, width)[0], alternates[:, None])


def dosage_errors(
    calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, width: int
) -> np.ndarray:
    return as_field(np.sqrt(_moments(calls, alternates, probabilities, width)[1]), alternates[:, None])


def dosage_sums(
    calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, width: int
) -> np.ndarray:
    """(variants, 1, width, 4): the count, sum, sum of squares and summed variance of dosage over ploidy."""
    means, variances = _moments(calls, alternates, probabilities, width)
    ploidy = np.maximum(ploidy_of(calls), 1)[..., None].astype(np.float32)
    parts = ~np.isnan(means), means / ploidy, (means / ploidy) ** 2, variances / ploidy**2
    return np.stack([np.nansum(part, axis=1, keepdims=True, dtype=float) for part in parts], axis=-1)


def r_squared(sums: np.ndarray, alternates: np.ndarray) -> np.ndarray:
    """The expected dosages' share of the true ones' variance, from the `dosage_sums` of all samples."""
    count, total, squares, doubt = np.moveaxis(sums, -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        explained = np.maximum(squares - total**2 / count, 0)
        return as_field((explained / (explained + doubt)).astype(np.float32), alternates.ravel())


def ploidy_of(calls: np.ndarray) -> np.ndarray:
    return reduce(np.add, ((calls[..., slot] != PADDING).astype(np.int16) for slot in range(calls.shape[2])))


def genotype_probabilities(
    calls: np.ndarray, alternates: np.ndarray, probabilities: np.ndarray, width: int
) -> np.ndarray:
    """(variants, samples, width), in the order of the VCF specification. An observed call is certain."""
    slots, ploidy = calls.shape[2], ploidy_of(calls)
    # Pascal's triangle: `ways[a, k]` genotypes of ploidy k have only alleles below a.
    below, size = np.ogrid[: alternates.max() + 2, : slots + 1]
    ways = comb(below + size - 1, size).astype(np.int32)
    ordered, place = np.sort(calls, axis=2), np.zeros(ploidy.shape, np.int32)
    for slot in range(slots):
        rank = slot + 1 - (slots - ploidy)
        place += np.where(rank > 0, ways[np.maximum(ordered[..., slot], 0), np.maximum(rank, 0)], 0)
    out = (place[..., None] == np.arange(width)).astype(np.float32)
    out[~_observed(calls)] = np.nan
    for gaps in _gaps(calls, alternates, probabilities):
        out[(*gaps.at, slice(len(gaps.genotypes)))] = gaps.law
    return as_field(out, ways[alternates[:, None] + 1, ploidy])
