"""Where a job on genotypes differs: each window scores itself as it is fitted, and its fills are calls."""

import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.fit import Fit, Recipe, map_parts
from misspa_dask._execution.job import Job
from misspa_dask._execution.reader import numbers
from misspa_dask._execution.scratch import ScratchFolder
from misspa_dask._execution.streaming import Window
from misspa_dask._execution.tuning import kept_cells
from misspa_dask._kinds.call import (
    DOSAGES,
    CallControls,
    allele_weights,
    as_dosages,
    best_calls,
    drawn,
    law_of,
    moments,
)
from misspa_dask._kinds.controls import Tile
from misspa_dask._models.blend import Blend
from misspa_dask._models.haplotypes import Copying
from misspa_dask._statistics.randomness import uniform
from misspa_dask._tuning.held_out_calls import fit_and_score
from misspa_dask._tuning.result import Tuning


class GenotypeJob(Job):
    def prepare(self, *arguments: Any, **options: Any) -> Fit:
        fit = super().prepare(*arguments, **options)
        return replace(fit, features=as_dosages(fit.features))

    def fit_windows(
        self, fit: Fit, once: bool, bootstrap: tuple[int, ...] | None = None, name: str = "panel"
    ) -> Fit:
        """Always at once: the models are far smaller than the calls, and bring the held-out errors."""
        plan, kept = self.plan(fit.method, fit.windows, fit.wide), kept_cells(len(fit.windows))
        windows = map(fit.window, range(len(fit.windows)))
        recipes = [
            Recipe(self.reader, window, partial(fit_and_score, window.targets, fit.method, tuning, kept))
            for window, tuning in zip(windows, fit.tunings, strict=True)
        ]
        fit = replace(fit, parts=list(recipes), token=uuid.uuid4().hex)
        folder = ScratchFolder.shared(self.runtime.scratch) if plan.is_large and not self.in_memory else None
        fit = replace(fit, parts=self._models(fit, recipes, plan, folder, name))
        scores = zip(map_parts(fit, _score), fit.tunings, recipes, strict=True)
        return replace(fit, tunings=[_placed(score or none, recipe.window) for score, none, recipe in scores])


def _score(_: int, model: Blend) -> Tuning | None:
    return model.first.score if isinstance(model.first, Copying) else None


def _placed(tuning: Tuning, window: Window) -> Tuning:
    return replace(
        tuning, validation=replace(tuning.validation, feature=window.modelled[tuning.validation.feature])
    )


class Calls(NamedTuple):
    """A filled tile."""

    values: np.ndarray
    gaps: tuple[np.ndarray, np.ndarray]
    law: np.ndarray
    """NaN for a gap that is left alone."""
    weights: np.ndarray
    """Each feature's `allele_weights`."""

    def standard_errors(self) -> np.ndarray:
        """Of the call as a dosage."""
        out, (mean, variance) = np.zeros_like(self.values), moments(self.law)
        out[self.gaps] = np.sqrt(variance + (self.values[self.gaps] - mean) ** 2)
        return out

    def probabilities(self) -> np.ndarray:
        """Those of the three dosages, and then the weights, with which a reader can choose the same calls.

        In half precision. Scaled to add up to 1 again, they still show how near to certain a call is.
        """
        out = np.zeros((4, *self.values.shape), np.float16)
        out[3] = self.weights.astype(np.float16)
        for dosage, plane in enumerate(out[:3]):
            np.copyto(plane, np.float16(1), where=self.values == dosage)
        out[(slice(3), *self.gaps)] = self.law.T
        return out

    def filled(self) -> np.ndarray:
        out = np.zeros(self.values.shape, bool)
        out[self.gaps] = ~np.isnan(self.values[self.gaps])
        return out


@dataclass(frozen=True)
class CallCompleter:
    window: Window

    def complete(
        self, model: Blend, tile: Tile, skipped: np.ndarray | None, draw: tuple[int, ...] | None = None
    ) -> Calls:
        """A draw is made for every gap that has probabilities, however doubtful."""
        own, controls = self.window.own, self.window.controls
        assert isinstance(controls, CallControls)
        out, laws, lots = np.compress(own, tile.values, axis=1), [], []
        gaps = controls.gaps(out)
        for span in batch_spans(*tile.values.shape):
            laws.append(self._law(model, Tile(tile.values[span], tile.rows[span], tile.columns)))
            if draw is not None:
                lots.append(uniform(draw, tile.rows[span], numbers(tile.columns)[own])[gaps[span]])
        law, places = np.concatenate(laws), np.nonzero(gaps)
        if skipped is not None:
            law[skipped[places[0]]] = np.nan
        weights = np.ones(own.size)
        if isinstance(model.first, Copying):
            weights[self.window.places] = allele_weights(model.first.haplotypes.frequency)
        if draw is None:
            calls = best_calls(law, weights[own][places[1], None] ** DOSAGES, controls.min_probability)
        else:
            calls = drawn(law, np.concatenate(lots))
        out[places] = np.where(np.isnan(law[:, 0]) | (calls < 0), np.nan, calls)
        return Calls(out, (places[0], places[1]), law, weights[own])

    def _law(self, model: Blend, tile: Tile) -> np.ndarray:
        """For the gaps of the window's own features."""
        features, controls = self.window.features, self.window.controls
        z, columns = features.standardised(tile, controls), np.nonzero(controls.gaps(tile.values))[1]
        constant = features.constant[columns, None]
        law = np.where(np.isnan(constant), np.nan, constant == DOSAGES)
        if model.predictors:
            law[features.modelled[columns]] = law_of(*model.predict(z))
        return law[self.window.own[columns]]
