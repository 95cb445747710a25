"""The fills alone of a large tile, where the dense model is all there is: the usual work on tall data.

It gives what `Completer.complete` gives, with no variances and little else for each gap.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import batch_spans
from misspa_dask._kernels.columns import write_gaps
from misspa_dask._kernels.compiling import is_small
from misspa_dask._kinds.controls import Tile
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense, DenseModel
from misspa_dask._models.method import Choice
from misspa_dask._statistics.patterns import Patterns

if TYPE_CHECKING:
    from misspa_dask._execution.completion import Completer


def _weighed(weights: dict[str, float]) -> list[str]:
    return [name for name, weight in weights.items() if weight > 0]


def is_dense_alone(choice: Choice) -> bool:
    """Otherwise the fills had better share their task with the standard errors."""
    return not choice.wide and _weighed(choice.weights) == [DenseModel.name]


def _sets_more(thing: Any, *known: str) -> bool:
    """Any field that this file does not know may be a correction of the fills."""
    others = (getattr(thing, field.name) for field in fields(thing) if field.name not in known)
    return any(value is not None and value is not False for value in others)


def _lone_dense(completer: "Completer", model: Blend) -> Dense | None:
    corrected = (
        _sets_more(completer, "features", "controls", "calibration", "own", "refinement")
        or _sets_more(model, "predictors", "weights", "guide", "history", "twins")
        or completer.features.is_category.any()
        or completer.refinement.trees
        or model.twins
        or completer.controls.powers is not None
    )
    dense = model.predictors.get(DenseModel.name)
    alone = _weighed(model.weights) == [DenseModel.name] and not corrected
    return dense if alone and isinstance(dense, Dense) else None


def fill_tile(completer: "Completer", model: Blend, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
    if is_small(tile.values.size) or (dense := _lone_dense(completer, model)) is None:
        return completer.complete(model, tile, skipped).values
    out = np.empty(tile.values.shape, tile.values.dtype)
    single = out.dtype == np.float32 and dense.regression.bears_single_precision
    filler = _Filler(completer, dense, model.weights[DenseModel.name], out.dtype, single)
    left = np.zeros(len(out), bool) if skipped is None else skipped.copy()
    for span in batch_spans(len(out), out.shape[1], single):
        out[span] = tile.values[span]
        left[span] |= filler.fill(Tile(out[span], tile.rows[span], tile.columns))
    out = out if completer.own.all() else np.compress(completer.own, out, axis=1)
    if left.any():
        rest = Tile(tile.values[left], tile.rows[left], tile.columns)
        out[left] = completer.complete(model, rest, None if skipped is None else skipped[left]).values
    return out


class _Filler:
    def __init__(
        self, completer: "Completer", dense: Dense, weight: float, dtype: np.dtype, single: bool
    ) -> None:
        self.features, self.controls = features, controls = completer.features, completer.controls
        self.gaussian, self.dtype = dense.regression, np.float32 if single else np.float64
        self.modelled, self.others = np.flatnonzero(features.modelled), np.flatnonzero(~features.modelled)
        lower, upper = (end.astype(np.float64) for end in completer.bounds(dtype))
        self.bounds = lower[self.modelled], upper[self.modelled]
        self.slope = weight * features.spread[self.modelled]
        self.offset = features.centre[self.modelled] + self.slope * dense.mean
        plain = controls.off_scale(features.plain, np.arange(features.plain.size))[0]
        self.plain = np.clip(np.where(np.isnan(plain), features.constant, plain), lower, upper)[self.others]

    def fill(self, tile: Tile) -> np.ndarray:
        """In place. Returns the rows that need more care: those with no values, or with too large ones."""
        z = self.features.standardised(tile, self.controls, self.dtype)
        x, patterns = Patterns.centred(z, self.gaussian.mean)
        values, line = np.empty(patterns.columns.size), (self.offset, self.slope)
        with np.errstate(over="ignore", invalid="ignore"):
            self.gaussian.fill(
                x, patterns, np.ones(len(x)), Prediction(values, np.empty(0)), np.empty((0, 0), x.dtype)
            )
            if not np.isfinite(values.sum()):
                return np.ones(len(x), bool)
        if self.controls.scale is not None:
            values = self.controls.off_scale(
                self.offset[patterns.columns] + self.slope[patterns.columns] * values, patterns.columns
            )[0]
            line = np.zeros(self.slope.size), np.ones(self.slope.size)
        write_gaps(tile.values, self.modelled, patterns.starts, patterns.columns, values, *line, *self.bounds)
        if self.others.size:
            others = tile.values[:, self.others]
            np.copyto(others, self.plain, where=self.controls.gaps(others))
            tile.values[:, self.others] = others
        return patterns.sizes == self.modelled.size
