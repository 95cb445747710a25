"""Hiding a seeded share of the observed cells, and scoring fills on them, block by block."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from scipy.special import ndtr, ndtri

from misspa_dask._em.rows import sample_spans
from misspa_dask._errors import MisspaError
from misspa_dask._evaluation.blocks import compute, in_blocks, region
from misspa_dask._evaluation.levels import LevelExam
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.tile import Tile
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import FeatureMoments

# Apart from the streams with which the estimators hide cells for their own tuning.
_STREAM, _PATTERN_STREAM = 601, 602
_DONORS, _DONOR_RUNS = 256, 16
_FEATURES_TO_RANK, _SCORES = 2048, np.linspace(-3.5, 3.5, 57)
_SOFTNESS = 0.5
"""The softness of the curve that hides by intensity, in normal scores of the values."""
_REACH_OF_90_PERCENT = ndtri(0.95)


@dataclass(frozen=True)
class Hiding:
    """Which cells are hidden depends on the seed and their places alone, not on the chunks."""

    share: float
    seed: int
    description: Description
    patterns: np.ndarray | None = None
    """(donors, features / 8): real patterns of gaps, as packed bits, which a share of the rows is lent."""
    quantiles: np.ndarray | None = None
    """The quantiles of all the values, at `_SCORES`, where low ones are the likeliest to be hidden."""
    spared: np.ndarray | None = None
    """The features that only predict."""

    def by_intensity_in(self, values: Matrix) -> "Hiding":
        (n, p), blocks = values.shape, in_blocks(values)
        spans, step = sample_spans(n, _DONORS, _DONOR_RUNS), -(-p // _FEATURES_TO_RANK)
        (sample,) = compute(
            values, da.concatenate([blocks[span.start : span.stop, ::step] for span in spans])
        )
        rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        sample = self._on_scale(Tile(sample, rows, np.arange(0, p, step)))
        if np.isnan(sample).all():
            raise MisspaError(
                "The samples looked at have no value to rank. Use hide_by='cell' (--hide-by cell)."
            )
        return replace(self, quantiles=np.nanquantile(sample.astype(np.float64), ndtr(_SCORES)))

    def by_patterns_of(self, values: Matrix) -> "Hiding":
        blocks, spans = in_blocks(values), sample_spans(values.shape[0], _DONORS, _DONOR_RUNS)
        sample = da.concatenate([blocks[span.start : span.stop] for span in spans])
        (gaps,) = compute(values, ~da.isfinite(sample))
        donors = gaps[gaps.any(axis=1) & ~gaps.all(axis=1)]
        if not len(donors):
            raise MisspaError(
                f"None of the {len(gaps):,} samples looked at has a gap, so there is no pattern to lend. "
                "Hide cells at random, with hide_by='cell' (--hide-by cell)."
            )
        return replace(self, patterns=np.packbits(donors, axis=1))

    def _on_scale(self, tile: Tile) -> np.ndarray:
        return self.description[tile.columns].on_scale(tile)

    def _hidden(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.quantiles is not None:
            threshold = ndtri(self.share) * np.hypot(1, _SOFTNESS)
            chances = ndtr((threshold - np.interp(values, self.quantiles, _SCORES)) / _SOFTNESS)
            return uniform((self.seed, _STREAM), rows, columns) < chances
        if self.patterns is None:
            return uniform((self.seed, _STREAM), rows, columns) < self.share
        lot, donor = uniform((self.seed, _PATTERN_STREAM), rows, np.arange(2)).T
        lent = self.patterns[np.ix_((donor * len(self.patterns)).astype(int), columns // 8)]
        return (lent & (128 >> columns % 8).astype(np.uint8) > 0) & (lot < self.share)[:, None]

    def split(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """What the methods get and what is hidden from them, on the chosen scale, with NaN elsewhere."""
        values = self._on_scale(tile).astype(tile.values.dtype, copy=False)
        hidden = self._hidden(tile.rows, tile.columns, values)
        hidden = hidden if self.spared is None else hidden & ~self.spared[tile.columns]
        return np.where(hidden, np.nan, values), np.where(hidden, values, np.nan)

    def kept(self, values: Matrix) -> Matrix:
        if isinstance(values, Source):
            return _KeptSource(values, self)
        blocks = da.map_blocks(_kept, in_blocks(values), self, meta=np.empty((0, 0), values.dtype))
        return compute(values, blocks)[0] if isinstance(values, np.ndarray) else blocks


def _kept(block: np.ndarray, hiding: Hiding, block_info: Any = None) -> np.ndarray:
    return hiding.split(Tile(block, *region(block_info)))[0]


class _KeptSource(Source):
    def __init__(self, source: Source, hiding: Hiding) -> None:
        self.source, self.hiding = source, hiding
        self.shape, self.dtype, self.chunks = source.shape, source.dtype, source.chunks

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        places = np.arange(*rows.indices(self.shape[0])), np.arange(*columns.indices(self.shape[1]))
        return self.hiding.split(Tile(self.source.read(rows, columns), *places))[0]


@dataclass(frozen=True)
class Score:
    nrmse: float
    by_feature: np.ndarray
    unfilled: int = 0
    coverage: float = np.nan
    wrong_levels: float = np.nan


class Exam:
    """The hidden cells of one matrix. One pass finds the moments by which errors are normalised."""

    def __init__(self, values: Matrix, hiding: Hiding) -> None:
        self._values, self._hiding = values, hiding
        self.levels = LevelExam(values, hiding.split, hiding.description.categories)
        blocks = in_blocks(values)
        moments = da.map_blocks(
            _moments,
            blocks,
            hiding,
            new_axis=(2, 3),
            chunks=(1, blocks.chunks[1], 2, 6),
            meta=np.empty((0,) * 4),
        )
        (merged,) = compute(values, da.reduction(moments, _merge, _merge, axis=0, keepdims=True, dtype=float))
        kept, hidden = (FeatureMoments(table) for table in merged[0].transpose(1, 2, 0))
        count, mean, square, _, low, high = (kept + hidden).table
        self._scored = (kept.table[0] > 0) & (hidden.table[0] > 0) & (low < high)
        self._scored &= ~hiding.description.categories.among(np.arange(low.size))
        self._variance = np.where(self._scored, square / np.maximum(count - 1, 1), np.nan)
        self._mean = kept.table[1]
        self._count, hidden_mean, hidden_square = hidden.table[:3] * self._scored
        self.cells = int(self._count.sum())
        self._mean_fill_squares = hidden_square + self._count * (hidden_mean - self._mean) ** 2
        cells, offset = max(self.cells, 1), (hidden_mean - mean) / np.sqrt(self._variance)
        second = np.nansum(hidden_square / self._variance + self._count * offset**2) / cells
        self.spread = float(second - (np.nansum(self._count * offset) / cells) ** 2)
        """The variance of the standardised hidden cells."""

    def score_of_the_mean(self) -> Score:
        return self._with_levels(self._from_squares(self._mean_fill_squares), None)

    def score(self, filled: Cells, standard_error: Cells | None = None) -> Score:
        """A hidden cell that is left missing counts as filled with the mean, so all are judged alike."""
        filled = in_blocks(filled)
        errors = [] if standard_error is None else [in_blocks(standard_error, filled.chunks)]
        means = da.from_array(np.where(self._scored, self._mean, np.nan), (filled.chunks[1],))
        sums = da.map_blocks(
            _sums,
            in_blocks(self._values, filled.chunks),
            self._hiding,
            means,
            filled,
            *errors,
            new_axis=2,
            chunks=(1, filled.chunks[1], 3),
            meta=np.empty((0,) * 3),
        )
        squares, unfilled, covered = compute(self._values, sums.sum(axis=0))[0].T
        coverage = covered.sum() / max(self.cells - unfilled.sum(), 1) if errors else np.nan
        return self._with_levels(self._from_squares(squares, int(unfilled.sum()), float(coverage)), filled)

    def _with_levels(self, score: Score, filled: Cells | None) -> Score:
        if not self.levels.cells:
            return score
        overall, each = self.levels.wrong(filled)
        return replace(score, by_feature=np.fmax(score.by_feature, each), wrong_levels=overall)

    def _from_squares(self, squares: np.ndarray, *more: Any) -> Score:
        scaled = squares / self._variance
        overall = np.sqrt(scaled[self._scored].sum() / self.cells / self.spread) if self.cells else np.nan
        return Score(float(overall), np.sqrt(scaled / np.maximum(self._count, 1)), *more)


def _moments(block: np.ndarray, hiding: Hiding, block_info: Any = None) -> np.ndarray:
    """With shape (1, features, kept or hidden, statistics)."""
    parts = hiding.split(Tile(block, *region(block_info)))
    return np.stack([FeatureMoments.of(part)[0].table for part in parts]).transpose(2, 0, 1)[None]


def _merge(moments: np.ndarray, axis: Any, keepdims: bool, computing_meta: bool = False) -> np.ndarray:
    if computing_meta:
        return moments
    first, *others = (FeatureMoments(tables.T) for tables in moments)
    return sum(others, first).table.T[None]


def _sums(
    block: np.ndarray,
    hiding: Hiding,
    means: np.ndarray,
    filled: np.ndarray,
    standard_error: np.ndarray | None = None,
    block_info: Any = None,
) -> np.ndarray:
    """For each feature: the squared error, the cells left missing, and those within their intervals."""
    _, hidden = hiding.split(Tile(block, *region(block_info)))
    cells = np.nonzero(~np.isnan(hidden) & ~np.isnan(means))
    unfilled = np.isnan(filled[cells])
    errors = np.where(unfilled, means[cells[1]], filled[cells]) - hidden[cells]
    reach = np.nan if standard_error is None else _REACH_OF_90_PERCENT * standard_error[cells]
    columns = errors**2, unfilled, np.abs(errors) <= reach
    return np.stack([np.bincount(cells[1], column, means.size) for column in columns], axis=1)[None]
