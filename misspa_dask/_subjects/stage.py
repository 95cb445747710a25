"""What a window has learnt of its subjects, and the stages that apply it to a batch of whole subjects."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, softmax

from misspa_dask._em.prediction import Prediction
from misspa_dask._kinds.censored import Tilt
from misspa_dask._kinds.expansion import Expansion, Indicators
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.law import Law, Stage, infer
from misspa_dask._kinds.level import pick
from misspa_dask._kinds.number import Calibration
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.level_link import linear_terms
from misspa_dask._records import record
from misspa_dask._statistics.randomness import normal
from misspa_dask._statistics.visits import Visits
from misspa_dask._subjects.evidence import Evidence, Opinions, Seed
from misspa_dask._subjects.mixing import Mixer

_OBSERVED_NOISE, _LOTS = 204, 205
LINK = np.array([1.0, 1.0, 0.5, 0.0, 0.0])
"""The weights of `level_terms`, before held-out cells have spoken."""
Chances = dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]
"""For each category: the rows of its wanted gaps, their places, and the own row's chances."""


@record("subjects")
@dataclass(frozen=True)
class Subjects:
    """It holds no subject's identifier, level or values."""

    constant: np.ndarray
    """The window's features that are constant within subjects."""
    evidence: Evidence | None = None
    """None where held-out cells show no use for the other rows."""
    mixer: Mixer | None = None
    links: dict[str, np.ndarray] = field(default_factory=dict)
    """By a category's place among the modelled features, the weights of its `level_terms`."""
    blend_calibration: Calibration | None = None
    """That of the earlier stages alone."""

    def __bool__(self) -> bool:
        return self.evidence is not None or bool(self.constant.any())


def level_terms(indicators: Indicators, chances: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, classes, 5), from the own row's `chances` of the levels, and the indicator `columns` as the
    own row, the series and the mix predict them. The last three are what the other rows add."""
    own, series, mixed = (linear_terms(indicators, one) for one in columns)
    logs, moved = np.log(np.maximum(chances @ (indicators.within > 0).T, 1e-9)), mixed - own
    shares = own[..., 2]
    return np.stack([shares, logs - shares, moved[..., 0], moved[..., 1], series[..., 0] - shares], axis=-1)


def with_stand_ins(law: Law, tilt: Tilt, features: Features) -> tuple[np.ndarray, np.ndarray]:
    """z with each censored gap at its own row's fill, which tells the other rows of a low value; and the
    standard errors of its cells."""
    tilted, known, errors = copy(law), law.z.copy(), law.z * 0
    tilted.values, tilted.variances = law.values.copy(), law.variances.copy()
    tilt.apply(tilted, ())
    speaks = tilt.censored[law.columns] & ~_excused(law, features)
    known[law.gaps] = np.where(speaks, tilted.values, np.nan)
    errors[law.gaps] = np.where(speaks, np.sqrt(np.abs(tilted.variances)), np.nan)
    return known, errors


def _is_blind(law: Law) -> np.ndarray:
    """The gaps of rows with no value."""
    sizes = law.gaps.sum(axis=1)
    return np.repeat(sizes == law.z.shape[1], sizes)


def _excused(law: Law, features: Features) -> np.ndarray:
    """A visit that is missing as a whole is no sign of low values, unless their limits are stated."""
    return _is_blind(law) & ~features.description.limited[features.places][law.columns]


def _averaged(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each entry of `values` becomes the mean of those with its key."""
    _, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.zeros((counts.size, *values.shape[1:]))
    np.add.at(sums, place, values)
    return (sums.T / counts).T[place]


class Views(NamedTuple):
    """What is said of a law's gaps, before it is weighed."""

    opinions: Opinions
    chances: Chances

    def terms(self, feature: int, indicators: Indicators, mixed: np.ndarray) -> np.ndarray:
        _, cells, chances = self.chances[feature]
        return level_terms(indicators, chances, np.stack([*self.opinions.values[:2, cells], mixed[cells]]))


def _own_row(law: Law, calibration: Calibration) -> Prediction:
    blind = _is_blind(law)
    return Prediction(
        np.where(blind, 0.0, law.values), np.where(blind, 1.0, calibration.variance(law.variances))
    )


def _chances(law: Law, subjects: np.ndarray, constant: np.ndarray, expansion: Expansion) -> Chances:
    """`subjects` has a number for each of the law's rows, which agree on the `constant` columns."""
    chances = {}
    for feature, table in law.chances.items():
        span = expansion.span(feature)
        rows = np.flatnonzero(law.wanted[:, span.start])
        cells = law.places(rows, span.start)[:, None] + np.arange(span.stop - span.start)
        chances[feature] = (
            rows,
            cells,
            _averaged(table[rows], subjects[rows]) if constant[span.start] else table[rows],
        )
    return chances


def views(
    law: Law,
    evidence: Evidence,
    known: np.ndarray,
    visits: Visits,
    expansion: Expansion,
    calibration: Calibration,
) -> Views:
    """For a law of whole subjects. `known` is its z, with any stand-ins, and `calibration` its own."""
    own, constant = _own_row(law, calibration), evidence.constant
    if constant.any():
        cells = np.flatnonzero(constant[law.columns])
        keys = np.repeat(visits.subjects, law.gaps.sum(axis=1))[cells] * constant.size + law.columns[cells]
        own.values[cells], own.variances[cells] = _averaged(np.transpose(own)[cells], keys).T
    return Views(evidence.of(law.z, known, visits, own), _chances(law, visits.subjects, constant, expansion))


@dataclass(frozen=True)
class Related(Stage):
    """The stage that mixes what a gap's own row says with what its subject's other rows say."""

    evidence: Evidence
    mixer: Mixer
    links: dict[str, np.ndarray]
    calibration: Calibration
    """That of the earlier stages."""
    features: Features
    tilt: Tilt | None
    draw: Seed | None
    batch: Tile | None = None
    sees_other_rows = True

    def for_batch(self, tile: Tile) -> Self:
        return replace(self, batch=tile)

    @cached_property
    def _visits(self) -> Visits:
        assert self.batch is not None
        return self.batch.visits[0]

    @cached_property
    def _whole(self) -> list[tuple[Law, Views]]:
        """The batch before any level is drawn, once it has been asked about."""
        return []

    def _views(self, law: Law) -> Views:
        known, errors = (law.z, None) if self.tilt is None else with_stand_ins(law, self.tilt, self.features)
        found = views(law, self.evidence, known, self._visits, self.features.expansion, self.calibration)
        if errors is not None:
            # A subject's stand-ins are all wrong in the same way, so their errors do not average out.
            shared = self.evidence.series.predict(errors, self._visits)[0][law.gaps]
            found.opinions.logs[1:] = np.log(np.exp(found.opinions.logs[1:]) + shared**2)
        return found

    def _for_some_rows(self, law: Law, earlier: Sequence[Stage]) -> tuple[Views, np.ndarray]:
        """Levels are drawn in turn, on some of the batch's rows, whose places are also returned.

        What the drawn ones have changed in the own row's prediction is added to all.
        """
        assert self.batch is not None
        if not self._whole:
            whole = infer(earlier, self.features.standardised(self.batch), self.batch.rows)
            self._whole.append((whole, self._views(whole)))
        (whole, found), order = self._whole[0], np.argsort(self.batch.rows)
        places, (rows, columns) = (
            order[np.searchsorted(self.batch.rows, law.rows, sorter=order)],
            np.nonzero(law.gaps),
        )
        cells = whole.places(places[rows], columns)
        values = (
            found.opinions.values[:, cells]
            + _own_row(law, self.calibration).values
            - _own_row(whole, self.calibration).values[cells]
        )
        chances = _chances(
            law, self._visits.subjects[places], self.evidence.constant, self.features.expansion
        )
        return Views(Opinions(values, found.opinions.logs[:, cells]), chances), places

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        is_whole = law.wanted is law.gaps
        found, places = (
            (self._views(law), np.arange(len(law.z))) if is_whole else self._for_some_rows(law, earlier)
        )
        mixed = self.mixer.mix(found.opinions, law.columns)
        for feature, (rows, _, _) in found.chances.items():
            indicators = self.features.expansion.by_feature[feature]
            logits = found.terms(feature, indicators, mixed.values) @ self.links.get(str(feature), LINK)
            chances = softmax(logits, axis=1) @ indicators.within
            if self.draw is not None:
                lots = self._lots[places[rows], self.features.expansion.starts[feature]]
                chances = np.eye(chances.shape[1])[pick(chances, lots)]
            law.chances[feature][rows] = chances
        if self.tilt is not None:
            # A wide fit has the last word on its own censored gaps. It regresses on the subject's samples.
            excused = _excused(law, self.features)
            settled = law.recalled & self.tilt.recalls_tilted & self.tilt.censored[law.columns] & ~excused
            mixed = Prediction(*np.where(settled, (law.values, law.variances), mixed))
            law.recalled = law.recalled | excused
        law.values, law.variances = mixed

    @cached_property
    def _lots(self) -> np.ndarray:
        """Uniform numbers for the batch's gaps, which are alike where the series' errors are."""
        assert self.batch is not None and self.draw is not None
        gaps = np.isnan(self.features.standardised(self.batch))
        noise = normal((*self.draw, _LOTS), self.batch.rows, self.batch.columns[0] + np.arange(gaps.shape[1]))
        noise[gaps] = ndtr(self.evidence.series.correlated(noise, gaps, self._visits))
        return noise


@dataclass(frozen=True)
class SharedNoise(Stage):
    """Makes a draw's noise, which is correlated within rows, also correlated within subjects."""

    evidence: Evidence
    draw: Seed
    visits: Visits | None = None
    moves_values = False

    def for_batch(self, tile: Tile) -> Self:
        return replace(self, visits=tile.visits[0])

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        assert self.visits is not None
        noise = normal((*self.draw, _OBSERVED_NOISE), law.rows, np.arange(law.z.shape[1]))
        noise[law.gaps] = law.noise
        law.noise = self.evidence.series.correlated(noise, law.gaps, self.visits)
        if (within := self.evidence.within) is not None:
            # Where most of a row is there, the error is what a regression on it leaves.
            sizes, varying = law.gaps.sum(axis=1), np.count_nonzero(~self.evidence.constant)
            chosen = np.repeat(2 * sizes <= varying, sizes)
            law.noise[chosen] = within.residual.correlated(noise, law.gaps, self.visits)[chosen]


def subject_stages(
    subjects: Subjects | None, features: Features, tilt: Tilt | None, draw: Seed | None
) -> tuple[Related | None, SharedNoise | None]:
    if subjects is None or subjects.evidence is None or subjects.mixer is None:
        return None, None
    calibration = subjects.blend_calibration or Calibration()
    related = Related(subjects.evidence, subjects.mixer, subjects.links, calibration, features, tilt, draw)
    return related, None if draw is None else SharedNoise(subjects.evidence, draw)
