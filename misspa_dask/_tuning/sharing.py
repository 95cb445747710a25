"""Which windows search for settings, and which may take another's.

A few windows along the matrix search. Every other window is scored with their settings, on its own
held-out cells, and searches from there if its error shows it to be of another kind.
"""

import numpy as np

from misspa_dask._models.method import Settings
from misspa_dask._tuning.result import Tuning

_FEWEST_SEARCHED, _MOST_SEARCHED, _WINDOWS_A_SEARCH = 2, 8, 8
_ALIKE = 1.1
"""Windows whose errors differ by less than this factor are of one kind."""


def representatives(sizes: list[int]) -> list[int]:
    """Windows at even steps through the features, so that a large one is likelier than a small one."""
    count = int(np.clip(len(sizes) // _WINDOWS_A_SEARCH, _FEWEST_SEARCHED, _MOST_SEARCHED))
    places = (np.arange(count) + 0.5) / count * sum(sizes)
    return np.unique(np.searchsorted(np.cumsum(sizes), places)).tolist()


def _alike(error: float, other: float) -> bool:
    return max(error, other) <= _ALIKE * min(error, other)


class SharedSettings:
    def __init__(self, searched: list[Tuning]) -> None:
        scored = [(tuning.error, tuning.settings) for tuning in searched if tuning.error is not None]
        self._scored = sorted(scored, key=lambda pair: pair[0])

    def __bool__(self) -> bool:
        return bool(self._scored)

    @property
    def _typical_error(self) -> float:
        return self._scored[(len(self._scored) - 1) // 2][0]

    def suit(self, tuning: Tuning) -> bool:
        """Whether a window that was scored with the `typical` settings is like those they come from."""
        return tuning.error is None or _alike(tuning.error, self._typical_error)

    def typical(self) -> dict[str, Settings]:
        return self.near(self._typical_error)

    def near(self, error: float) -> dict[str, Settings]:
        """Each setting's median over the searched windows that are most like one with this error."""
        nearest = min((found for found, _ in self._scored), key=lambda found: abs(found - error))
        kind = [settings for found, settings in self._scored if _alike(found, nearest)]
        # Where the factor model starts the dense one, that has another axis, and its ridge another meaning.
        kind = [one for one in kind if all(one[name].keys() == kind[0][name].keys() for name in kind[0])]
        return {
            name: {axis: sorted(one[name][axis] for one in kind)[len(kind) // 2] for axis in values}
            for name, values in kind[0].items()
        }
