"""Filling the features that one group of samples lacks and another has, where gaps are low values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from misspa_dask._detection.absence import MOST_SHARE
from misspa_dask._detection.lacking import law_where_lacking
from misspa_dask._detection.signs import MOST_SWITCHED_OFF, like_log_intensities
from misspa_dask._execution.fit import Fit
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.description import SHARED_CURVE


def _ends(fit: Fit, columns: np.ndarray) -> np.ndarray:
    """(2, columns): each mean, and that plus a standard deviation, in the user's units."""
    mean, sd = np.where(fit.survey.count > 0, fit.survey.mean, np.nan)[columns], fit.survey.sd[columns]
    return np.stack([fit.description.back(one, columns)[0] for one in (mean, mean + sd)])


def with_absent(fits: Sequence[Fit]) -> list[Fit]:
    """The fits of all the groups. No group alone can tell where a feature that it lacks might lie."""
    first, counts = fits[0], np.array([fit.survey.count for fit in fits])
    free = first.controls.fill_empty is None and first.controls.max_feature_missing in (None, 1.0)
    family = np.any([fit.description.curve.are(SHARED_CURVE) for fit in fits], axis=0)
    if not (has_curve := family.any()):
        family = continuous(first.description) & ~first.description.limited
    columns = np.flatnonzero(family & counts.any(axis=0))
    counts = counts[:, columns]
    if not free or first.method.mechanism == "random" or counts.all() or counts.max() < 2:
        return list(fits)
    ends = np.array([_ends(fit, columns) for fit in fits])
    # Raw intensities are skewed so that their middle is near zero. Their logarithms are not.
    low, middle, high = np.nanquantile(ends[:, 0], (0.16, 0.5, 0.84))
    logs = np.nanmin(ends) > 0 and middle < high - low
    levels, above = (np.log(ends) if logs else ends).swapaxes(0, 1)
    spread, rows = float(np.median((above - levels)[counts > 1])), sum(fit.survey.rows for fit in fits)
    if not has_curve and not like_log_intensities(np.nanmean(levels, axis=0), spread, rows):
        return list(fits)
    sums, found = np.nan_to_num(levels) * counts, list(fits)
    for k in np.flatnonzero(~counts.all(axis=1)).tolist():
        fit, others = fits[k], counts.sum(axis=0) - counts[k]
        elsewhere = (sums.sum(axis=0) - sums[k])[others > 0] / others[others > 0]
        share = 1 - counts[k].mean() / fit.survey.rows
        most_off = MOST_SHARE if has_curve else MOST_SWITCHED_OFF
        if law := law_where_lacking(levels[k, others > 0], elsewhere, share, spread, most_off):
            lacking, points = columns[counts[k] == 0], law[0] + np.outer([-1, 0, 1], law[1])
            below, mean, over = fit.description.forward(np.exp(points) if logs else points, lacking)
            plain, doubt = fit.features.plain.copy(), fit.features.doubt.copy()
            plain[lacking], doubt[lacking] = mean, (over - below) / 2
            found[k] = replace(fit, features=replace(fit.features, plain=plain, doubt=doubt))
    return found
