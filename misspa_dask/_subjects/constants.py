"""Features that are constant within subjects, such as a patient's sex or a school's size."""

from typing import NamedTuple

import numpy as np

from misspa_dask._kinds.description import Description
from misspa_dask._kinds.tile import Tile
from misspa_dask._statistics.visits import Visits

_BY_CHANCE = 1e-3
_MOST_CONTRADICTED = 0.05
"""Of the contradictions that chance would give. A few subjects may have a slip of the pen."""


def ends(values: np.ndarray, visits: Visits) -> np.ndarray:
    """(2, subjects, features): each subject's least and greatest value, or NaN."""
    return np.array([end.reduceat(values, visits.starts) for end in (np.fmin, np.fmax)])


def find_constants(values: np.ndarray, visits: Visits) -> np.ndarray:
    """The features whose values agree within nearly every subject, as chance could not make them."""
    least, most = ends(values, visits)
    repeats = np.maximum(np.add.reduceat(~np.isnan(values), visits.starts, dtype=np.int64) - 1, 0)
    contradicted, found = np.sum(least < most, axis=0), np.zeros(values.shape[1], bool)
    for j in np.flatnonzero(contradicted < _MOST_CONTRADICTED * np.count_nonzero(repeats, axis=0)):
        counts = np.unique(values[~np.isnan(values[:, j]), j], return_counts=True)[1]
        # No value is likelier to be repeated than the commonest.
        logs = repeats[:, j] * np.log(counts.max() / counts.sum())
        agree = logs[least[:, j] == most[:, j]].sum() < np.log(_BY_CHANCE)
        found[j] = agree and contradicted[j] <= -_MOST_CONTRADICTED * np.expm1(logs).sum()
    return found | _asked_once(~np.isnan(values), visits) & ~repeats.any(axis=0)


def _asked_once(seen: np.ndarray, visits: Visits) -> np.ndarray:
    """The features that stand only in subjects' first rows, or only in rows with no time, as in REDCap."""
    is_first, found = np.diff(visits.subjects, prepend=-1) > 0, np.zeros(seen.shape[1], bool)
    for heads in is_first, np.isnan(visits.times):
        shares = visits.spread(np.add.reduceat(heads, visits.starts, dtype=np.int64) / visits.sizes)[heads]
        for j in np.flatnonzero(~seen[~heads].any(axis=0)):
            found[j] |= np.log(shares[seen[heads, j]]).sum() < np.log(_BY_CHANCE)
    return found


class Constants(NamedTuple):
    chosen: np.ndarray
    """Which of a tile's features they are."""
    description: Description

    def _values(self, tile: Tile) -> np.ndarray:
        values = tile.values[:, self.chosen]
        return np.where(self.description.gaps(values), np.nan, values)

    def ends(self, batch: Tile) -> np.ndarray:
        """(2, subjects, constants), over all of a subject's rows where it is cut into pieces."""
        (visits,) = batch.visits
        return ends(self._values(batch), visits) if visits.whole is None else visits.whole[:2, None]

    def carried(self, tile: Tile, skipped: np.ndarray | None) -> tuple[Tile, np.ndarray]:
        """With a subject's value in its gaps, unless its rows disagree; and the places of those gaps."""
        if not self.chosen.any():
            return tile, np.empty(0, np.int64)
        own = np.empty((len(tile.rows), self.chosen.sum()), tile.values.dtype)
        for span, batch in tile.batches():
            least, most = self.ends(batch)
            own[span] = batch.visits[0].spread(np.where(least == most, least, np.nan))
        cells = np.isnan(self._values(tile)) & ~np.isnan(own)
        rows, columns = np.nonzero(cells if skipped is None else cells & ~skipped[:, None])
        values, places = (
            np.array(tile.values, order="C"),
            rows * self.chosen.size + np.flatnonzero(self.chosen)[columns],
        )
        values.put(places, own[rows, columns])
        return tile._replace(values=values), places

    def make_alike(self, filled: np.ndarray, tile: Tile) -> None:
        """Where none of a subject's rows has a constant, give all that are filled the first one's fill."""
        for span, batch in tile.batches() if self.chosen.any() else ():
            own, (visits,) = filled[span, self.chosen], batch.visits
            places = np.where(np.isnan(own), len(own) - 1, np.arange(len(own))[:, None])
            first = np.take_along_axis(own, np.minimum.reduceat(places, visits.starts), 0)
            if visits.whole is not None:
                first = np.where(np.isnan(visits.whole[2]), first, visits.whole[2])
            unknown = visits.spread(np.isnan(self.ends(batch)[0])) & ~np.isnan(own)
            filled[span, self.chosen] = np.where(unknown, visits.spread(first), own)
