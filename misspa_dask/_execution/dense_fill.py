"""The fills alone of a large tile, where the dense model is all there is: the usual work on tall data.

It gives what `Pipeline.complete` gives, with no variances and little else for each gap.
"""

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.pipeline import Pipeline
from misspa_dask._kernels.columns import write_gaps
from misspa_dask._kernels.compiling import is_small
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.number import bounds
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense, DenseModel
from misspa_dask._models.method import Choice
from misspa_dask._statistics.patterns import Patterns


def _weighed(weights: dict[str, float]) -> list[str]:
    return [name for name, weight in weights.items() if weight > 0]


def is_dense_alone(choice: Choice) -> bool:
    """Whether the short cut may apply. If not, fills had better share a task with their standard errors."""
    return not choice.wide and _weighed(choice.weights) == [DenseModel.name]


def _lone_dense(pipeline: Pipeline, model: Blend, tile: Tile) -> Dense | None:
    """The dense predictor, if it is the one stage that moves a value, and every fill is its law's median."""
    description, dense = pipeline.features.description, model.predictors.get(DenseModel.name)
    moving = sum(stage.moves_values for stage in pipeline.stages(model, tile.columns))
    alone = moving == 1 and not model.recalls and _weighed(model.weights) == [DenseModel.name]
    plain = continuous(description) & ~description.censored & ~description.carries_mean
    return dense if alone and plain.all() and isinstance(dense, Dense) else None


def fill_tile(pipeline: Pipeline, model: Blend, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
    if is_small(tile.values.size) or tile.visits or (dense := _lone_dense(pipeline, model, tile)) is None:
        return pipeline.complete(model, tile, skipped).values
    out = np.empty(tile.values.shape, tile.values.dtype)
    single = out.dtype == np.float32 and dense.regression.bears_single_precision
    filler = _Filler(pipeline, dense, model.weights[DenseModel.name], out.dtype, single)
    left = np.zeros(len(out), bool) if skipped is None else skipped.copy()
    for span in batch_spans(len(out), out.shape[1], single):
        out[span] = tile.values[span]
        left[span] |= filler.fill(Tile(out[span], tile.rows[span], tile.columns))
    if pipeline.features.fences is not None:
        left |= pipeline.features.gross(tile).any(axis=1)
    out = out if pipeline.own.all() else np.compress(pipeline.own, out, axis=1)
    if left.any():
        rest = tile.of_rows(left)
        out[left] = pipeline.complete(model, rest, None if skipped is None else skipped[left]).values
    return out


class _Filler:
    def __init__(
        self, pipeline: Pipeline, dense: Dense, weight: float, dtype: np.dtype, single: bool
    ) -> None:
        self.features, self.description = features, description = (
            pipeline.features,
            pipeline.features.description,
        )
        self.gaussian, self.dtype = dense.regression, np.float32 if single else np.float64
        self.modelled, self.others = np.flatnonzero(features.modelled), np.flatnonzero(~features.modelled)
        self.of_others = description[self.others]
        lower, upper = (end.astype(np.float64) for end in bounds(description, dtype))
        self.bounds = lower[self.modelled], upper[self.modelled]
        self.slope = weight * features.spread[self.modelled]
        self.offset = features.centre[self.modelled] + self.slope * dense.mean
        plain = description.back(features.plain, np.arange(features.plain.size))[0]
        self.plain = np.clip(np.where(np.isnan(plain), features.constant, plain), lower, upper)[self.others]

    def fill(self, tile: Tile) -> np.ndarray:
        """In place. Returns the rows that need more care: those with no values, or with too large ones."""
        z = self.features.standardised(tile, self.dtype)
        x, patterns = Patterns.centred(z, self.gaussian.mean)
        values, line = np.empty(patterns.columns.size), (self.offset, self.slope)
        with np.errstate(over="ignore", invalid="ignore"):
            self.gaussian.fill(
                x, patterns, np.ones(len(x)), Prediction(values, np.empty(0)), np.empty((0, 0), x.dtype)
            )
            if not np.isfinite(values.sum()):
                return np.ones(len(x), bool)
        if self.description.scaled:
            values = self.description.back(
                self.offset[patterns.columns] + self.slope[patterns.columns] * values,
                self.modelled[patterns.columns],
            )[0]
            line = np.zeros(self.slope.size), np.ones(self.slope.size)
        write_gaps(tile.values, self.modelled, patterns.starts, patterns.columns, values, *line, *self.bounds)
        if self.others.size:
            others = tile.values[:, self.others]
            np.copyto(others, self.plain, where=self.of_others.gaps(others))
            tile.values[:, self.others] = others
        return patterns.sizes == self.modelled.size
