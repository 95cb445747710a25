"""The trees of the windows that can use them: a few features a task, and then the held-out cells again."""

from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._em.rows import Resident, sample_spans
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.streaming import Window, in_one_task
from misspa_dask._models.tree_training import Training, grow_trees, training_rows
from misspa_dask._models.trees import FeatureTrees
from misspa_dask._tuning.result import Pending

_FEATURES_A_STEP = 32
"""A checkpoint keeps the trees of so many features at a time."""


def _training(window: Window, pending: Pending, rows: np.ndarray, seed: int, sample: Resident) -> Training:
    gaussian = pending.gaussians()[0]
    assert gaussian is not None
    return Training(sample.z, rows, window.features.expansion, gaussian, pending.rows, seed)


def grow(
    reader: Reader, plan: Plan, fit: Fit, runtime: Runtime, index: int, pending: Pending
) -> tuple[FeatureTrees, ...]:
    """The trees of one window's promising features."""
    window = fit.window(index)
    # Trees find out which cells are empty. What that says of a condition is weighed by the codebook.
    decides = window.features.description.stated("decides")[window.features.modelled]
    features = [feature for feature in pending.features if not decides[feature]]
    spans = sample_spans(reader.shape[0], training_rows(window.modelled.size))
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    slim = replace(pending, moments=pending.moments[:1], blended=np.empty((2, 0)))
    prepare = partial(_training, window, slim, rows, fit.method.seed)

    def step(start: int) -> list[FeatureTrees]:
        graph = Graph()
        training = in_one_task(graph, graph.key("tree-rows"), reader, window, prepare, spans)
        tasks = [
            graph.add(graph.key("trees", feature), grow_trees, training, (feature,))
            for feature in features[start : start + _FEATURES_A_STEP]
        ]
        found = graph.compute(
            tasks, plan.threads, tasks, lambda done: runtime.progress("trees", start + done, len(features))
        )
        return [trees for some in found for trees in some]

    return tuple(
        trees
        for start in range(0, len(features), _FEATURES_A_STEP)
        for trees in runtime.checkpoint.remember(f"tuning/trees-{index}/from-{start}", partial(step, start))
    )
