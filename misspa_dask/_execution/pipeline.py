"""The one way from a window's fitted model to a tile's fills, errors, probabilities and draws.

The window's stages make a law for the gaps of each batch of rows, and each kind decodes its own gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._detection.detection import NOTHING
from misspa_dask._em.rows import batch_spans
from misspa_dask._kinds.catalogue import kinds_of
from misspa_dask._kinds.censored import Tilt
from misspa_dask._kinds.features import Controls, Features
from misspa_dask._kinds.kind import Belief, Gaps, Kind
from misspa_dask._kinds.law import Stage
from misspa_dask._kinds.level import Level
from misspa_dask._kinds.number import shifted
from misspa_dask._kinds.tile import Tile, is_idle
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense
from misspa_dask._models.noise import Noise
from misspa_dask._models.refinement import Refined
from misspa_dask._models.sparse import Sparse
from misspa_dask._models.trees import TiltedGaussian
from misspa_dask._subjects.constants import Constants
from misspa_dask._subjects.stage import subject_stages
from misspa_dask._tuning.result import Tuning

Seed = tuple[int, ...]


class Completion(NamedTuple):
    """A filled tile."""

    values: np.ndarray
    gaps: np.ndarray
    """The gaps' places in the flattened tile."""
    errors: np.ndarray
    chances: Any = None
    """What `Pipeline.chances` gives, if there are such levels."""

    def of_columns(self, chosen: np.ndarray) -> "Completion":
        if chosen.all():
            return self
        rows, columns = np.divmod(self.gaps, chosen.size)
        kept = chosen[columns]
        gaps = rows[kept] * chosen.sum() + (np.cumsum(chosen) - 1)[columns[kept]]
        return Completion(np.compress(chosen, self.values, axis=1), gaps, self.errors[kept], self.chances)

    def standard_errors(self) -> np.ndarray:
        out = np.zeros(self.values.shape, self.values.dtype)
        out.ravel()[self.gaps] = self.errors
        return out

    def filled(self) -> np.ndarray:
        out = np.zeros(self.values.shape, bool)
        out.ravel()[self.gaps] = ~np.isnan(self.values.ravel()[self.gaps])
        return out


@dataclass(frozen=True)
class Pipeline:
    """All that a window's tiles need, besides its model. `skipped` marks the rows to leave alone."""

    features: Features
    controls: Controls
    own: np.ndarray
    """Which columns of a tile are filled. The others only predict them."""
    tuning: Tuning
    exact: bool
    """Whether censored gaps get the model's own law, with no calibration."""
    shift: np.ndarray | None = None
    """What is added to each feature's draws, in the user's units."""
    score: float | None = None
    """A standard normal score, if gaps get their intervals' ends there in place of their fills."""

    def stages(self, model: Blend, columns: np.ndarray, draw: Seed | None = None) -> list[Stage]:
        """In their order. `columns` are the tile's, and `draw` seeds the noise, if there is to be any."""
        if not model.predictors:
            return []
        features, explicit = self.features, model.first if isinstance(model.first, Dense | Sparse) else None
        tilt, shapes = self._tilt(model, explicit), self.tuning.shapes
        refined = self._refined(explicit, tilt, draw)
        related, shared = subject_stages(self.tuning.subjects, features, tilt, draw)
        stages: list[Stage | None] = [
            model,
            model.twins,
            self.tuning.factors,
            self.tuning.overlap,
            # The trees correct the own row's prediction, and a limit has the last word on any.
            *((refined, related, tilt) if related else (tilt, refined)),
            self.tuning.calibration,
            self.tuning.leaning,
            shapes if shapes is None or draw is None else shapes.for_draw(draw, columns[features.places]),
            None
            if draw is None
            else Noise.of(explicit, draw, features.expansion, columns[features.modelled]),
            shared,
        ]
        return [stage for stage in stages if stage]

    def _tilt(self, model: Blend, explicit: Dense | Sparse | None) -> Tilt | None:
        places, calibration = self.features.places, None if self.exact else self.tuning.calibration
        if not self.features.description.censored[places].any():
            return None
        if explicit is None:
            return Tilt.of(self.features, model.detection, calibration, NOTHING, np.zeros(places.size))
        rest = (1 - sum(model.weights.values())) * explicit.mean
        return Tilt.of(self.features, model.detection, calibration, explicit.gaussian.precision, rest)

    def _refined(
        self, explicit: Dense | Sparse | None, tilt: Tilt | None, draw: Seed | None
    ) -> Refined | None:
        refinement, expansion = self.tuning.refinement, self.features.expansion
        if not refinement.trees and not expansion.categories:
            return None
        gaussian = explicit.gaussian if explicit is not None and refinement.uses_gaussian else None
        grown = None if draw is None else refinement.grown_gaussian
        if gaussian is not None and tilt is not None:
            grown = None if grown is None else TiltedGaussian(grown, tilt.detection)
            # The input at hand may give a limit to a feature that had none, and so has trees.
            trees = tuple(one for one in refinement.trees if not tilt.censored[expansion.starts[one.feature]])
            refinement, gaussian = replace(refinement, trees=trees), TiltedGaussian(gaussian, tilt.detection)
        return Refined(
            refinement, expansion, gaussian, None if draw is None else draw[-1], self.tuning.overlap, grown
        )

    def _batches(
        self, stages: list[Stage], tile: Tile, skipped: np.ndarray | None
    ) -> Iterator[tuple[slice, dict[Kind, Gaps]]]:
        """For each batch of rows, the gaps to fill, by kind."""
        kinds = kinds_of(self.features.description)
        alone = ((span, tile.of_rows(span)) for span in batch_spans(*tile.values.shape))
        for span, batch in tile.batches() if tile.visits else alone:
            for kind, mine in kinds:
                kind.check(batch, mine)
            belief = Belief(self.features, self.controls, stages, batch)
            cells = belief.gaps if skipped is None else belief.gaps & ~skipped[span, None]
            places = (np.flatnonzero(cells if mine.all() else cells & mine) for _, mine in kinds)
            gaps = (Gaps(belief, *np.divmod(own, self.own.size)) for own in places)
            yield span, dict(zip((kind for kind, _ in kinds), gaps, strict=True))

    @property
    def constants(self) -> Constants:
        subjects = self.tuning.subjects
        return Constants(subjects.constant if subjects else np.zeros(0, bool), self.features.description)

    def _decoded(self, kind: Kind, gaps: Gaps, draw: Seed | None) -> tuple[np.ndarray, np.ndarray | float]:
        if draw is None:
            return kind.fill(gaps) if self.score is None else (kind.quantile(gaps, self.score), np.nan)
        values = kind.draw(gaps, draw)
        return values if self.shift is None else shifted(gaps, values, self.shift), np.nan

    def complete(
        self, model: Blend, tile: Tile, skipped: np.ndarray | None, draw: Seed | None = None
    ) -> Completion:
        tile, carried = self.constants.carried(tile, skipped)
        out = np.array(tile.values, order="C")
        places, errors = [carried], [np.zeros(carried.size, out.dtype)]
        tables, read = [], self._read_levels & (draw is None)
        if skipped is not None:
            places.append(np.flatnonzero(self.features.description.gaps(out) & skipped[:, None]))
            errors.append(np.full(places[-1].size, np.nan, out.dtype))
            out.ravel()[places[-1]] = np.nan
        for span, by_kind in self._batches(self.stages(model, tile.columns, draw), tile, skipped):
            for kind, gaps in by_kind.items():
                values, spreads = self._decoded(kind, gaps, draw)
                places.append((span.start + gaps.rows) * out.shape[1] + gaps.columns)
                errors.append(np.broadcast_to(spreads, values.shape).astype(out.dtype))
                out.ravel()[places[-1]] = values
                if isinstance(kind, Level) and read.any():
                    tables.append(
                        kind.probabilities(gaps)[:, np.repeat(read, kind.layout(self.features).widths)]
                    )
        self.constants.make_alike(out, tile)
        chances = np.concatenate(tables) if tables else None
        return Completion(out, np.concatenate(places), np.concatenate(errors), chances).of_columns(self.own)

    def probabilities(self, model: Blend, tile: Tile, skipped: np.ndarray | None, name: str) -> np.ndarray:
        """The table of the named kind, for the window's own features."""
        tables, tile = [], self.constants.carried(tile, skipped)[0]
        for _, by_kind in self._batches(self.stages(model, tile.columns), tile, skipped):
            kind, gaps = next(pair for pair in by_kind.items() if pair[0].name == name)
            layout = kind.layout(self.features)
            assert layout is not None
            tables.append(np.compress(np.repeat(self.own, layout.widths), kind.probabilities(gaps), axis=-1))
        return np.concatenate(tables, axis=-2)

    @property
    def _read_levels(self) -> np.ndarray:
        return self.own & self.features.is_category & self.features.description.stated("read")

    def chances(self, model: Blend, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
        """The table of the levels that a codebook's rules read, with NaN in rows that have no such gap."""
        wanted = self._read_levels
        narrow, cells = replace(self, own=wanted), tile.values[:, wanted]
        if tile.visits:
            return narrow.probabilities(model, tile, skipped, Level.name)
        table = np.full((len(cells), Level().layout(self.features).widths[wanted].sum()), np.nan, cells.dtype)
        if (rows := np.flatnonzero((~np.isfinite(cells) & ~is_idle(cells)).any(axis=1))).size:
            left = None if skipped is None else skipped[rows]
            table[rows] = narrow.probabilities(model, tile.of_rows(rows), left, Level.name)
        return table

    def mask(self, tile: Tile, skipped: np.ndarray | None) -> np.ndarray:
        """The cells that are filled, where no kind may decline."""
        mask = self.features.description.gaps(tile.values) & self.features.fillable
        mask = mask if self.own.all() else mask[:, self.own]
        return mask if skipped is None else mask & ~skipped[:, None]
