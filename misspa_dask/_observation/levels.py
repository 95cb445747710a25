"""The levels of a categorical feature, whose cells hold the codes 0, 1, 2 and so on."""

from dataclasses import dataclass

from misspa_dask._records import record


@record("levels")
@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]
    """One for each code."""
    ordered: bool = False
