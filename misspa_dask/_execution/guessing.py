"""Guessing, on a bounded sample, why each feature's values are missing, and then its scale."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from misspa_dask._detection.mechanism import AT_A_LIMIT, SUSPECTED, Verdict
from misspa_dask._em.rows import sample_spans
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._kinds.bounds import has_few_values
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.description import NO_CURVE, OWN_CURVE, SHARED_CURVE, STATED, Description
from misspa_dask._kinds.family import family
from misspa_dask._kinds.scales import LOG
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.method import Method
from misspa_dask._statistics.lognormal import are_intensities
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.scale_choice import ScaleChoice, skewed, with_scale

_ROWS, _ROW_RUNS = 2048, 16
_FEW_ROWS, _FEATURES, _FEATURES_OF_FEW_ROWS, _ADJACENT = 128, 512, 2048, 64


def _on_values(work: Callable[[np.ndarray], Any], description: Description, tiles: Iterable[Tile]) -> Any:
    return work(np.concatenate([description.on_scale(tile) for tile in tiles]).astype(np.float64))


def _verdict(description: Description, free: np.ndarray, values: np.ndarray) -> tuple[Verdict, bool]:
    """The verdict on a sample's gaps, and whether its features with a `free` scale are raw intensities."""
    # The gaps of a feature with a known limit say nothing of the others'.
    values[:, description.limited] = np.nan
    free = free & ~description.limited
    least = np.fmin.reduce(values, axis=0, where=values > 0, initial=np.inf)
    positive = free & np.isfinite(least) & ~(values < 0).any(axis=0)
    logs = 2 * positive.sum() > free.sum() and are_intensities(
        np.where(values > 0, values, np.nan)[:, positive]
    )
    if logs:
        values = np.where(positive, np.maximum(values, least / 2), values)
        values[:, description.scale.are(LOG)] = np.exp(values[:, description.scale.are(LOG)])
    return Verdict.of(values, logs, bool(free.any())), logs


@dataclass(frozen=True)
class Guesser:
    """`survey` is on the stated scales."""

    reader: Reader
    plan: Plan
    survey: Survey

    def __call__(self, description: Description) -> Description:
        numbers = continuous(description) & ~has_few_values(self.survey)
        if not (usable := np.flatnonzero(numbers & (self.survey.sd > 0))).size:
            return description
        # Adjacent features are the likeliest to explain each other, so they stay together in the sample.
        most = _FEATURES_OF_FEW_ROWS if self.survey.rows < _FEW_ROWS else _FEATURES
        columns = usable[np.arange(usable.size) // _ADJACENT % -(-usable.size // most) == 0]
        # Cells that do not apply would pass for values too low to detect.
        everywhere = ~description.stated("idle")
        gapped = ((self.survey.gaps > 0) & ~description.limited & everywhere)[usable].any()
        if gapped and self._method.mechanism != "random" and everywhere[columns].any():
            description = self._with_mechanism(
                description, numbers & everywhere, columns[everywhere[columns]]
            )
        return self._with_scales(description, numbers, columns)

    @property
    def _method(self) -> Method:
        return self.plan.method

    def _free(self, description: Description) -> np.ndarray:
        """The features whose scale is still to be chosen."""
        return continuous(description) & description.reasons("scale").are("") & self._method.blends

    def _on_sample(
        self, description: Description, columns: np.ndarray, work: Callable[[np.ndarray], Any]
    ) -> Any:
        graph = Graph()
        tiles = self.reader.tiles(graph, sample_spans(self.survey.rows, _ROWS, _ROW_RUNS), columns)
        task = graph.add(graph.key("guess"), _on_values, work, description[columns], tiles)
        return graph.compute([task], self.plan.threads)[0]

    def _with_mechanism(
        self, description: Description, numbers: np.ndarray, columns: np.ndarray
    ) -> Description:
        """Held-out cells are never those below a limit, so what is found censored gets its scale here."""
        survey, free = self.survey, self._free(description)
        verdict, logs = self._on_sample(
            description, columns, partial(_verdict, description[columns], free[columns])
        )
        if verdict.why or self._method.mechanism == "censored":
            curved = (
                family(description, survey, numbers, logs)
                if verdict.shared
                else numbers & ~description.limited
            )
            description = description.where(
                curved, verdict.why or STATED, curve=SHARED_CURVE if verdict.shared else OWN_CURVE
            )
            chosen = logs & curved & free & ~(survey.minimum < 0) & ~(survey.maximum <= 0)
            return with_scale(
                description, chosen, "censored values that spread in proportion to their size", LOG, survey
            )
        alone, on_logs, suspected = (
            np.isin(np.arange(free.size), columns[chosen])
            for chosen in (verdict.alone, verdict.on_logs, verdict.suspected)
        )
        description = description.where(alone, AT_A_LIMIT, curve=OWN_CURVE).where(
            suspected, SUSPECTED, curve=NO_CURVE
        )
        return with_scale(
            description, on_logs & free & (survey.minimum > 0), "lognormal above a limit", LOG, survey
        )

    def _with_scales(self, description: Description, numbers: np.ndarray, columns: np.ndarray) -> Description:
        survey, free = self.survey, self._free(description) & numbers & ~description.curved
        limited = free & description.limited & (survey.minimum > 0)
        if not (limited | (candidates := skewed(survey, free & ~description.limited))).any():
            return description
        sampled = description[columns], survey.of_features(columns), limited[columns], candidates[columns]
        choice = self._on_sample(description, columns, partial(ScaleChoice.of, self._method, *sampled))
        return choice.applied(description, survey, limited, candidates, columns)
