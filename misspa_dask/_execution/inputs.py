"""Choosing what each window reads, where a panel is cut into several and its order means nothing.

The choice is made within stretches of adjacent windows, which bounds its cost and that of reading.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from misspa_dask._em.rows import Resident, sample_spans
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph, together
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.progress import Listener
from misspa_dask._execution.reader import Reader, numbers
from misspa_dask._execution.streaming import in_one_task
from misspa_dask._execution.windows import Windows, even_borders
from misspa_dask._statistics.partners import best_inputs, lie_far_apart, remove_factors

_TALL_STRETCH, _WIDE_STRETCH = 16, 4
_ROWS, _RUNS = 512, 8
_READ_FOR_EACH_FILLED = 3

Recut = tuple[list[int], list[np.ndarray]]
"""A stretch's new borders and each new window's inputs, both counted from the stretch's start."""


def stretches(windows: Windows, wide: bool) -> Iterator[range]:
    """Runs of at least two windows of one panel."""
    firsts = [bisect_left(windows.borders, border) for border in windows.panel_borders]
    for first, last in pairwise(firsts):
        if last - first > 1:
            count = -(-(last - first) // (_WIDE_STRETCH if wide else _TALL_STRETCH))
            ends = [first + (last - first) * k // count for k in range(count + 1)]
            yield from map(range, ends, ends[1:])


def _by_feature(places: np.ndarray, width: int, sample: Resident) -> np.ndarray:
    z = sample.z[:: -(-len(sample.z) // _ROWS)]
    out = np.zeros((width, len(z)), np.float32)
    out[places] = np.nan_to_num(z.astype(np.float32), copy=False).T
    return out


def _recut(windows: Windows, stretch: range, parts: Sequence[np.ndarray]) -> Recut | None:
    sample, start = np.concatenate(parts), windows.borders[stretch.start]
    remove_factors(sample)
    borders = np.array(windows.borders[stretch.start : stretch.stop + 1]) - start
    spans = [range(max(span.start - start, 0), span.stop - start) for span in map(windows.span, stretch)]
    if not lie_far_apart(sample, borders, spans):
        return None
    # The windows fill less, so that they read no more than the plan has room for.
    most = windows.widest
    narrower = [0, *even_borders(0, len(sample), max(most // _READ_FOR_EACH_FILLED, 1))]
    return narrower, best_inputs(sample, narrower, most)


def choose_inputs(reader: Reader, plan: Plan, fit: Fit, progress: Listener) -> Windows:
    windows, graph, n = plan.windows, Graph(), reader.shape[0]
    # A wide matrix's chunks often hold all its rows, and would be decoded again for each run.
    spans = [range(n)] if plan.wide else sample_spans(n, _ROWS, _RUNS)
    runs, tasks = list(stretches(windows, plan.wide)), []
    shared = graph.share(graph.key("windows"), windows)
    plain = replace(fit, windows=replace(windows, margin=0))
    for stretch in runs:
        parts = []
        for index in stretch:
            window = plain.window(index)
            work = partial(_by_feature, window.features.places, len(window.columns))
            parts.append(in_one_task(graph, graph.key("sample", index), reader, window, work, spans))
        tasks.append(graph.add(graph.key("inputs", stretch.start), _recut, shared, stretch, together(parts)))
    found = graph.compute(tasks, plan.threads, tasks, lambda done: progress("order", done, len(tasks)))
    if not any(found):
        return windows
    borders, inputs = list(windows.borders), list[np.ndarray | None]([None] * len(windows))
    for stretch, recut in reversed(list(zip(runs, found, strict=True))):
        if recut is not None:
            start, stop = windows.borders[stretch.start], windows.borders[stretch.stop]
            among = numbers(windows.features(start, stop))
            borders[stretch.start : stretch.stop + 1] = [start + border for border in recut[0]]
            inputs[stretch.start : stretch.stop] = [among[chosen] for chosen in recut[1]]
    return replace(windows, borders=borders, inputs=inputs)
