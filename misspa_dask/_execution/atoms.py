"""Looking up how the input writes the repeated values of the shapes, so that a draw gives exactly those."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from misspa_dask._em.rows import sample_size, sample_spans
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.shape import Shapes
from misspa_dask._kinds.tile import Tile


def _as_written(shapes: Shapes, features: Features, tiles: Iterable[Tile]) -> Shapes:
    parts = [(tile.values, features.standardised(tile)) for tile in tiles]
    (values, z), found = map(np.concatenate, zip(*parts, strict=True)), list(shapes.shapes)
    for place, shape in enumerate(shapes.shapes):
        if (bins := shape.bins) is not None:
            column = np.argmax(shapes.of_column == place)
            same = np.abs(z[:, column, None] - bins.atoms) < 1e-12
            written = np.where(same.any(axis=0), values[same.argmax(axis=0), features.places[column]], np.nan)
            found[place] = replace(shape, bins=replace(bins, written=written))
    return replace(shapes, shapes=tuple(found))


def with_written_atoms(reader: Reader, plan: Plan, fit: Fit) -> Fit:
    graph, tasks, tunings = Graph(), {}, list(fit.tunings)
    for index, tuning in enumerate(tunings):
        if tuning.shapes is not None and any(shape.has_atoms for shape in tuning.shapes.shapes):
            window = fit.window(index)
            spans = sample_spans(reader.shape[0], sample_size(window.modelled.size))
            given = tuning.shapes, window.features, reader.tiles(graph, spans, window.columns)
            tasks[index] = graph.add(graph.key("atoms", index), _as_written, *given)
    found = graph.compute(list(tasks.values()), plan.threads) if tasks else []
    for index, shapes in zip(tasks, found, strict=True):
        tunings[index] = replace(tunings[index], shapes=shapes)
    return replace(fit, tunings=tunings)
