"""Stochastic EM for genotypes: sweeps that redraw the samples' haplotypes, and re-estimate recombination."""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._kernels.copying import Calls, Sites, sweep
from misspa_dask._kernels.gaps import list_gaps, row_keys
from misspa_dask._kernels.matching import STATES, find_neighbours
from misspa_dask._kinds.call import hardy_weinberg
from misspa_dask._records import record
from misspa_dask._statistics.randomness import uniform

_BURN_IN = 4
"""The sweeps that a random phase needs before their probabilities are of use."""
_RARE_COPIES = 5
_FIRST_RATE = 0.3
"""Switches for each expected heterozygous site, until the sweeps have estimated them."""
_STRIDE = 2
"""EM moves the rates so slowly that each of its steps is taken twice."""
_SHRINKAGE = 0.1
_LONGEST_STEP = 0.03
"""In expected switches."""
_FEWEST_STOPS = STATES // 4
"""Each stop offers a sample four neighbours, so these can fill its states."""
_OUTBRED_SHARE = 0.25
_GOLDEN = (5**0.5 - 1) / 2


@record("haplotypes")
@dataclass(frozen=True)
class Haplotypes:
    """The phased samples of a window, from which any sample's gaps can be copied."""

    bits: np.ndarray
    """(2 * samples, words), as `_kernels.matching` lays them out."""
    alternates: np.ndarray
    """Each site's observed count of alternate alleles."""
    alleles: np.ndarray
    """Each site's observed count of all alleles."""
    rates: np.ndarray
    """The expected switches between copied haplotypes, in the interval before each site."""
    sweeps: int = 0

    @property
    def frequency(self) -> np.ndarray:
        return (self.alternates + 0.5) / (self.alleles + 1)

    @property
    def heterozygosity(self) -> np.ndarray:
        return 2 * self.frequency * (1 - self.frequency)

    @property
    def minor_copies(self) -> np.ndarray:
        return np.minimum(self.alternates, self.alleles - self.alternates)


def phase(
    dosages: np.ndarray, seed: tuple[int, ...], sweeps: int, start: Haplotypes | None = None
) -> tuple[Haplotypes, np.ndarray]:
    """Phase samples against one another. `dosages` (samples, sites) are 0, 1, 2 or NaN.

    Also returns the law (gaps, 3) of the gaps' dosages, averaged over the sweeps. `start` is a fit to
    the same samples, which may have lacked some of these calls.
    """
    alternates = (dosages > 0).sum(axis=0) + (dosages == 2).sum(axis=0)
    fitted = Haplotypes(np.empty(0), alternates, 2 * (dosages >= 0).sum(axis=0), np.empty(0))
    calls, bits = _first_guess(dosages, fitted, seed, start)
    # With no map, crossovers are first expected where there are sites to show them.
    even = (fitted.heterozygosity + fitted.heterozygosity.mean()) / 2
    fitted = replace(fitted, bits=bits, rates=_FIRST_RATE * even if start is None else start.rates)
    if len(dosages) < 2:
        return fitted, hardy_weinberg(fitted.frequency[calls.gap_sites])
    first, laws = 0 if start is None else start.sweeps, _Average()
    for number in range(first, first + sweeps):
        law, factors = _sweep(fitted, bits, calls, number)
        if number >= max(_BURN_IN, first + 1):
            laws.add(law)
        if number:
            rates = fitted.rates * factors**_STRIDE
            rates += _SHRINKAGE * (even * rates.sum() / even.sum() - rates)
            fitted = replace(fitted, rates=rates.clip(1e-9, 1e3), sweeps=number + 1)
    return fitted, _as_law(laws.mean, calls, fitted)


def copy_from(fitted: Haplotypes, dosages: np.ndarray, seed: tuple[int, ...], sweeps: int) -> np.ndarray:
    """The law of the gaps of new samples, each from the fitted haplotypes and its own calls alone."""
    calls, own = _first_guess(dosages, fitted, seed, None)
    bits, laws = np.vstack([fitted.bits, own]), _Average()
    for number in range(sweeps):
        law = _sweep(fitted, bits, calls, number)[0]
        if number >= _BURN_IN:
            laws.add(law)
    return _as_law(laws.mean, calls, fitted)


class _Average:
    def __init__(self) -> None:
        self.count, self.mean = 0, np.zeros(2)

    def add(self, value: np.ndarray) -> None:
        self.count += 1
        self.mean = self.mean + (value - self.mean) / self.count


def _packed(sites: np.ndarray) -> np.ndarray:
    out = np.zeros((*sites.shape[:-1], -(-sites.shape[-1] // 32) * 4), np.uint8)
    out[..., : -(-sites.shape[-1] // 8)] = np.packbits(sites, axis=-1, bitorder="little")
    return out.view("<u4")


def _first_guess(
    dosages: np.ndarray, fitted: Haplotypes, seed: tuple[int, ...], start: Haplotypes | None
) -> tuple[Calls, np.ndarray]:
    """What `start` has, as far as the calls allow; else a random phase, and major alleles in the gaps."""
    keys = row_keys(dosages) ^ np.random.SeedSequence(seed).generate_state(1, np.uint64)
    starts, sites = list_gaps(dosages)
    calls = Calls(_packed(dosages == 1), _packed(np.isnan(dosages)), starts, sites, keys)
    mixed, words = calls.heterozygous, calls.missing.shape[1]
    if start is None:
        guess = np.stack([_packed(fitted.frequency > 0.5)] * 2)
        first = (uniform(seed, keys, np.arange(words)) * 2**32).astype(np.uint32)
    else:
        guess = start.bits.reshape(-1, 2, words)
        first = guess[:, 0]
    shared = _packed(dosages == 2)[:, None] | (calls.missing[:, None] & guess)
    return calls, (shared | np.stack([mixed & first, mixed & ~first], axis=1)).reshape(-1, words)


def _marks(lengths: np.ndarray, spacing: float, offset: float = 0.0) -> np.ndarray:
    """Whether each site passes a multiple of the spacing."""
    return np.diff(np.floor(np.cumsum(lengths) / spacing + offset), prepend=0) > 0


def _sweep(fitted: Haplotypes, bits: np.ndarray, calls: Calls, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The gaps' probabilities (gaps, 2) of 1 and 2, and the factors that the sweep suggests for the rates."""
    rates, copies, donors, backwards = fitted.rates, fitted.minor_copies, len(fitted.bits), number % 2 == 1
    # A stop for each expected switch. Their places and direction vary, so that sweeps see other neighbours.
    stops = _marks(rates, min(1.0, rates.sum() / _FEWEST_STOPS), number * _GOLDEN % 1)
    stops[0 if backwards else -1] = True
    breaks = np.roll(_marks(rates, _LONGEST_STEP), -1)
    breaks[31::32] = breaks[-1] = True
    sites = Sites(np.cumsum(rates), _packed(copies <= _RARE_COPIES), _packed(breaks), np.flatnonzero(stops))
    # While the phase is random, a rare allele would mostly sort the wrong haplotypes together.
    used = copies >= (2 if number > 1 else max(2, donors // 20))
    neighbours = find_neighbours(bits, donors, used, sites.stops, backwards)
    law = np.empty((calls.gap_sites.size, 2), np.float32)
    factors = sweep(bits, donors, calls, sites, neighbours, number, law)
    factors[0] = 1
    return law, factors


def _as_law(found: np.ndarray, calls: Calls, fitted: Haplotypes) -> np.ndarray:
    """Mends two cases in which copying misleads.

    A sample with no call has only ever copied its own guesses. And two chains that share one doubt make
    a heterozygote likely, but not in a haploid or an inbred line: a sample with far fewer heterozygous
    calls than chance gets lower odds of one, at the same mean.
    """
    gaps = np.diff(calls.gap_starts)
    samples, expected = np.repeat(np.arange(gaps.size), gaps), fitted.heterozygosity
    blind = (gaps == expected.size)[samples]
    found[blind] = hardy_weinberg(fitted.frequency[calls.gap_sites[blind]])[:, 1:]
    by_chance = expected.sum() - np.bincount(samples, expected[calls.gap_sites], gaps.size)
    share = (np.bitwise_count(calls.heterozygous).sum(axis=1) + 1) / (_OUTBRED_SHARE * by_chance + 1)
    one, odds = found[:, 0].clip(0, 1), np.minimum(share, 1)[samples]
    lowered = odds * one / (1 - one + odds * one)
    two = found[:, 1] + (one - lowered) / 2
    return np.column_stack([1 - lowered - two, lowered, two]).clip(0, 1)
