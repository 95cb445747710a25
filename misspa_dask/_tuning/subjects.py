"""Learning from held-out cells how far a subject's other rows are to be trusted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from misspa_dask._kinds.features import Features
from misspa_dask._kinds.law import Law
from misspa_dask._kinds.level import LevelScores
from misspa_dask._kinds.number import Calibration, Validation
from misspa_dask._models.level_link import fit_weights
from misspa_dask._statistics.visits import Visits
from misspa_dask._subjects.evidence import Evidence, Opinions
from misspa_dask._subjects.hiding import hidden_like
from misspa_dask._subjects.mixing import Mixer
from misspa_dask._subjects.stage import LINK, Subjects, Views, views
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.search import thinned
from misspa_dask._tuning.shaping import Cells, fit_shapes, validation

_HIDING = 206
_ENOUGH_A_COLUMN, _MOST_ROUNDS = 800, 4
"""Rounds of hiding go on until the columns have so many cells each."""
_FEWEST_CELLS, _MOST_CELLS = 30, 2**15
_MUCH_CENSORED = 0.2
_LINK_FIRMNESS = 4.0


class _Round:
    """Some cells hidden, and what is then said of all the gaps."""

    def __init__(self, z: np.ndarray, hidden: np.ndarray, law: Law, found: Views, scored: np.ndarray) -> None:
        self.z, self.law, self.found, self.scored = z, law, found, hidden & scored
        self.cells = np.flatnonzero(self.scored[law.gaps])


def with_subjects(
    tuning: Tuning,
    subjects: Subjects,
    sample: tuple[np.ndarray, np.ndarray, Visits],
    features: Features,
    targets: np.ndarray,
    own_rows: Callable[[np.ndarray], Law],
    seed: int,
    kept_cells: int,
    shaped: bool,
) -> Tuning:
    """`sample` is z, the same with stand-ins for censored gaps, and its visits. `own_rows` fits the earlier
    stages to a z, and gives their law. The result is judged on these cells, in place of the tuning's own."""
    (z, known, visits), wide, expansion = sample, tuning.choice.wide, features.expansion
    constant, p, gaps = subjects.constant[features.places], z.shape[1], np.isnan(z)
    evidence, rng = Evidence.fit(known, visits, constant, wide), np.random.default_rng([seed, _HIDING])
    # A subject's constant counts once.
    scored = (~constant | (np.diff(visits.subjects, prepend=-1) > 0)[:, None]) & np.isin(
        np.arange(p), targets
    )
    rounds: list[_Round] = []
    while (
        len(rounds) < (1 if wide else _MOST_ROUNDS)
        and sum(r.cells.size for r in rounds) < _ENOUGH_A_COLUMN * p
    ):
        hidden = hidden_like(expansion.first_columns(gaps), visits, expansion.first_columns(constant), rng)
        hidden = expansion.by_column(hidden)
        less, less_known = np.where(hidden, np.nan, z), np.where(hidden, np.nan, known)
        again, law = Evidence.fit(less_known, visits, constant, wide, like=evidence), own_rows(less)
        rounds.append(
            _Round(
                z, hidden, law, views(law, again, less_known, visits, expansion, tuning.calibration), scored
            )
        )
    truth = np.concatenate([z[one.scored] for one in rounds])
    if truth.size < _FEWEST_CELLS:
        return replace(tuning, subjects=subjects)
    columns = np.concatenate([one.law.columns[one.cells] for one in rounds])
    opinions = Opinions(
        *np.concatenate([np.array(one.found.opinions)[..., one.cells] for one in rounds], axis=2)
    )
    # Held-out cells are never beyond a limit, so they favour a prediction that overlooks low values.
    censored = features.description.censored[features.places]
    fair = np.clip(1 - censored * gaps.mean(axis=0) / _MUCH_CENSORED, 1e-3, 1)
    some = rng.permutation(np.flatnonzero(rng.random(truth.size) < fair[columns]))[:_MOST_CELLS]
    mixer = Mixer.fit(Opinions(*np.array(opinions)[..., some]), truth[some], columns[some], p)
    values, variances = mixer.mix(opinions, columns)
    links, levels = _links(rounds, mixer, features, constant & ~gaps.any(axis=0))
    subjects = replace(
        subjects, evidence=evidence, mixer=mixer, links=links, blend_calibration=tuning.calibration
    )
    tuning = replace(tuning, subjects=subjects, levels=levels, shapes=None)
    numbers = expansion.by_column(expansion.is_number)[columns]
    truth, values, variances, columns = (part[numbers] for part in (truth, values, variances, columns))
    if truth.size < _FEWEST_CELLS:
        return replace(tuning, validation=Validation.joined([]), calibration=Calibration())
    # Each column counts as often as it is missing, and one without gaps a little, for later input.
    importance = fair * ((gaps & scored).sum(axis=0) + 0.01 * scored.sum(axis=0))
    importance = (importance / np.maximum(np.bincount(columns, minlength=p), 1))[columns]
    importance /= importance.mean()
    calibration, kept = (
        Calibration.fit(values - truth, variances, importance),
        thinned(importance, kept_cells),
    )
    cells = Cells(truth, values, calibration.standard_error(variances), importance, columns)
    places = np.nonzero(np.vstack([one.scored for one in rounds]))[0][numbers]
    rows = None if wide else (np.vstack([one.law.z for one in rounds]), places)
    shapes = fit_shapes(cells, z, censored, seed, rows) if shaped else None
    spread = max(
        float(np.average((truth - np.average(truth, weights=importance)) ** 2, weights=importance)), 1e-300
    )
    return replace(
        tuning,
        calibration=calibration,
        shapes=shapes,
        validation=validation(cells, kept, shapes, rows),
        cells=truth.size,
        error=float(np.sqrt(np.mean(importance * (values - truth) ** 2) / spread)),
        mean_fill_error=float(np.sqrt(np.mean(importance * truth**2) / spread)),
    )


def _links(
    rounds: list[_Round], mixer: Mixer, features: Features, exact: np.ndarray
) -> tuple[dict[str, np.ndarray], LevelScores | None]:
    """Each category's weights, and their scores. In the `exact` columns all gaps have been carried."""
    links, held, expansion = {}, {}, features.expansion
    mixed = [mixer.mix(one.found.opinions, one.law.columns).values for one in rounds if expansion.categories]
    for feature, indicators in expansion.by_feature.items():
        span, cases = expansion.span(feature), []
        for one, values in zip(rounds, mixed, strict=True):
            if (scored := one.scored[:, span.start]).any():
                terms = one.found.terms(feature, indicators, values)[scored[one.found.chances[feature][0]]]
                cases.append((terms, indicators.classes_in(one.z[scored, span])))
        if cases:
            links[str(feature)] = weights = fit_weights(cases, LINK, _LINK_FIRMNESS)
        if cases and not exact[span.start]:
            terms, classes = map(np.concatenate, zip(*cases, strict=True))
            held[feature] = (
                indicators,
                softmax(terms @ weights, axis=1) @ indicators.within,
                classes,
                np.ones(classes.size),
            )
    return links, LevelScores.of(held) if held else None
