"""The last pass over one tile: its fills, their standard errors, or one draw of them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from misspa_dask._detection.limits import KnownLimits
from misspa_dask._em.gaussian import Gaussian, factorise
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.censored_completion import Censored
from misspa_dask._execution.level_completion import gap_levels, level_table
from misspa_dask._kinds.controls import Controls, Tile
from misspa_dask._kinds.features import Features
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense
from misspa_dask._models.overlap import Overlap
from misspa_dask._models.refinement import Refined, Refinement
from misspa_dask._models.sparse import Sparse
from misspa_dask._statistics.randomness import normal, uniform
from misspa_dask._tuning.calibration import Calibration

_LEVELS = 203


class Completion(NamedTuple):
    values: np.ndarray
    gaps: np.ndarray
    """The gaps' places in the flattened tile."""
    errors: np.ndarray

    def of_columns(self, chosen: np.ndarray) -> "Completion":
        if chosen.all():
            return self
        rows, columns = np.divmod(self.gaps, chosen.size)
        kept = chosen[columns]
        gaps = rows[kept] * chosen.sum() + (np.cumsum(chosen) - 1)[columns[kept]]
        return Completion(np.compress(chosen, self.values, axis=1), gaps, self.errors[kept])

    def standard_errors(self) -> np.ndarray:
        out = np.zeros(self.values.shape, self.values.dtype)
        out.ravel()[self.gaps] = self.errors
        return out


@dataclass(frozen=True)
class Completer:
    """All that a window's tiles need, besides its model."""

    features: Features
    controls: Controls
    calibration: Calibration
    own: np.ndarray
    """Which columns of a tile are filled. The others only predict them."""
    overlap: Overlap | None
    refinement: Refinement
    known: KnownLimits | None = None
    """The input's detection limits, for the tile's columns and in its units."""
    standardised_limits: KnownLimits | None = None
    """The same for the models' columns."""
    exact: bool = False
    """Whether censored gaps get the model's own law, with no calibration."""

    def mask(self, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
        mask = self.controls.gaps(tile.values) & self.features.fillable
        mask = mask if self.own.all() else mask[:, self.own]
        return mask if skipped is None else mask & ~skipped[:, None]

    def complete(
        self, model: Blend, tile: Tile, skipped: np.ndarray | None, draw: tuple[int, ...] | None = None
    ) -> Completion:
        """`skipped` marks the rows to leave alone. `draw` seeds the residual noise, if there is to be any."""
        out = np.array(tile.values, order="C")
        noise = None if draw is None else _Noise(model, draw)
        places, errors = [np.empty(0, np.int64)], [np.empty(0, out.dtype)]
        for span in batch_spans(*out.shape):
            part = Tile(out[span], tile.rows[span], tile.columns)
            gaps = np.flatnonzero(self.controls.gaps(part.values))
            values, spreads = self._gap_values(model, part, gaps, noise)
            if skipped is not None:
                left = skipped[span][gaps // out.shape[1]]
                values[left] = spreads[left] = np.nan
            if self.known is not None:
                rows, columns = np.divmod(gaps, out.shape[1])
                values = self.known.enforce(part.rows[rows], columns, values, out.dtype)
            values = self._within_bounds(values, gaps % out.shape[1], out.dtype)
            part.values.ravel()[gaps] = values if noise is None else self._whole(values, gaps % out.shape[1])
            places.append(gaps + span.start * out.shape[1])
            errors.append(spreads.astype(out.dtype))
        return Completion(out, np.concatenate(places), np.concatenate(errors)).of_columns(self.own)

    def probabilities(self, model: Blend, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
        """The levels of the window's own categories, side by side."""
        parts, features = [], self.features
        for span in batch_spans(*tile.values.shape):
            part = Tile(tile.values[span], tile.rows[span], tile.columns)
            wanted = self.controls.gaps(part.values) & self.own
            if skipped is not None:
                wanted &= ~skipped[span, None]
            refined = self._refined(model, None)
            gaps = None if refined is None else refined.of(features.standardised(part, self.controls))
            tables = level_table(features, part.values, wanted, gaps)
            parts.append(np.hstack([table for place, table in tables.items() if self.own[place]]))
        return np.concatenate(parts).astype(tile.values.dtype)

    def _refined(self, model: Blend, noise: "_Noise | None") -> Refined | None:
        if not model.predictors:
            return None
        predict = partial(self.overlap.predict, model.predict) if self.overlap else model.predict
        first = model.first
        gaussian = (
            first.gaussian if self.refinement.uses_gaussian and isinstance(first, Dense | Sparse) else None
        )
        draw = None if noise is None else noise.seed[-1]
        return Refined(predict, self.features.expansion, self.refinement, gaussian, draw)

    def _gap_values(
        self, model: Blend, tile: Tile, gaps: np.ndarray, noise: "_Noise | None"
    ) -> tuple[np.ndarray, np.ndarray]:
        features, refined = self.features, self._refined(model, noise)
        z = features.standardised(tile, self.controls)
        rows, columns = np.divmod(gaps, tile.columns.size)
        values, errors = features.plain[columns], features.doubt[columns]
        modelled, coded = features.modelled[columns], features.is_category[columns]
        if noise is not None and not modelled.all():
            values += np.nan_to_num(errors) * normal(noise.seed, tile.rows, tile.columns)[rows, columns]
        if noise is not None and coded.any():
            levels, z = self._drawn_levels(refined, tile, z, noise.seed, model.training_fills is None)
        found = refined.of(z) if refined is not None and modelled.any() else None
        if found is not None and (numbers := modelled & ~coded).any():
            censored = Censored.of(model, self.standardised_limits, self.exact)
            fills, spreads = self._numbers(found.numbers(), tile, z, noise, censored)
            own = columns[numbers]
            fills = features.centre[own] + features.spread[own] * fills
            spreads = features.spread[own] * spreads
            if noise is None and (empty := np.bincount(rows, minlength=len(z)) == tile.columns.size).any():
                blind = empty[rows[numbers]]
                if self.known is not None:
                    blind &= self.known.of_gaps(tile.rows[rows[numbers]], own)[2] == 1
                fills[blind], spreads[blind] = features.plain[own[blind]], features.doubt[own[blind]]
            values[numbers], errors[numbers] = fills, spreads
        variances = np.where(modelled, errors**2, 0.0) if noise is None and self.controls.powers else 0.0
        values, slope = self.controls.off_scale(values, tile.columns[columns], variances)
        values, errors = np.where(np.isnan(values), features.constant[columns], values), errors * slope
        if coded.any():
            if noise is None:
                levels, doubts = gap_levels(features, self.controls.gaps(tile.values) & self.own, found, None)
                errors[coded] = doubts.ravel()[gaps[coded]]
            values[coded] = levels.ravel()[gaps[coded]]
        return values, errors

    def _numbers(
        self,
        prediction: Prediction,
        tile: Tile,
        z: np.ndarray,
        noise: "_Noise | None",
        censored: Censored | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From all the gaps of z to the fills of the numbers, with any noise, and their standard errors."""
        (fills, variances), expansion = prediction, self.features.expansion
        if not np.isfinite(fills).all():
            raise FloatingPointError("The model gave values that are not finite.")
        errors = self.calibration.standard_error(variances)
        if censored is not None:
            law = censored.law(z, tile.rows, Prediction(fills, errors**2))
            fills, errors = law.values, np.sqrt(law.variances)
        if noise is not None:
            # A category's further columns need streams of their own, which no feature has.
            further = np.arange(z.shape[1]) - expansion.by_column(expansion.starts[:-1])
            streams = expansion.by_column(tile.columns[self.features.modelled]) + (further << 40)
            if censored is None:
                fills = fills + self.calibration.draw_spread(variances) * noise(z, tile.rows, streams)
            else:
                fills = censored.draw(z, tile.rows, law, noise(z, tile.rows, streams))
        if not expansion.categories:
            return fills, errors
        numbers = expansion.by_column(expansion.is_number)[np.nonzero(np.isnan(z))[1]]
        return fills[numbers], errors[numbers]

    def _drawn_levels(
        self, refined: Refined | None, tile: Tile, z: np.ndarray, seed: tuple[int, ...], in_turn: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A level for each gap of the tile's categories, and the rows from which its numbers are drawn."""
        features, lots = self.features, uniform((*seed, _LEVELS), tile.rows, tile.columns)
        modelled = features.is_category & features.modelled & (refined is not None)
        levels = gap_levels(features, self.controls.gaps(tile.values) & ~modelled, None, lots)[0]
        if refined is not None and modelled.any():
            levels[:, modelled], z = refined.draw_levels(z, lots[:, modelled], in_turn)
        return levels, z

    def _whole(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Draws of counts are rounded, to a number within their bounds where there is one."""
        features = self.features
        if features.whole is None:
            return values
        lower, upper = np.ceil(features.lower), np.floor(features.upper)
        rounded = np.clip(np.round(values), lower[columns], upper[columns]) + 0.0
        return np.where((features.whole & (lower <= upper))[columns], rounded, values)

    def _within_bounds(self, values: np.ndarray, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return np.clip(values, *(end[columns] for end in self.bounds(dtype)))

    def bounds(self, dtype: np.dtype) -> list[np.ndarray]:
        """The lower and the upper ones, rounded inwards, so that they still hold in the tile's own type."""
        limit = float(np.finfo(dtype).max)
        ends = []
        for bound, inward in (self.features.lower, np.inf), (self.features.upper, -np.inf):
            exact = np.clip(bound, -limit, limit)
            rounded = exact.astype(dtype)
            outside = (rounded < exact) if inward > 0 else (rounded > exact)
            ends.append(np.where(outside, np.nextafter(rounded, dtype.type(inward)), rounded))
        return ends


class _Noise:
    """Standard normal noise for the gaps, correlated within a row where the model has a covariance."""

    def __init__(self, model: Blend, seed: tuple[int, ...]) -> None:
        self.seed, self.gaussian = seed, None
        first = model.first
        if isinstance(first, Dense | Sparse):
            ridge = first.ridge if isinstance(first, Dense) else first.penalty
            self.gaussian = Gaussian(np.zeros_like(first.mean), first.covariance, ridge)
            self.factor = factorise(self.gaussian.covariance)

    def __call__(self, z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        noise, gaps = normal(self.seed, rows, columns), np.isnan(z)
        if self.gaussian is None:
            return noise[gaps]
        # What the observed part of a draw from the whole distribution leaves unexplained of the rest.
        noise = noise @ self.factor.T
        explained, variances = self.gaussian.predict(np.where(gaps, np.nan, noise))
        return (noise[gaps] - explained) / np.sqrt(np.maximum(variances, 1e-300))
