"""A Gibbs sweep of the Li and Stephens (2003) model, in which a haplotype is a mosaic of other samples'.

A sample's two haplotypes are two hidden Markov chains over the same states. The backward pass follows
its present phase. The forward pass then draws, at each heterozygous site, which haplotype has which
allele and whether the two exchange all that follows. A run of homozygous sites is a single step.

Sets of sites are bits, laid out as the haplotypes of `matching` are.
"""

from typing import NamedTuple

import numpy as np

from misspa_dask._kernels.compiling import kernel
from misspa_dask._kernels.gaps import mix
from misspa_dask._kernels.matching import STATES, compose_states

_PLAIN, _HETEROZYGOUS, _GAP = 0, 1, 2
_ONE = np.float32(1)
# The chance of a mismatch with the copied haplotype. A rare allele is young, so close relatives lack it too.
_MISMATCH, _RARE_MISMATCH = np.float32(1e-3), np.float32(0.05)


class Calls(NamedTuple):
    """What is known of the samples. Sample i lacks the sites gap_sites[gap_starts[i]:gap_starts[i + 1]]."""

    heterozygous: np.ndarray
    missing: np.ndarray
    gap_starts: np.ndarray
    gap_sites: np.ndarray
    keys: np.ndarray
    """Seeds each sample's draws."""


class Sites(NamedTuple):
    distance: np.ndarray
    """The expected number of switches between states, from the first site to each."""
    rare: np.ndarray
    breaks: np.ndarray
    """Where a step must end, which includes the last site of each word."""
    stops: np.ndarray
    """The numbers of the sites at which neighbours were found."""


class _Steps(NamedTuple):
    """A step is a run of sites within a word. Only its last can be heterozygous or a gap, and matter."""

    site: np.ndarray
    kind: np.ndarray
    span: np.ndarray
    homozygous: np.ndarray
    switch: np.ndarray
    after: np.ndarray
    """(sites, 2, STATES): each haplotype's likelihood of all later steps, given its state.

    By the step's last site, since LLVM runs a loop unvectorised where its rows descend by a fixed stride.
    """
    restart: np.ndarray
    """(steps, 2): its likelihood of this step and all later ones, summed over the states."""


@kernel
def sweep(
    haplotypes: np.ndarray,
    donors: int,
    calls: Calls,
    sites: Sites,
    neighbours: np.ndarray,
    number: int,
    law: np.ndarray,
) -> np.ndarray:
    """Redraw in place the haplotypes of the samples of `calls`, which are the last of `haplotypes`.

    They copy from the first `donors` rows. `number` counts the sweeps from 0, when no phase is known.
    `law` (gaps, 2) gets each gap's probabilities of one and of two alternate alleles. Returns, for the
    interval before each site, the switches that the samples made there as a multiple of those expected.
    """
    count, words = calls.missing.shape
    size, first = sites.distance.size, len(haplotypes) // 2 - count
    states, slots = np.zeros((words, STATES), np.uint32), np.full(donors, -1, np.int32)
    steps = _Steps(
        np.empty(size, np.uint32),
        np.empty(size, np.uint8),
        np.empty(size, np.uint32),
        np.empty(size, np.uint32),
        np.empty(size, np.float32),
        np.empty((size, 2, STATES), np.float32),
        np.empty((size, 2), np.float32),
    )
    changes = np.zeros(size + 1)
    for i in range(count):
        pair = haplotypes[2 * (first + i) : 2 * (first + i) + 2]
        gaps = slice(calls.gap_starts[i], calls.gap_starts[i + 1])
        compose_states(haplotypes, donors, first + i, neighbours, sites.stops, slots, states)
        length = _list_steps(states, calls.heterozygous[i], calls.missing[i], sites, steps)
        _copy_first_state(states, pair, calls.gap_sites[gaps], law[gaps])
        _backward(states, pair, sites.rare, steps, length, number > 0)
        seed = mix(calls.keys[i] + np.uint64(number))
        _forward(
            states,
            pair,
            calls.heterozygous[i],
            sites.rare,
            steps,
            length,
            seed,
            calls.gap_sites[gaps],
            law[gaps],
            changes,
        )
    return np.cumsum(changes[:size]) / count


@kernel
def _uniform(seed: np.uint64, index: int) -> float:
    return float(np.int64(mix(seed + np.uint64(index)) >> np.uint64(11))) * 2.0**-53


@kernel
def _list_steps(
    states: np.ndarray, heterozygous: np.ndarray, missing: np.ndarray, sites: Sites, steps: _Steps
) -> int:
    """Sites at which all states agree tell them not apart, and are passed over."""
    length = previous = 0
    for word in range(len(states)):
        some, every = np.uint32(0), np.uint32(0xFFFFFFFF)
        for k in range(STATES):
            some, every = np.uint32(some | states[word, k]), np.uint32(every & states[word, k])
        telling = np.int64(some & ~every)
        mixed, gaps = telling & np.int64(heterozygous[word]), telling & np.int64(missing[word])
        ends, done = int(mixed | gaps | np.int64(sites.breaks[word])), 0
        while ends:
            bit = ends & -ends
            exponent = int(np.float32(bit).view(np.int32) >> 23) - 127
            site = 32 * word + exponent
            span = (2 * bit - 1) & ~done
            distance = sites.distance[site] - sites.distance[previous]
            steps.site[length], steps.span[length] = site, span
            steps.kind[length] = _HETEROZYGOUS if mixed & bit else _GAP if gaps & bit else _PLAIN
            steps.homozygous[length] = span & telling & ~mixed & ~gaps
            steps.switch[length] = distance / (1 + distance)
            ends, done, previous, length = ends ^ bit, done | span, site, length + 1
    return length


@kernel
def _copy_first_state(states: np.ndarray, pair: np.ndarray, gap_sites: np.ndarray, law: np.ndarray) -> None:
    """The answer for the gaps at which all states agree. The forward pass overwrites the others."""
    for gap in range(gap_sites.size):
        site = gap_sites[gap]
        allele = ((states[site >> 5, 0] >> (site & 31)) & 1) != 0
        law[gap, 0], law[gap, 1] = 0, allele
        _set(pair, site, allele, allele)


@kernel
def _set(pair: np.ndarray, site: int, first: bool, second: bool) -> None:
    word, place = site >> 5, site & 31
    pair[0, word] = (pair[0, word] & ~(1 << place)) | (np.int64(first) << place)
    pair[1, word] = (pair[1, word] & ~(1 << place)) | (np.int64(second) << place)


@kernel
def _emission(differences: np.uint32, common: np.uint32, rare: np.uint32) -> np.float32:
    """Several mismatches in a step count as one, since one change of ancestor explains them all."""
    return (_MISMATCH if np.uint32(differences & common) else _ONE) * (
        _RARE_MISMATCH if np.uint32(differences & rare) else _ONE
    )


@kernel
def _backward(
    states: np.ndarray, pair: np.ndarray, rare: np.ndarray, steps: _Steps, length: int, phased: bool
) -> None:
    chains, after = np.ones((2, STATES), np.float32), steps.after
    total0 = total1 = np.float32(STATES)
    switch = np.float32(0)
    for t in range(length - 1, -1, -1):
        site, run = steps.site[t], steps.homozygous[t]
        word = site >> 5
        bit = np.uint32(1 << (site & 31) if phased and steps.kind[t] == _HETEROZYGOUS else 0)
        of_common, of_rare = np.uint32(run & ~rare[word]), np.uint32(run & rare[word])
        mismatch = _RARE_MISMATCH if rare[word] & bit else _MISMATCH
        stay0, stay1, move = (_ONE - switch) / total0, (_ONE - switch) / total1, switch / np.float32(STATES)
        own0, own1 = pair[0, word], pair[1, word]
        total0 = total1 = np.float32(0)
        for k in range(STATES):
            differences = np.uint32(states[word, k] ^ own0)
            shared = _emission(differences, of_common, of_rare)
            later0, later1 = chains[0, k] * stay0 + move, chains[1, k] * stay1 + move
            after[site, 0, k], after[site, 1, k] = later0, later1
            later0 *= shared * (mismatch if np.uint32(differences & bit) else _ONE)
            later1 *= shared * (mismatch if np.uint32((states[word, k] ^ own1) & bit) else _ONE)
            chains[0, k], chains[1, k] = later0, later1
            total0, total1 = total0 + later0, total1 + later1
        switch, steps.restart[t, 0], steps.restart[t, 1] = steps.switch[t], total0, total1


@kernel
def _forward(
    states: np.ndarray,
    pair: np.ndarray,
    heterozygous: np.ndarray,
    rare: np.ndarray,
    steps: _Steps,
    length: int,
    seed: np.uint64,
    gap_sites: np.ndarray,
    law: np.ndarray,
    changes: np.ndarray,
) -> None:
    """z_ab is the likelihood of forward chain a joined to backward chain b; p_ab, its chance of allele 1."""
    chains, after = np.ones((2, STATES), np.float32), steps.after
    total0 = total1 = np.float32(STATES)
    crossed, previous, gap = False, 0, 0
    for t in range(length):
        site, kind, run, switch = np.int64(steps.site[t]), steps.kind[t], steps.homozygous[t], steps.switch[t]
        word, bit = site >> 5, np.uint32(1 << (site & 31))
        if crossed:
            pair[0, word] ^= heterozygous[word] & steps.span[t]
            pair[1, word] ^= heterozygous[word] & steps.span[t]
        of_common, of_rare, own = np.uint32(run & ~rare[word]), np.uint32(run & rare[word]), pair[0, word]
        stay0, stay1, move = (_ONE - switch) / total0, (_ONE - switch) / total1, switch / np.float32(STATES)
        total0 = total1 = z00 = z01 = z10 = z11 = p00 = p01 = p10 = p11 = np.float32(0)
        for k in range(STATES):
            shared = _emission(np.uint32(states[word, k] ^ own), of_common, of_rare)
            u0, u1 = (chains[0, k] * stay0 + move) * shared, (chains[1, k] * stay1 + move) * shared
            chains[0, k], chains[1, k] = u0, u1
            allele = _ONE if np.uint32(states[word, k] & bit) else np.float32(0)
            b0, b1, v0, v1 = after[site, 0, k], after[site, 1, k], u0 * allele, u1 * allele
            total0, total1 = total0 + u0, total1 + u1
            z00, z01, z10, z11 = z00 + u0 * b0, z01 + u0 * b1, z10 + u1 * b0, z11 + u1 * b1
            p00, p01, p10, p11 = p00 + v0 * b0, p01 + v0 * b1, p10 + v1 * b0, p11 + v1 * b1
        straight = (z00, z11, min(p00 / z00, _ONE), min(p11 / z11, _ONE))
        across = (z01, z10, min(p01 / z01, _ONE), min(p10 / z10, _ONE))
        (z0, z1, p0, p1), (y0, y1, q0, q1) = (across, straight) if crossed else (straight, across)
        kept, exchanged = np.float64(z0) * z1, np.float64(y0) * y1
        restart0, restart1 = steps.restart[t, int(crossed)], steps.restart[t, int(not crossed)]
        if kind == _HETEROZYGOUS:
            mismatch = _RARE_MISMATCH if rare[word] & bit else _MISMATCH
            had = (own & bit) != 0
            (with0, without0), (with1, without1) = _seen(p0, mismatch), _seen(p1, mismatch)
            z0, z1 = (z0 * with0, z1 * without1) if had else (z0 * without0, z1 * with1)
            (with2, without2), (with3, without3) = _seen(q0, mismatch), _seen(q1, mismatch)
            odds = (
                kept * with0 * without1,
                kept * without0 * with1,
                exchanged * with2 * without3,
                exchanged * without2 * with3,
            )
            drawn = _uniform(seed, 2 * site) * (odds[0] + odds[1] + odds[2] + odds[3])
            exchange = drawn >= odds[0] + odds[1]
            has = drawn < (odds[0] + odds[1] + odds[2] if exchange else odds[0])
            crossed ^= exchange
            _set(pair, site, has, not has)
            one, zero = (_ONE, mismatch) if has else (mismatch, _ONE)
            total0 = total1 = np.float32(0)
            for k in range(STATES):
                carries = np.uint32(states[word, k] & bit)
                u0, u1 = chains[0, k] * (one if carries else zero), chains[1, k] * (zero if carries else one)
                chains[0, k], chains[1, k] = u0, u1
                total0, total1 = total0 + u0, total1 + u1
        elif kind == _GAP:
            while gap_sites[gap] < site:
                gap += 1
            share = kept / (kept + exchanged)
            two = share * p0 * p1 + (1 - share) * q0 * q1
            law[gap, 0], law[gap, 1] = share * (p0 + p1) + (1 - share) * (q0 + q1) - 2 * two, two
            _set(pair, site, _uniform(seed, 2 * site) < p0, _uniform(seed, 2 * site + 1) < p1)
        excess = (restart0 / z0 + restart1 / z1) / (2 * STATES)
        changes[previous + 1] += excess
        changes[site + 1] -= excess
        previous = int(site)


@kernel
def _seen(chance: np.float32, mismatch: np.float32) -> tuple[np.float32, np.float32]:
    """The likelihoods of allele 1 and of allele 0, where the copied state has allele 1 with this chance."""
    return chance + mismatch * (_ONE - chance), _ONE - chance + mismatch * chance
