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
# Few samples have too few gaps to show a shape, and so are drawn several times.
_MOST_DRAWS, _ROWS_TO_DRAW = 5, 10_000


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
    count = np.clip(_ROWS_TO_DRAW // max(one.values.shape[0] for one in matrices), 1, _MOST_DRAWS)
    lazy = [
        replace(m, values=in_blocks(m.values)) if isinstance(m.values, np.ndarray) else m for m in matrices
    ]
    draws = imputer._cells(document.with_matrices(lazy), "draws", groups, Runtime(), int(count), refit=False)
    return [
        _with_most_gaps(imputer._of_variable(matrix.name), matrix, da.asarray(own))
        for matrix, own in zip(matrices, draws, strict=True)
    ]


def _with_most_gaps(imputer: BaseImputer, matrix: LabelledMatrix, draws: da.Array) -> list[DrawnFeature]:
    fits = [leaf._fit for leaf in imputer._leaves()]
    gaps = np.sum([fit.survey.gaps for fit in fits], axis=0)
    is_drawn = np.any([fit.features.fillable & (fit.survey.count > 0) for fit in fits], axis=0) & (gaps > 0)
    columns = np.argsort(-gaps * is_drawn, kind="stable")[: min(_FEATURES, is_drawn.sum())].tolist()
    # The input may have a codebook's marks among its values, which are neither observed nor drawn.
    seen, blocks = imputer._ruled(matrix).seen(deduces=False), evenly(range(draws.numblocks[1]))
    arrays = [in_blocks(one.values, draws.chunks[1:]).blocks[blocks] for one in (matrix, seen)]
    arrays.append(draws.blocks[:, blocks])
    parts = compute(matrix.values, *([cells[..., j] for cells in arrays] for j in columns))
    features = []
    for j, (given, known, after) in zip(columns, parts, strict=True):
        observed, drawn = known[np.isfinite(known)], after[(after != given) & np.isfinite(after)]
        label = f"column {j}" if matrix.features is None else str(matrix.features[j])
        levels = seen.levels[j].labels if seen.levels and j in seen.levels else ()
        if observed.size and drawn.size:
            features.append(DrawnFeature(label, gaps[j] / matrix.values.shape[0], observed, drawn, levels))
    return features
