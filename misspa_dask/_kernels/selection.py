"""The largest few entries of each row.

A row is dealt into a few times more groups than entries are wanted. The groups' maxima give a floor
that little more than those entries reach, so that almost all the work is done a vector at a time.
"""

import numpy as np

from misspa_dask._kernels.compiling import is_small, lean_kernel, read_only, subroutine
from misspa_dask._kernels.strips import WORD, bits_reaching, lowest_bit

_STRIDE = 16
_GROUPS_AN_ENTRY = 4
_MOST_RANKED = 1024
_MAGNITUDE = 2**31 - 1
_SORTED_AT_ONCE = 2**15


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Columns (rows, count) of each row's largest float32 scores, best first; ties go to the earlier."""
    return _select(scores, count, np.empty(0, np.int64))


def strongest(scores: np.ndarray, count: int, own: np.ndarray) -> np.ndarray:
    """Each row's largest entries by magnitude, leaving out the column `own[i]` of row i."""
    return _select(scores, count, own.astype(np.int64))


@lean_kernel
def collect_pairs(
    tile: np.ndarray,
    top: int,
    left: int,
    floors: np.ndarray,
    reached: np.ndarray,
    sizes: np.ndarray,
    partners: np.ndarray,
) -> None:
    """From a tile of a symmetric matrix, list each entry above the diagonal in both its rows.

    A row takes those whose size reaches its floor. `reached` counts them, also beyond the lists' room.
    """
    for r in range(len(tile)):
        i = top + r
        for start in range(0, tile.shape[1], WORD):
            word = bits_reaching(tile, r, start, floors[i], floors[left:])
            while word:
                c = start + lowest_bit(word)
                word &= word - np.uint64(1)
                j, size = left + c, abs(tile[r, c])
                for row, partner in (i, j), (j, i):
                    if (j > i) & (size >= floors[row]):
                        if reached[row] < sizes.shape[1]:
                            sizes[row, reached[row]], partners[row, reached[row]] = size, partner
                        reached[row] += 1


def _select(scores: np.ndarray, count: int, own: np.ndarray) -> np.ndarray:
    bits, width = read_only(scores).view(np.int32), scores.shape[1]
    chosen = np.empty((len(scores), count), np.int32)
    if not chosen.size:
        return chosen
    if count <= _MOST_RANKED and 2 * count < width and not is_small(scores.size // 16):
        _choose_all(bits, own, *np.empty((2, width), np.int32), np.empty(width + 1, np.int64), chosen)
        return chosen
    size = max(_SORTED_AT_ONCE // width, 1)
    for start in range(0, len(bits), size):
        rows = slice(start, start + size)
        keys = (bits[rows] & _MAGNITUDE).astype(np.int64)
        if own.size:
            keys[np.arange(len(keys)), own[rows]] = -1
        else:
            keys *= (bits[rows] >> 31) | 1
        entries = np.arange(width) - (keys << 32)
        entries.partition(count - 1)
        chosen[rows] = np.sort(entries[:, :count]) & _MAGNITUDE
    return chosen


@lean_kernel
def _choose_all(
    bits: np.ndarray,
    own: np.ndarray,
    keys: np.ndarray,
    maxima: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    """Floats order as their bits do, once the sign is dealt with."""
    signed = own.size == 0
    for i in range(len(bits)):
        for j in range(keys.size):
            size = bits[i, j] & _MAGNITUDE
            keys[j] = -size if signed & (bits[i, j] < 0) else size
        if not signed:
            keys[own[i]] = -1
        _choose(keys, np.int32(_floor(keys, maxima, out.shape[1])), found, out[i])


@subroutine
def _floor(keys: np.ndarray, maxima: np.ndarray, count: int) -> np.int64:
    """A value that at least `count` of the keys reach."""
    groups = min(_STRIDE * (1 + _GROUPS_AN_ENTRY * count // _STRIDE), keys.size)
    for k in range(groups):
        maxima[k] = keys[k]
    for start in range(groups, keys.size, groups):
        strip = keys[start : start + groups]
        for k in range(strip.size):
            maxima[k] = max(maxima[k], strip[k])
    low, high = np.int64(-_MAGNITUDE - 1), np.int64(_MAGNITUDE)
    while low < high:
        middle, reached = np.int32((low + high + 1) >> 1), np.int32(0)
        for k in range(groups):
            reached = np.int32(reached + np.int32(maxima[k] >= middle))
        if reached == count:
            return np.int64(middle)
        low, high = (np.int64(middle), high) if reached > count else (low, np.int64(middle) - 1)
    return low


@subroutine
def _choose(keys: np.ndarray, floor: np.int32, found: np.ndarray, out: np.ndarray) -> None:
    size = np.uint64(0)
    for start in range(0, keys.size, _STRIDE):
        if start + _STRIDE <= keys.size:
            hits = np.int32(0)
            for k in range(_STRIDE):
                hits |= np.int32(keys[np.uint64(start + k)] >= floor)
            if hits == 0:
                continue
        for j in range(start, min(start + _STRIDE, keys.size)):
            # The column rides in the lower half, where it settles ties.
            found[size] = (np.int64(keys[np.uint64(j)]) << 32) | (_MAGNITUDE - j)
            size += np.uint64(keys[np.uint64(j)] >= floor)
    entries = found[:size]
    if entries.size > 2 * out.size + _MOST_RANKED // 4:
        entries = entries[: _keep_largest(entries, out.size)]
    # Counting has no branches, which makes it quicker than sorting.
    for entry in entries:
        rank = 0
        for k in range(entries.size):
            rank += entries[k] > entry
        if rank < out.size:
            out[rank] = _MAGNITUDE - (entry & _MAGNITUDE)


@subroutine
def _keep_largest(entries: np.ndarray, count: int) -> int:
    """Move the `count` largest to the front. Where scores tie, very many entries may reach the floor."""
    least = np.int64(-(2**63))
    for bit in range(63, -1, -1):
        # The first step overflows, from the least number to zero.
        trial, reached = np.int64(np.uint64(least) + (np.uint64(1) << np.uint64(bit))), 0
        for k in range(entries.size):
            reached += entries[k] >= trial
        least = trial if reached >= count else least
    kept = 0
    for k in range(entries.size):
        entries[kept] = entry = entries[k]
        kept += entry >= least
    return kept
