"""All the kinds of value."""

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._kinds.call import Call
from misspa_dask._kinds.censored import Censored
from misspa_dask._kinds.count import Count
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.kind import Kind
from misspa_dask._kinds.level import Level
from misspa_dask._kinds.number import Number
from misspa_dask._statistics.survey import Survey

KINDS: tuple[Kind, ...] = (
    Level(),
    Call(),
    Number(),
    Censored(),
    Count(),
)
"""A row's gaps are drawn in this order. Where two kinds claim a feature, the later has it."""


def claimed(description: Description, survey: Survey, controls: Controls) -> Description:
    """The description once every kind has claimed its features."""
    for kind in KINDS:
        description = kind.claim(description, survey, controls)
    return description


def kinds_of(description: Description) -> list[tuple[Kind, np.ndarray]]:
    """Each kind that occurs, and which features are of it."""
    groups = description.kind.groups
    for name in groups.keys() - {kind.name for kind in KINDS}:
        raise MisspaError(
            f"There is no kind of value {name!r}. If a newer release stored it, upgrade misspa-dask."
        )
    return [(kind, groups[kind.name]) for kind in KINDS if kind.name in groups]


def continuous(description: Description) -> np.ndarray:
    """The features to which scales, limits and bounds apply."""
    return description.kind.are(*(kind.name for kind in KINDS if kind.is_continuous))
