"""Which features can lie under one detection curve: those that are in the same units, on the same scale."""

import numpy as np

from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.scales import LOG
from misspa_dask._statistics.survey import Survey

_TAIL = 0.02


def family(description: Description, survey: Survey, typical: np.ndarray, logs: bool) -> np.ndarray:
    """The `typical` features, with any other whose level is like theirs, and less any whose level is not.

    So a protein joins although it shows only two values, and an age among intensities stays out. With
    `logs`, all that have no stated scale are to get the logarithm. `survey` is on the stated scales.
    """
    stated, groups = description.stated("scale"), description.scale.groups
    level, spread = survey.mean, survey.sd
    if logs:
        alike = np.where(stated, description.scale.are(LOG), ~(survey.minimum < 0) & ~(survey.maximum <= 0))
        with np.errstate(all="ignore"):
            level, spread = np.where(stated, [level, spread], [np.log(level), spread / level])
    else:
        alike = max(groups.values(), key=lambda mask: np.count_nonzero(mask & typical))
    alike = alike & continuous(description) & ~description.limited
    if not (known := alike & typical & (survey.count > 0)).any():
        return known
    low = np.quantile(level[known], _TAIL, method="higher")
    high = np.quantile(level[known], 1 - _TAIL, method="lower")
    # A typical feature may lie well outside the others. One that has few values must lie among them.
    reach = np.where(typical, abs(high - low) / 2 + 6 * np.median(spread[known]), 0.0)
    # A feature that is far below the limit is mostly missing.
    below = (level < low - reach) & (~typical | (2 * survey.count > survey.rows))
    return alike & ~below & ~(level > high + 2 * reach)
