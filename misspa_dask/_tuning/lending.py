"""Choosing observed cells to hide, so that they are as hard to fill as the real gaps.

Blocks are lent whole: a row that has a block's features is given another row's real pattern. Lone gaps
are lent thinly, over all rows and in proportion to each feature's own, because a whole pattern of them
on top of a row's own would double its share of gaps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from misspa_dask._statistics.blocks import in_blocks
from misspa_dask._statistics.randomness import uniform

_MOST_FOLDS = 10
_LONE_SHARE = 0.05
_FEWEST_SCORED_ROWS, _PLENTY_OF_CELLS = 1000, 50_000
_TARGET_CELLS = 7000
_FEWEST_WIDE_TARGETS, _FEWEST_TALL_TARGETS, _FEWEST_BLOCK_TARGETS = 600, 256, 100
_LONE_CELLS_A_ROW = 40
"""The cells of a lent block err together, so a row tells about as much as this many lone cells."""
_MANY_BORROWERS, _MOST_BORROWERS = 80, 1000
_DONORS_TRIED = 8
_PRIOR_GAPS = 20
_NEGLIGIBLE_BLOCKS, _NEGLIGIBLE_LONE = 0.02, 0.1
_LONE, _TARGETS, _BORROWERS, _DONORS = 101, 102, 103, 104


class Hidden(NamedTuple):
    """One fold's cells, as (n, p) masks."""

    lone: np.ndarray
    in_blocks: np.ndarray


class Lending:
    def __init__(
        self, z: np.ndarray, own: np.ndarray, seed: int, cells: int, by_feature: bool, wide: bool
    ) -> None:
        """Hide about so many `cells`' worth of the features `own`.

        With `by_feature` some models cost by the feature, so where there are many only some are scored.
        """
        (n, p), self._seed, self._gaps = z.shape, seed, np.isnan(z)
        self._blocks = np.zeros(z.shape, bool)
        self._blocks[self._gaps] = in_blocks(z)
        counts = self._gaps.sum(axis=0)
        share = self._blocks.sum(axis=0)[own].sum() / max(counts[own].sum(), 1)
        if share < _NEGLIGIBLE_BLOCKS:
            self._blocks[:], share = False, 0.0
        elif share > 1 - _NEGLIGIBLE_LONE:
            self._blocks, share = self._gaps, 1.0
        self.block_share, self._block_gaps = float(share), self._blocks.sum(axis=0)
        self._borrowers, self._donors = self._pair_rows(z, own) if share else np.zeros((2, 0), int)
        if not self._borrowers.size:
            self.block_share, self._block_gaps = 0.0, np.zeros(p, int)
        lone = _smoothed(counts - self._block_gaps, n)
        relative = (lone + _PRIOR_GAPS / own.size) / (lone[own].mean() + _PRIOR_GAPS / own.size)
        self._rates = np.minimum(_LONE_SHARE * relative, 1 / _MOST_FOLDS) * (self.block_share < 1)
        # A feature that is often missing has few cells to hide, and each of them counts for more.
        observed = np.maximum(1 - _smoothed(counts, n) / n, 0.1)
        self._lone_weights = relative / np.maximum(self._rates, 1e-300) / observed

        wanted_rows = cells * self.block_share / _LONE_CELLS_A_ROW
        turns = self._turns(n - counts)
        self._rows_a_fold = max(min(-(-self._borrowers.size // turns), _MOST_BORROWERS), 1)
        rows = min(wanted_rows, self._borrowers.size)
        fewest = _FEWEST_WIDE_TARGETS if wide else _FEWEST_TALL_TARGETS
        by_feature = by_feature and (wide or own.size > 2 * fewest)
        self.targets = self._choose_targets(own, relative, rows, fewest) if by_feature else own
        self._rates[np.isin(np.arange(p), self.targets if by_feature else np.arange(p), invert=True)] = 0
        expected = float(self._rates[self.targets] @ (n - counts[self.targets]))
        # Rows with more gaps cost more, so cells are hidden in no more of them than the scores need.
        most, plenty = 1 if wide else n // _FEWEST_SCORED_ROWS, _PLENTY_OF_CELLS // (3 if by_feature else 1)
        self._stride = max(min(int(expected) // plenty, most), 1)
        lone_folds = cells * (1 - self.block_share) * self._stride / max(expected, 1)
        self._folds = int(np.clip(np.ceil(max(lone_folds, rows / self._rows_a_fold)), 1, _MOST_FOLDS))

    def _turns(self, observed: np.ndarray) -> int:
        """The folds over which the borrowers are spread, so that no fold takes much of a feature's cells."""
        lent = (self._blocks[self._donors] & ~self._gaps[self._borrowers]).sum(axis=0)
        taken = (lent / np.maximum(observed, 1)) @ lent / max(lent.sum(), 1)
        most = _MOST_FOLDS // 2 if self._borrowers.size >= _MANY_BORROWERS else _MOST_FOLDS
        return max(int(np.ceil(taken * most - 1e-9)), 1)

    def _choose_targets(
        self, own: np.ndarray, relative: np.ndarray, borrowers: float, fewest: int
    ) -> np.ndarray:
        gapped = (self._block_gaps[own] > 0) | ((relative[own] > 0.05) & (self.block_share < 1))
        count = max(int(_TARGET_CELLS / (_LONE_SHARE * len(self._gaps))), fewest)
        if self.block_share == 1:
            lent = self._blocks[self._donors][:, own[gapped]].mean()
            count = min(max(int(2 * _TARGET_CELLS / (borrowers * lent + 1)), _FEWEST_BLOCK_TARGETS), count)
        order = np.argsort(uniform((self._seed, _TARGETS), np.arange(1), own)[0])
        return own if count >= own.size else np.sort(own[order[gapped[order]][:count]])

    def _pair_rows(self, z: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows in a random order, each with a donor whose blocks it has values in."""
        n = len(self._gaps)
        gaps, blocks = (np.packbits(mask, axis=1) for mask in (self._gaps, self._blocks))
        scored = np.packbits(np.isin(np.arange(self._gaps.shape[1]), own))
        is_inner = (z > np.fmin.reduce(z, axis=0)) & (z < np.fmax.reduce(z, axis=0))
        indicators = np.packbits(~is_inner.any(axis=0))
        donors = np.flatnonzero((blocks & scored).any(axis=1))
        draws = uniform((self._seed, _DONORS), np.arange(n), np.arange(_DONORS_TRIED))
        chosen, surplus = np.full(n, -1), np.zeros(n)
        for turn, tried in enumerate(donors[(draws * donors.size).astype(int)].T):
            size = _count(blocks[tried] & scored)
            lent = blocks[tried] & scored & ~gaps
            # Those who answer "no" lack a question's follow-ups. Without them, only "yes" would be hidden.
            # They get one try, since the others take their first donor.
            only_questions = lent.any(axis=1) & ~(lent & ~indicators).any(axis=1)
            skips = only_questions & ~(blocks & ~blocks[tried]).any(axis=1)
            usable = (chosen < 0) & ((2 * _count(lent) > size) | skips & (turn == 0))
            chosen[usable] = tried[usable]
            surplus[usable] = (_count(blocks & ~blocks[tried]) / size)[usable]
        able = chosen >= 0
        # A row with other blocks of its own would end up emptier than its donor, so it is second choice.
        alike = able & (surplus <= 0.25)
        rows = np.flatnonzero(alike if alike.sum() >= able.sum() / 5 else able)
        rows = rows[np.argsort(uniform((self._seed, _BORROWERS), rows, np.arange(1))[:, 0])]
        rows = rows[: _MOST_FOLDS * donors.size]
        return rows, chosen[rows]

    def folds(self) -> Iterator[Hidden]:
        n, p = self._gaps.shape
        columns, rows = np.flatnonzero(self._rates), np.arange(0, n, self._stride)
        lots = uniform((self._seed, _LONE), rows, columns) / self._rates[columns]
        lots = np.minimum(lots, _MOST_FOLDS).astype(np.uint8)
        for fold in range(self._folds):
            lone, lent = np.zeros((2, n, p), bool)
            lone[:: self._stride, columns] = lots == fold
            turn = slice(fold * self._rows_a_fold, (fold + 1) * self._rows_a_fold)
            lent[self._borrowers[turn]] = self._blocks[self._donors[turn]]
            lone[self._borrowers[turn]] = False
            yield Hidden(lone & ~self._gaps, lent & ~self._gaps)

    def importance(self, feature: np.ndarray, in_block: np.ndarray) -> np.ndarray:
        """For the scored cells of all folds: how many real gaps each stands for, with a mean of 1."""
        weights = np.where(in_block, 0.0, self._lone_weights[feature])
        weights *= (1 - self.block_share) / max(weights.sum(), 1e-300)
        if in_block.any():
            lent = feature[in_block]
            each = self._block_gaps[lent] / np.bincount(lent)[lent]
            each = np.clip(each, np.median(each) / 4, np.median(each) * 4)
            weights[in_block] = each * self.block_share / each.sum()
        return weights / weights.mean()


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)


def _smoothed(counts: np.ndarray, n: int) -> np.ndarray:
    """Features' counts of gaps, drawn to their mean as far as chance explains their differences."""
    mean = counts.mean()
    by_chance = mean * (1 - mean / n) * (1 + 3 * np.sqrt(2 / counts.size))
    return mean + (counts - mean) * max(1 - by_chance / max(counts.var(), 1e-300), 0)
