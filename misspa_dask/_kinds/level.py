"""A level of a category: seen by the models as indicators, filled with the likeliest, and right or wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._kinds.exclusive import exclusive_gaps, shared_out
from misspa_dask._kinds.expansion import Indicators
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.kind import Belief, Gaps, Kind, Layout
from misspa_dask._kinds.law import infer
from misspa_dask._records import record
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import Survey

_LOTS = 203
_BINS = 10


class Level(Kind):
    name = "level"

    def encode(self, features: Features, mine: np.ndarray, survey: Survey) -> Features:
        """A category's `plain` value is its commonest level. A constant is for numbers alone."""
        categories, indicators = features.description.categories, list[Indicators | None]([None] * mine.size)
        features = features.where(mine, centre=0.0, spread=1.0, constant=np.nan)
        modelled, plain, doubt = features.modelled.copy(), features.plain.copy(), features.doubt.copy()
        for j, levels in zip(categories.features, categories.levels, strict=True):
            counts = survey.level_counts[: len(levels.labels), j]
            indicators[j] = one = Indicators.of(counts, levels.ordered)
            modelled[j] &= one.width > 0
            if not np.isnan(plain[j]):
                plain[j], doubt[j] = counts.argmax(), 1 - counts.max() / counts.sum()
        return replace(features, modelled=modelled, plain=plain, doubt=doubt, indicators=tuple(indicators))

    def fill(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of a level is its chance to be wrong."""
        levels, doubts = np.full((2, gaps.rows.size), np.nan)
        for _, cells, chances in _chances(gaps, gaps.modelled):
            levels[cells], doubts[cells] = chances.argmax(axis=1), 1 - chances.max(axis=1)
        for cells, chances in _exclusive_chances(gaps):
            chosen = _one_hot(chances, chances.argmax(axis=1))[own := cells >= 0]
            levels[cells[own]], doubts[cells[own]] = chosen, np.abs(chosen - chances[own])
        return levels, doubts

    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        belief, modelled = gaps.belief, gaps.modelled
        lots = uniform((*seed, _LOTS), belief.tile.rows, belief.tile.columns)
        levels = np.full(gaps.rows.size, np.nan)
        for _, cells, chances in _chances(gaps, np.zeros_like(modelled)):
            levels[cells] = pick(chances, lots[gaps.rows[cells], gaps.columns[cells]])
        for cells, chances in _exclusive_chances(gaps, apart=True):
            first, own = cells.max(axis=1), cells >= 0
            picked = pick(chances, lots[gaps.rows[first], gaps.columns[first]])
            levels[cells[own]] = _one_hot(chances, picked)[own]
            _show(gaps, cells[own][modelled[cells[own]]], levels)
            modelled = modelled & ~np.isin(np.arange(modelled.size), cells)
        if modelled.any():
            chosen = belief.features.is_category & belief.features.modelled
            places = (np.cumsum(chosen) - 1)[gaps.columns[modelled]]
            levels[modelled] = _drawn_in_turn(belief, lots[:, chosen])[gaps.rows[modelled], places]
        return levels

    def layout(self, features: Features) -> Layout:
        return Layout((), np.array([0 if one is None else one.counts.size for one in features.indicators]))

    def probabilities(self, gaps: Gaps) -> np.ndarray:
        """An observed cell has 1 for its level, and NaN throughout if the fit has not seen that level."""
        tables, values = {}, gaps.belief.tile.values
        for place, one in enumerate(gaps.belief.features.indicators):
            if one is not None:
                codes = np.where(gaps.belief.gaps[:, place], np.nan, values[:, place])[:, None]
                tables[place] = np.where(codes < one.counts.size, codes == np.arange(one.counts.size), np.nan)
        for place, cells, chances in _chances(gaps, gaps.modelled):
            tables[place][gaps.rows[cells]] = chances
        for cells, chances in _exclusive_chances(gaps):
            for own, ones in zip(cells.T, chances.T, strict=True):
                if (some := own[own >= 0]).size:
                    table = tables[gaps.columns[some[0]]]
                    table[gaps.rows[some]] = np.column_stack([1 - ones, ones])[own >= 0]
        return np.hstack(list(tables.values())).astype(values.dtype)


def _chances(gaps: Gaps, from_law: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each fillable category's place, its gaps, and their chances (gaps, levels), by law or by share."""
    features, order = gaps.belief.features, np.argsort(gaps.columns, kind="stable")
    among_modelled, fillable = np.cumsum(features.modelled) - 1, features.fillable
    for cells in np.split(order, np.flatnonzero(np.diff(gaps.columns[order])) + 1) if order.size else ():
        place = int(gaps.columns[cells[0]])
        if from_law[cells[0]]:
            yield place, cells, gaps.belief.law.chances[among_modelled[place]][gaps.rows[cells]]
        elif fillable[place] and (one := features.indicators[place]):
            yield place, cells, np.tile(one.counts / one.counts.sum(), (cells.size, 1))


def _exclusive_chances(gaps: Gaps, apart: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each exclusive set, both (rows, members): the places among `gaps`, and the chances to be the 1.

    `apart` leaves the belief's own law for later, when it can see the levels that are drawn.
    """
    if sets := [(cells, lacking) for cells, lacking in exclusive_gaps(gaps) if cells.size]:
        ones, own = np.zeros(gaps.rows.size), gaps.belief
        if apart:
            gaps = replace(gaps, belief=Belief(own.features, own.controls, own.stages, own.tile))
        for _, cells, chances in _chances(gaps, gaps.modelled):
            ones[cells] = chances[:, -1]
        yield from ((cells, shared_out(cells, lacking, ones)) for cells, lacking in sets)


def _one_hot(chances: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return (chosen[:, None] == np.arange(chances.shape[1])) & (chances > 0)


def _show(gaps: Gaps, cells: np.ndarray, levels: np.ndarray) -> None:
    """Let the models see some drawn levels, as `_drawn_in_turn` does."""
    belief, features = gaps.belief, gaps.belief.features
    for place in () if any(stage.recalls for stage in belief.stages) else np.unique(gaps.columns[cells]):
        own, feature = cells[gaps.columns[cells] == place], int(features.modelled[:place].sum())
        one = features.expansion.by_feature[feature]
        classes = one.class_of[levels[own].astype(np.intp)]
        belief.z[gaps.rows[own], features.expansion.span(feature)] = one.columns(classes)


def _drawn_in_turn(belief: Belief, lots: np.ndarray) -> np.ndarray:
    """Levels (rows, modelled categories), each given those before it. The row's numbers then see them all.

    A row that the fit has filled itself would be new to it once changed, and be regressed on itself. Its
    levels are drawn at once, and left out of it.
    """
    expansion, z, levels = belief.features.expansion, belief.z, np.full(lots.shape, np.nan)
    starts = expansion.starts[list(expansion.categories)]
    waiting, in_turn = np.isnan(z[:, starts]), not any(stage.recalls for stage in belief.stages)
    while (rows := np.flatnonzero(waiting.any(axis=1))).size:
        now, wanted = waiting[rows], np.zeros((rows.size, z.shape[1]), bool)
        if in_turn:
            now &= np.cumsum(now, axis=1) == 1
        waiting[rows] &= ~now
        wanted[:, starts] = now
        law = infer(
            [one for one in belief.stages if one.moves_values], z[rows], belief.tile.rows[rows], wanted
        )
        for place, (feature, one) in enumerate(expansion.by_feature.items()):
            if (some := np.flatnonzero(now[:, place])).size:
                drawn = levels[rows[some], place] = pick(law.chances[feature][some], lots[rows[some], place])
                if in_turn:
                    z[rows[some], expansion.span(feature)] = one.columns(one.class_of[drawn])
    return levels


def pick(chances: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """For each row of chances, the level on which a uniform lot falls."""
    ends = np.cumsum(chances, axis=1)
    return (ends < lots[:, None] * ends[:, -1:]).sum(axis=1)


@record("level-scores")
@dataclass(frozen=True)
class LevelScores:
    """The held-out cells of a window's categories. Counts are weighted by the gaps that cells stand for."""

    feature: np.ndarray
    counts: np.ndarray
    """(features, 4): the cells, their weight, and that of the errors of the fill and the commonest level."""
    reliability: np.ndarray
    """(bins, 3), by the fill's probability: the weight, its sum of probabilities, and that of right fills."""

    @classmethod
    def of(cls, held: dict[int, tuple[Indicators, np.ndarray, np.ndarray, np.ndarray]]) -> "LevelScores":
        """From each category's indicators, and its cells' chances (cells, levels), true classes and weights.

        The models see classes, so a fill in a class of rare levels is right by its share of that class.
        """
        counts, reliability = [], np.zeros((_BINS, 3))
        for indicators, chances, classes, weights in held.values():
            right, sure = indicators.within[classes, chances.argmax(axis=1)], chances.max(axis=1)
            commonest = indicators.within[classes, indicators.counts.argmax()]
            counts.append([classes.size, weights.sum(), weights @ (1 - right), weights @ (1 - commonest)])
            bins = np.minimum((sure * _BINS).astype(np.intp), _BINS - 1)
            reliability += np.transpose(
                [np.bincount(bins, weights * part, _BINS) for part in (1, sure, right)]
            )
        return cls(np.array(list(held)), np.array(counts), reliability)
