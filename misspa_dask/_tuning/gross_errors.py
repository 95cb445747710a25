"""Finding, on a sample, the numbers in which a few wild values would hide what the other rows show."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from misspa_dask._kinds.features import Features
from misspa_dask._kinds.tile import Tile

_FEWEST_VALUES = 60
_BEYOND, _AT_A_FENCE = 1.8, 4.6
"""A fence lies so many times as far beyond the 5% or 95% quantile as that does from the median, which for a
normal law is at so many standard deviations."""
_INFLATION = 1.25
"""The factor by which the values beyond the fences must raise the standard deviation."""
_LEAST_EXPLAINED, _BY_CHANCE = 0.05, 2.0


def _fences(quantiles: np.ndarray) -> np.ndarray:
    ends = quantiles[[0, -1]]
    return ends + _BEYOND * (ends - quantiles[2])


def without_gross_errors(features: Features, ends: np.ndarray, tiles: Iterable[Tile]) -> Features:
    """These numbers, with fences where needed, and then the centres and spreads of what lies within.

    `ends` are their least and greatest values in all the rows. A long tail is no error, so a fence lies as
    far out on the logarithms too, and values that the rest of their rows bear out are learnt from.
    """
    parts = [(tile.values, features.standardised(tile)) for tile in tiles]
    values, z = map(np.concatenate, zip(*parts, strict=True))
    values = np.where(np.isnan(z), np.nan, values)
    enough = np.count_nonzero(~np.isnan(z), axis=0) >= _FEWEST_VALUES
    quantiles = np.nanquantile(np.where(enough, values, 0.0), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    fences = _fences(quantiles)
    with np.errstate(all="ignore"):
        fences[1] = np.fmax(fences[1], np.exp(_fences(np.log(quantiles))[1]))
    # Where many values are equal, the quantiles say nothing of the others.
    fences[:, (np.diff(quantiles, axis=0) <= 0).any(axis=0)] = [[-np.inf], [np.inf]]
    sides = (values > fences[1]) * 1.0 - (values < fences[0])
    seen = ~np.isnan(z) & (sides == 0)
    counts = np.maximum(seen.sum(axis=0), 1)
    centres = np.sum(z, axis=0, where=seen) / counts
    clean = np.where(seen, z - centres, 0.0)
    spreads = np.sqrt(np.sum(clean**2, axis=0) / counts)
    if not (fenced := ((ends[0] < fences[0]) | (ends[1] > fences[1])) & (spreads * _INFLATION < 1)).any():
        return features
    clean /= np.maximum(spreads, 1e-300)
    precision = np.linalg.inv(clean.T @ clean + np.eye(counts.size) * (counts.size + 0.01 * len(z)))
    slopes = (np.eye(counts.size) - precision / precision.diagonal())[:, fenced]
    explained = np.mean((clean @ slopes) ** 2, axis=0) + 1e-300
    fills, sides = (clean + _AT_A_FENCE * sides) @ slopes, sides[:, fenced]
    support = np.sum(sides * fills, axis=0) / np.sqrt(explained * np.maximum(np.abs(sides).sum(axis=0), 1))
    fenced[fenced] = (explained > _LEAST_EXPLAINED + counts.size / len(z)) & (support < _BY_CHANCE)
    centre, spread = features.centre + features.spread * centres, features.spread * spreads
    features = features.where(fenced, centre=centre, plain=centre, spread=spread, doubt=spread)
    return replace(features, fences=np.where(fenced, fences, [[-np.inf], [np.inf]]).T)
