"""For each sample, the few haplotypes that it is likely to copy, in time linear in the samples.

Haplotypes are rows of uint32 words, with site j in bit j % 32 of word j // 32. Sample i owns the rows
2i and 2i + 1. Neighbours come from the positional Burrows-Wheeler transform (Durbin 2014).
"""

import numpy as np

from misspa_dask._kernels.compiling import kernel

STATES = 96
"""The haplotypes that a sample may copy at any one site. As a constant, it lets loops be unrolled."""


@kernel
def find_neighbours(
    haplotypes: np.ndarray, donors: int, used: np.ndarray, stops: np.ndarray, backwards: bool
) -> np.ndarray:
    """Each haplotype's two neighbours (haplotypes, stops, 2), sorted by the `used` sites up to each stop.

    A neighbour is one of the first `donors` rows and of another sample, or -1 at an end of the order.
    So the rows after the donors have no effect on one another.
    """
    count, sites = len(haplotypes), used.size
    neighbours = np.empty((count, stops.size, 2), np.int32)
    order, column = np.arange(count).astype(np.uint32), np.empty(count, np.uint32)
    ones = np.empty(count, np.uint32)
    stop, word = stops.size - 1 if backwards else 0, -1
    for step in range(sites):
        site = sites - 1 - step if backwards else step
        if used[site]:
            if site >> 5 != word:
                word = site >> 5
                column[:] = haplotypes[:, word]
            _partition(order, column, site & 31, ones)
        if 0 <= stop < stops.size and stops[stop] == site:
            _note_previous(order, donors, neighbours[:, stop, 0])
            _note_previous(order[::-1], donors, neighbours[:, stop, 1])
            stop += -1 if backwards else 1
    return neighbours


@kernel
def _partition(order: np.ndarray, column: np.ndarray, bit: int, ones: np.ndarray) -> None:
    """A stable sort by one bit, without branches."""
    low, high = np.uint64(0), np.uint64(0)
    for place in range(order.size):
        row = order[place]
        allele = np.uint64((column[row] >> bit) & 1)
        order[low] = ones[high] = row
        low += np.uint64(1) - allele
        high += allele
    for place in range(high):
        order[low + np.uint64(place)] = ones[place]


@kernel
def _note_previous(order: np.ndarray, donors: int, out: np.ndarray) -> None:
    last = before = -1
    for entry in order:
        row = int(np.int64(entry))
        out[row] = before if last >> 1 == row >> 1 else last
        if row < donors:
            before, last = last, row


@kernel
def compose_states(
    haplotypes: np.ndarray,
    donors: int,
    sample: int,
    neighbours: np.ndarray,
    stops: np.ndarray,
    slots: np.ndarray,
    states: np.ndarray,
) -> None:
    """Fill `states` (words, STATES) with mosaics of a sample's neighbours.

    A new neighbour takes over the state whose haplotype was a neighbour longest ago, halfway between
    the two stops, so that each stays well beyond the stops at which it matched. `slots` (donors) is
    scratch space, all -1 before and after.
    """
    holder, seen = np.full(STATES, -1), np.full(STATES, -1)
    since = np.zeros(STATES, np.int64)
    for stop in range(stops.size):
        for side in range(4):
            row = neighbours[2 * sample + (side & 1), stop, side >> 1]
            if row < 0:
                continue
            if slots[row] < 0:
                state = int(np.argmin(seen))
                if holder[state] >= 0:
                    border = max((stops[seen[state]] + stops[stop]) // 2, since[state])
                    _copy(haplotypes[holder[state]], states, state, since[state], border)
                    slots[holder[state]], since[state] = -1, border
                holder[state], slots[row] = row, state
            seen[slots[row]] = stop
    spare = 0
    for state in range(STATES):
        row = holder[state]
        if row >= 0:
            slots[row] = -1
        while row < 0 or row >> 1 == sample:
            # Any other sample will do for a state that no neighbour took.
            row, spare = (spare * max(donors // STATES, 1)) % donors, spare + 1
        _copy(haplotypes[row], states, state, since[state], 32 * len(states))


@kernel
def _copy(haplotype: np.ndarray, states: np.ndarray, state: int, start: int, stop: int) -> None:
    """From the site `start` to the end of the word that holds the site before `stop`."""
    word, kept = start >> 5, (1 << (start & 31)) - 1
    states[word, state] = (states[word, state] & kept) | (haplotype[word] & ~kept)
    for word in range((start >> 5) + 1, (stop + 31) >> 5):
        states[word, state] = haplotype[word]
