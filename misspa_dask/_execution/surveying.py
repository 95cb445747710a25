"""The first pass, tree-reduced over tiles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.graph import Graph, together
from misspa_dask._execution.plan import Plan, pieces
from misspa_dask._execution.progress import Listener
from misspa_dask._execution.reader import Reader, numbers
from misspa_dask._kinds.catalogue import kinds_of
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.tile import Tile, is_idle
from misspa_dask._statistics.survey import FeatureSummary, RowList, Survey


@dataclass(frozen=True)
class _RowsSummary:
    summary: FeatureSummary
    empty: RowList
    skipped: RowList

    def __add__(self, other: "_RowsSummary") -> "_RowsSummary":
        return _RowsSummary(
            self.summary + other.summary, self.empty + other.empty, self.skipped + other.skipped
        )


def strips(plan: Plan) -> list[range]:
    """Runs of columns as wide as a window, whatever order the windows themselves have."""
    return pieces(range(plan.shape[1]), max(plan.windows.widths))


def _summarise(description: Description, levels: int, tile: Tile) -> tuple[FeatureSummary, np.ndarray]:
    """`levels` is the most that any category of the matrix has."""
    coded, found = description.categories.among(np.arange(len(description))), []
    for part in map(tile.of_rows, batch_spans(*tile.values.shape)):
        for kind, mine in kinds_of(description):
            kind.check(part, mine)
        idle, counts = is_idle(part.values[:, description.conditional]), np.zeros(len(description), np.int64)
        counts[description.conditional] = idle.sum(axis=0)
        summary, gaps = FeatureSummary.of(description.on_scale(part), part.values, coded, levels, counts)
        found.append((summary, gaps - idle.sum(axis=1) if idle.size else gaps))
    summaries, row_gaps = zip(*found, strict=True)
    return sum(summaries[1:], summaries[0]), np.concatenate(row_gaps)


def _across(
    controls: Controls, start: int, tiles: Sequence[tuple[FeatureSummary, np.ndarray]]
) -> _RowsSummary:
    summary = FeatureSummary.side_by_side([summary for summary, _ in tiles])
    gaps, p = np.sum([gaps for _, gaps in tiles], axis=0), summary.hashes.size
    return _RowsSummary(summary, RowList.of(gaps == p, start), RowList.of(controls.skips(gaps, p), start))


def _whole_rows(
    controls: Controls, description: Description, levels: int, tiles: Iterable[Tile]
) -> _RowsSummary:
    each = (_across(controls, int(tile.rows[0]), [_summarise(description, levels, tile)]) for tile in tiles)
    return reduce(add, each)


def survey(
    reader: Reader, plan: Plan, description: Description, controls: Controls, progress: Listener
) -> Survey:
    graph, across, levels = Graph(), strips(plan), max(description.categories.sizes, default=0)
    described = [description[numbers(columns)] for columns in across]
    blocks, watched = [], []
    if len(across) == 1:
        for i, group in enumerate(plan.in_tasks(plan.blocks, reader.reads_in_turn)):
            blocks.append(
                graph.add(
                    graph.key("survey", i),
                    _whole_rows,
                    controls,
                    described[0],
                    levels,
                    reader.tiles(graph, group, across[0]),
                )
            )
        watched = blocks
    else:
        for i, rows in enumerate(plan.blocks):
            tiles = [
                graph.add(
                    graph.key("survey", i, j),
                    _summarise,
                    described[j],
                    levels,
                    reader.tile(graph, rows, columns),
                )
                for j, columns in enumerate(across)
            ]
            blocks.append(graph.add(graph.key("join", i), _across, controls, rows.start, together(tiles)))
            watched += tiles

    def report(done: int) -> None:
        progress("survey", done, len(watched))

    report(0)
    (found,) = graph.compute([graph.tree_sum("survey", blocks)], plan.threads, watched, report)
    return Survey.of(plan.shape[0], found.summary, found.empty, found.skipped)
