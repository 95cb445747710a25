"""The law of a feature in a group of samples that lacks it, from its level in the other groups.

    P(a group lacks it | level) = off + (1 - off) Phi((limit - level) / softness)

A feature far above the limit can only be switched off. One near it may be absent by chance.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from misspa_dask._detection.curve import Range

_MOST_FITTED = 4096
_SOFTNESS, _OFF = np.geomspace(0.05, 0.5, 5), np.geomspace(0.004, 0.9, 12)
"""The grid. Softness is in standard deviations of the levels; spike-ins have 0.3 to 0.5."""


def _likeliest(z: np.ndarray, lacks: np.ndarray) -> tuple[float, float, float]:
    """The limit, softness and share switched off, for standardised levels z."""
    step = -(-z.size // _MOST_FITTED)
    z, lacks, best = z[::step], lacks[::step], (-np.inf, 0.0, 0.0, 0.0)
    for limit in np.linspace(z.min() - 1, np.median(z), 24):
        chances = _OFF[:, None, None] + (1 - _OFF[:, None, None]) * ndtr((limit - z) / _SOFTNESS[:, None])
        fits = np.log(np.where(lacks, chances, 1 - chances) + 1e-12).sum(axis=2)
        off, softness = np.unravel_index(fits.argmax(), fits.shape)
        best = max(best, (float(fits.max()), float(limit), float(_SOFTNESS[softness]), float(_OFF[off])))
    return best[1:]


def law_where_lacking(
    own: np.ndarray, elsewhere: np.ndarray, share_of_gaps: float, spread: float, most_off: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and standard deviations of the features whose `own` level is NaN; None if not measured.

    They are taken as not measured where over `most_off` of the features are lacking, whatever their level.
    `spread` is that of a feature's values within a group.
    """
    lacks = np.isnan(own)
    if lacks.all():
        return None
    differences = (own - elsewhere)[~lacks]
    low, offset, high = np.quantile(differences, (0.16, 0.5, 0.84))
    levels, variance = elsewhere + offset, ((high - low) / 2) ** 2 + spread**2
    values = Range.of(levels)
    limit, softness, off = _likeliest((levels - values.middle) / values.unit, lacks)
    if off > most_off:
        return None
    limit, softness = values.middle + limit * values.unit, np.hypot(softness * values.unit, np.sqrt(variance))
    z = (limit - levels[lacks]) / softness
    chance = ndtr(z) / (ndtr(z) + off * ndtr(-z))
    by_chance = levels[lacks] - variance / softness * np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    # A hard limit would lie at this quantile, and a soft one reaches about so far below it.
    switched_off = np.minimum(np.quantile(levels, share_of_gaps) - 0.75 * values.unit, by_chance)
    step = by_chance - switched_off
    variances = variance + (1 - chance) * (values.unit / 2) ** 2 + chance * (1 - chance) * step**2
    return switched_off + chance * step, np.sqrt(variances)
