"""What the report shows, reduced to a size that does not depend on the matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from misspa_dask._estimators.ruling import true_gaps
from misspa_dask._evaluation.blocks import compute, in_blocks, region
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.source import Cells, Matrix
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.number import Validation

_MAP_SHAPE = 120, 400
_SAMPLED_BLOCKS = 4
_LEVELS = 20
_WEIGHT_OF_STATED = 10  # in held-out cells
EDGES = np.linspace(-5, 5, 51)
"""The edges of the distributions' bins, in standard deviations. The outer bins take all that lies beyond."""


def missingness_map(values: Matrix) -> np.ndarray:
    """The share of gaps in each rectangle of a bounded grid."""
    blocks, (n, p) = in_blocks(values), values.shape
    grid = min(n, _MAP_SHAPE[0]), min(p, _MAP_SHAPE[1])
    counts = da.map_blocks(
        _count_gaps,
        blocks,
        (n, p),
        grid,
        new_axis=(2, 3),
        chunks=(1, 1, *grid),
        meta=np.empty((0,) * 4, np.int64),
    )
    (gaps,) = compute(values, counts.sum(axis=(0, 1)))
    sizes = (np.diff(-(-np.arange(bins + 1) * size // bins)) for size, bins in zip((n, p), grid, strict=True))
    return gaps / np.outer(*sizes)


def _count_gaps(
    block: np.ndarray, shape: tuple[int, int], grid: tuple[int, int], block_info: Any = None
) -> np.ndarray:
    counts = np.zeros(grid, np.int64)
    if block.size:
        gaps, places = true_gaps(block), []
        for axis, numbers in enumerate(region(block_info)):
            bins, starts = np.unique(numbers * grid[axis] // shape[axis], return_index=True)
            gaps = np.add.reduceat(gaps, starts, axis=axis, dtype=np.int64)
            places.append(bins)
        counts[np.ix_(*places)] = gaps
    return counts[None, None]


@dataclass(frozen=True)
class FeatureStatistics:
    """Each feature over all groups of samples, on the scale of the fit."""

    missing: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "FeatureStatistics":
        missing = np.sum([fit.survey.gaps for fit in fits], axis=0) / sum(fit.survey.rows for fit in fits)
        # Groups choose their scales apart, and moments on different ones cannot be pooled.
        fits = [fit for fit in fits if _scales(fit) == _scales(fits[0])]
        count = sum(fit.survey.count for fit in fits)
        with np.errstate(invalid="ignore"):
            mean = sum(np.nan_to_num(fit.survey.mean) * fit.survey.count for fit in fits) / count
            squares = (fit.survey.sd**2 + (fit.survey.mean - mean) ** 2 for fit in fits)
            total = sum(
                np.nan_to_num(part) * fit.survey.count for part, fit in zip(squares, fits, strict=True)
            )
            # Codes have no mean, and so categories stay out of the figures that need one.
            mean = np.where(fits[0].features.is_category, np.nan, mean)
            return cls(missing, mean, np.sqrt(total / count))

    def missing_by_level(self) -> np.ndarray:
        """The share of gaps in equal sets of features, from the lowest mean to the highest."""
        seen = np.flatnonzero(~np.isnan(self.mean))
        order = seen[np.argsort(self.mean[seen], kind="stable")]
        sets = np.array_split(order, min(_LEVELS, order.size)) if order.size else []
        return np.array([self.missing[chosen].mean() for chosen in sets])


def _scales(fit: Fit) -> dict[str, bytes]:
    return {name: mask.tobytes() for name, mask in fit.description.scaled.items()}


def distributions(
    values: Matrix, filled: Cells, features: FeatureStatistics, description: Description
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of observed and of filled cells in each bin.

    Of a lazy result only a few blocks are taken, since each has to be filled for the purpose.
    """
    after = in_blocks(filled)
    before = in_blocks(values, after.chunks)
    borders = np.cumsum((0, *after.chunks[1]))
    strips = [j for j in range(after.numblocks[1]) if features.missing[borders[j] : borders[j + 1]].any()]
    places = [(i, j) for j in strips or [0] for i in range(after.numblocks[0])]
    counts = []
    for i, j in evenly(places) if isinstance(filled, da.Array) else places:
        columns = slice(borders[j], borders[j + 1])
        parts = before.blocks[i, j], after.blocks[i, j], features.mean[columns], features.sd[columns]
        counts.append(dask.delayed(_histograms)(*parts, description[np.arange(*borders[j : j + 2])]))
    observed, imputed = np.sum(compute(values, *counts), axis=0)
    return observed, imputed


def evenly(blocks: Sequence[Any]) -> list[Any]:
    """A few of the blocks, from the first to the last."""
    count = min(len(blocks), _SAMPLED_BLOCKS)
    return [blocks[k] for k in np.linspace(0, len(blocks) - 1, count).round().astype(int)]


def _histograms(
    before: np.ndarray,
    after: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    description: Description,
) -> np.ndarray:
    with np.errstate(all="ignore"):
        scaled = description.forward(after)
        z = (scaled - mean) / np.where(sd > 0, sd, np.nan)
    observed, gaps = np.isfinite(before), true_gaps(before)
    kinds = (z[cells & np.isfinite(z)].clip(EDGES[0], EDGES[-1]) for cells in (observed, gaps))
    return np.stack([np.histogram(kind, EDGES.size - 1, (EDGES[0], EDGES[-1]))[0] for kind in kinds])


def held_out(fits: Sequence[Fit]) -> Validation:
    return Validation.joined([fit.validation for fit in fits])


def covered(cells: Validation, level: float) -> np.ndarray:
    """Which held-out cells lie in their interval."""
    return np.abs(cells.ranks - 0.5) <= level / 2


def coverage_by_size(cells: Validation, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The covered cells, and all cells, in each fifth from the lowest standardised fills to the highest."""
    fifths = np.array_split(covered(cells, level)[np.argsort(cells.prediction, kind="stable")], 5)
    return np.array([fifth.sum() for fifth in fifths]), np.array([fifth.size for fifth in fifths])


def least_reliable(fits: Sequence[Fit], most: int) -> pd.DataFrame:
    """The features, by position, in which the errors of the fills are the largest part of the variance.

    A feature has few held-out cells, or none, and one outlier among them must not decide. So its
    squared error is drawn towards the squared standard error that the model states for it, or else
    for all features, and is at most that of the mean.
    """
    p = fits[0].survey.count.size
    filled, wrong, cells, squares = np.zeros((4, p))
    for fit in fits:
        held = fit.validation
        count = np.bincount(held.feature, minlength=p)
        square = np.bincount(held.feature, (held.prediction - held.truth) ** 2, p)
        stated = np.full(p, np.mean(held.standard_error**2) if held.feature.size else 1.0)
        np.divide(np.bincount(held.feature, held.standard_error**2, p), count, out=stated, where=count > 0)
        constant = (fit.survey.sd == 0) & (fit.survey.count > 2)
        expected = (square + _WEIGHT_OF_STATED * stated) / (count + _WEIGHT_OF_STATED)
        error = np.where(fit.features.modelled, np.minimum(expected, 1), ~constant)
        gaps = fit.survey.gaps * (fit.features.fillable & ~fit.features.is_category)
        filled, wrong, cells, squares = filled + gaps, wrong + gaps * error, cells + count, squares + square
    rows = sum(fit.survey.rows for fit in fits)
    with np.errstate(invalid="ignore"):
        table = {
            "share": wrong / rows,
            "gaps": filled / rows,
            "error": np.sqrt(squares / cells),
            "cells": cells,
        }
    return pd.DataFrame(table)[wrong > 0].nlargest(most, "share")
