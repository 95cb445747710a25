"""Observed and drawn values of the features with most gaps, from a bounded part of the matrix."""

from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._evaluation.blocks import compute, in_blocks
from misspa_dask._execution.runtime import Runtime
from misspa_dask._report.evidence import evenly

_FEATURES = 6
# A small matrix has too few gaps to show a shape, and so is drawn several times.
_MOST_DRAWS, _CELLS_TO_DRAW = 10, 200_000


class DrawnFeature(NamedTuple):
    label: str
    missing: float
    observed: np.ndarray
    drawn: np.ndarray
    levels: tuple[str, ...]
    """The labels, where the values are codes."""


def drawn_features(imputer: BaseImputer, document: Document, groups: Any) -> list[list[DrawnFeature]]:
    """For each matrix. The draws are lazy and refit nothing, so only the tiles shown are worked on."""
    matrices = document.matrices
    count = np.clip(_CELLS_TO_DRAW // max(np.prod(one.values.shape) for one in matrices), 1, _MOST_DRAWS)
    lazy = [
        replace(m, values=in_blocks(m.values)) if isinstance(m.values, np.ndarray) else m for m in matrices
    ]
    draws = imputer._cells(document.with_matrices(lazy), "draws", groups, Runtime(), int(count), refit=False)
    return [
        _with_most_gaps(imputer._of_variable(matrix.name), matrix, da.asarray(own))
        for matrix, own in zip(matrices, draws, strict=True)
    ]


def _with_most_gaps(imputer: BaseImputer, matrix: LabelledMatrix, draws: da.Array) -> list[DrawnFeature]:
    fits, rows = [leaf._fit for leaf in imputer._leaves()], matrix.values.shape[0]
    seen = np.sum([fit.survey.count for fit in fits], axis=0)
    gaps = (seen > 0) * sum((fit.survey.rows - fit.survey.count) * fit.features.fillable for fit in fits)
    columns = np.argsort(-gaps, kind="stable")[: min(_FEATURES, np.count_nonzero(gaps))]
    given = in_blocks(matrix.values, draws.chunks[1:])
    blocks = evenly(range(given.numblocks[0]))
    pairs = compute(
        matrix.values, *((given.blocks[blocks][:, j], draws.blocks[:, blocks][..., j]) for j in columns)
    )
    features = []
    for j, (before, after) in zip(columns.tolist(), pairs, strict=True):
        replaced = after != before
        observed, drawn = before[~replaced.any(axis=0)], after[replaced & np.isfinite(after)]
        label = f"column {j}" if matrix.features is None else str(matrix.features[j])
        levels = (matrix.levels or {}).get(j)
        if observed.size and drawn.size:
            features.append(
                DrawnFeature(label, 1 - seen[j] / rows, observed, drawn, levels.labels if levels else ())
            )
    return features
