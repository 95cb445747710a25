"""The first pass, tree-reduced over tiles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.graph import Graph, together
from misspa_dask._execution.plan import Plan, pieces
from misspa_dask._execution.progress import Listener
from misspa_dask._execution.reader import Reader
from misspa_dask._kinds.controls import Controls, Tile
from misspa_dask._statistics.survey import FeatureSummary, RowList, Survey, tally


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


def _summarise(controls: Controls, tile: Tile) -> tuple[FeatureSummary, np.ndarray]:
    parts = (
        Tile(tile.values[span], tile.rows[span], tile.columns) for span in batch_spans(*tile.values.shape)
    )
    summaries, row_gaps = zip(*(FeatureSummary.of(controls.on_scale(part)) for part in parts), strict=True)
    summary = sum(summaries[1:], summaries[0])
    if (categories := controls.categories) is not None:
        tallies = tally(tile.values, categories.among(tile.columns), max(categories.sizes, default=0))
        summary = replace(summary, tallies=tallies)
    return summary, np.concatenate(row_gaps)


def _across(
    controls: Controls, start: int, tiles: Sequence[tuple[FeatureSummary, np.ndarray]]
) -> _RowsSummary:
    summary = FeatureSummary.side_by_side([summary for summary, _ in tiles])
    gaps, p = np.sum([gaps for _, gaps in tiles], axis=0), summary.hashes.size
    return _RowsSummary(summary, RowList.of(gaps == p, start), RowList.of(controls.skips(gaps, p), start))


def _whole_rows(controls: Controls, tiles: Iterable[Tile]) -> _RowsSummary:
    return reduce(add, (_across(controls, int(tile.rows[0]), [_summarise(controls, tile)]) for tile in tiles))


def survey(reader: Reader, plan: Plan, controls: Controls, progress: Listener) -> Survey:
    graph, across = Graph(), strips(plan)
    blocks, watched = [], []
    if len(across) == 1:
        for i, group in enumerate(plan.in_tasks(plan.blocks, reader.reads_in_turn)):
            blocks.append(
                graph.add(
                    graph.key("survey", i), _whole_rows, controls, reader.tiles(graph, group, across[0])
                )
            )
        watched = blocks
    else:
        for i, rows in enumerate(plan.blocks):
            tiles = [
                graph.add(graph.key("survey", i, j), _summarise, controls, reader.tile(graph, rows, columns))
                for j, columns in enumerate(across)
            ]
            blocks.append(graph.add(graph.key("join", i), _across, controls, rows.start, together(tiles)))
            watched += tiles

    def report(done: int) -> None:
        progress("survey", done, len(watched))

    report(0)
    (found,) = graph.compute([graph.tree_sum("survey", blocks)], plan.threads, watched, report)
    return Survey.of(plan.shape[0], found.summary, found.empty, found.skipped)
