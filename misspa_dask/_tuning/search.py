"""Choosing one window's settings, its blend's weights and its calibration, on held-out cells."""

import time
from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Resident
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._kinds.number import Calibration, Validation, VarianceFactors
from misspa_dask._models.blend import Blend, combine
from misspa_dask._models.catalogue import models_of
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.dense import Dense, DenseModel
from misspa_dask._models.factor import CYCLES, is_dear
from misspa_dask._models.method import Choice, Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._models.tree_training import Training, suits_trees
from misspa_dask._models.trees import FeatureTrees
from misspa_dask._statistics.moments import Moments
from misspa_dask._tuning.holdout import Fold, HeldOut, Sample, hold_out
from misspa_dask._tuning.refining import refine, untuned_refinement
from misspa_dask._tuning.result import Pending, Tuning
from misspa_dask._tuning.scoring import LEAST_GAIN, WORTH_RUNNING, Scorer
from misspa_dask._tuning.shaping import Cells, fit_shapes, rows_of, validation
from misspa_dask._tuning.trials import Branch, FinishedTrials, Paused, Trials
from misspa_dask._tuning.walking import climb, starts, while_it_can_win

_FEWEST_CELLS = 20
_CELLS_TO_SEARCH, _CELLS_TO_SCORE = 6000, 2000
_RELIABLE_CELLS = 8000
_SMALL_TABLE, _AMPLE_ROWS_A_COLUMN = 6000, 32
"""With 32 rows a column, no penalty can save more than 1.6% of the error, which so few cells cannot show."""
_AMPLE_RIDGE = 1e-5
"""Small enough to leave a sum of other features all but exact."""
_BEYOND_CHANCE = 4.0
"""How many typical squared errors a model must save in such a table: twice a standard error."""
_SECONDS_WORTH_TASKS = 0.2
_REFIT = Schedule(max_iter=20, tol=1e-2)


@dataclass(frozen=True)
class Search:
    method: Method
    wide: bool
    kept_cells: int
    """The most held-out cells that the result keeps, for the report."""
    start: dict[str, Settings] | None = None
    """Other windows' settings, in place of the start of each grid."""
    walks: bool = True
    """Whether to look for better settings than those it starts from."""
    plenty: float = 0.0
    """The share of the gaps whose features have so many more rows than the sample that no penalty helps."""
    gives_start: bool = False
    """Whether the driver has room for each window's T, from which its fit can then start."""
    most_trees: int = 0
    """The most features that may get trees."""
    forks_after: float = np.inf
    """If the first model takes so many seconds, it pauses, so that the others can be tried side by side."""
    branch: str | None = None
    """Where the later models are tried side by side: the name of the one that this search tries."""
    censored: bool = False
    ample: bool = False
    """Whether the table is small, and each pair of columns shares so many rows that no penalty is tried."""
    dear: bool = False
    """Whether the gaps make the dense model so costly that the factor model goes first."""

    @property
    def _models(self) -> list[Model]:
        plenty = 1.0 if self.ample else self.plenty
        return [one for one in self._all_models if plenty < one.needless_from]

    @property
    def _all_models(self) -> list[Model]:
        return models_of(self.method, self.wide, self.censored, self.dear)

    def spread(self, done: FinishedTrials) -> list["Search"]:
        """What to run next where threads are idle. On wide data each model builds on the one before."""
        first, *later = (model.name for model in self._models)
        untried = [name for name in later if name not in done.trials and name not in done.probes]
        if self.wide or not self.walks or len(untried) < 2:
            return [self]
        if first not in done.adopted:
            return [replace(self, forks_after=_SECONDS_WORTH_TASKS)]
        # The last takes longest.
        return [replace(self, branch=name) for name in reversed(untried)]

    def _hold_out(self, sample: Sample) -> HeldOut | None:
        return hold_out(sample, self.method, self.wide, _CELLS_TO_SEARCH if self.walks else _CELLS_TO_SCORE)

    def untuned(self, rows: int) -> Tuning:
        """For a sample with too few cells to hide: the first model, where its search would start."""
        model = models_of(self.method, self.wide, self.censored)[0]
        settings = starts(self._grid(model, {}))
        choice = Choice(self.wide, {model.name: settings}, {model.name: 1.0})
        return Tuning(
            choice,
            Calibration(),
            Validation.joined([]),
            rows,
            refinement=untuned_refinement(not self.wide),
        )

    def run(self, sample: Sample, done: FinishedTrials, seconds: float) -> Tuning | FinishedTrials | Branch:
        """Go on from `done`, and pause at the first trial that would start after so many seconds.

        The result is the same wherever it pauses, and whether or not it branches.
        """
        # The state of a fit that takes one pattern at a time is too large to hand on, and scoring is short.
        deadline = np.inf if self.method.literal or not self.walks else time.monotonic() + seconds
        held = self._hold_out(sample)
        if held is None or held.truth.size < _FEWEST_CELLS:
            return self.untuned(len(sample.z))
        for fold in held.folds:
            fold.fitter.one_trial = not self.walks
        # One model at most follows the first in such a table, so there is nothing to try side by side.
        search = (
            replace(self, ample=True, branch=None, forks_after=np.inf) if self._is_ample(sample) else self
        )
        if self._is_dear(sample):
            # Cycles are tried in ascending order, so another window's number is no place to start.
            search = replace(search, dear=True, start=None if self.walks else self.start)
        trials = Trials(held, done, deadline, search.dear)
        try:
            return search._search(trials, held, sample)
        except Paused:
            return trials.finished() if search.branch is None else trials.branch(search.branch)

    def _is_ample(self, sample: Sample) -> bool:
        if not self.method.blends or sample.z.size > _SMALL_TABLE or sample.censoring is not None:
            return False
        seen = (~np.isnan(sample.z)).astype(np.float32)
        return bool((seen.T @ seen).min() >= _AMPLE_ROWS_A_COLUMN * seen.shape[1])

    def _is_dear(self, sample: Sample) -> bool:
        """A censored window needs all its cycles, for what held-out cells cannot show."""
        if not self.method.blends or sample.censoring is not None:
            return False
        if self.start is not None and not self.walks:
            return CYCLES in self.start[DenseModel.name]
        return is_dear(sample.z, self.wide)

    def _grid(self, model: Model, chosen: dict[str, Settings]) -> dict[str, Axis]:
        axes = model.grid(self.method, chosen)
        start = (self.start or {}).get(model.name, {})
        axes = {name: axis._replace(start=start.get(name, axis.start)) for name, axis in axes.items()}
        return (
            axes | {"ridge": Axis((_AMPLE_RIDGE,), _AMPLE_RIDGE)} if self.ample and "ridge" in axes else axes
        )

    def _best_settings(self, model: Model, axes: dict[str, Axis], trials: Trials) -> Settings:
        def loss(settings: Settings) -> float:
            return trials.run(model, settings).loss

        if not self.walks:
            return starts(axes)
        if not self.method.is_tuned:
            return min(({name: value} for name in axes for value in axes[name].values), key=loss)
        return while_it_can_win(model, axes, trials) if self.dear else climb(axes, loss)

    def _search(self, trials: Trials, held: HeldOut, sample: Sample) -> Tuning:
        scorer, models = trials.scorer, self._all_models
        settings: dict[str, Settings] = {}
        predictions: dict[str, Prediction] = {}
        values: dict[str, np.ndarray] = {}
        guide, started = {models[0].name: 1.0}, time.monotonic()
        probes = self.ample or self.dear or held.truth.size >= _RELIABLE_CELLS
        least_gain = (
            _BEYOND_CHANCE / held.evidence if self.ample else WORTH_RUNNING if self.dear else LEAST_GAIN
        )
        for model in models:
            name, axes = model.name, self._grid(model, settings)
            settings[name] = starts(axes)
            if model not in self._models or (model is not models[0] and self.branch not in (None, name)):
                continue
            if probes and trials.is_useless(model, settings[name], values, least_gain):
                continue
            settings[name] = self._best_settings(model, axes, trials)
            predictions[name] = trials.run(model, settings[name]).prediction
            values[name] = scorer.scaled(predictions[name]).values
            if guides := self.wide and model.guides_wide and model is not models[0]:
                guide = scorer.blend(values)[0]
                guides = guide[name] > 0 or not self.dear
            if self.method.is_tuned and (guides or model is models[0]):
                trials.adopt(model, settings[name], guide)
            if model is models[0] and time.monotonic() - started >= self.forks_after:
                raise Paused
        if self.branch is not None:
            raise Paused

        weights = scorer.pruned_blend(values) if self.method.blends else {models[0].name: 1.0}
        blended = combine(
            predictions, weights, held.truth.size, None if self.wide else sample.censored[held.feature]
        )
        # A wide fold looks for the near copies of only some features.
        final, twins = scorer.scaled(blended), self.method.is_tuned and self.wide
        if self.method.is_tuned and (corrected := trials.with_twins(blended)) is not None:
            corrected = scorer.scaled(corrected)
            if twins := scorer.loss(corrected.values) <= scorer.loss(final.values):
                final = corrected
        needed = _needed(models, weights, guide)
        if not guide.keys() <= needed:
            guide = {models[0].name: 1.0}
        run = {name: settings[name] for name in settings if name in needed}
        choice = Choice(self.wide, run, weights, guide, twins, held.in_blocks)

        history = held.folds[0].fitter.history
        tuning = replace(
            self.untuned(len(sample.z)),
            choice=choice,
            trials={name: trials.errors(name) for name in predictions},
            history=history,
            settings=settings,
            start=_start(held.folds[0])
            if self.gives_start and self.method.blends and not self.dear
            else None,
        )
        final = Prediction(final.values + held.shift, final.variances)
        # Trees learn from observed cells alone, and would put back the bias of a detection limit.
        targets = np.unique(sample.expansion.feature_of[sample.own[~sample.censored[sample.own]]])
        grows = self.method.blends and self.most_trees and targets.size and suits_trees(*sample.z.shape)
        if self.wide or not (grows or sample.expansion.categories):
            return self._judged(tuning, sample, held, final, [None] * len(held.folds), ())
        trials.adopt(models[0], settings[models[0].name], guide)
        pending = Pending(
            (), [_moments(fold) for fold in held.folds], np.stack(final), len(sample.z), self.walks
        )
        if sample.censoring is not None:
            pending = _uncensored(pending, sample, sample.censoring, held, choice)
        gaussians = pending.gaussians()
        if grows and gaussians[0] is not None:
            training = Training(sample.z, sample.rows, sample.expansion, gaussians[0], pending.rows, 0)
            if features := training.promising(targets, self.most_trees):
                tuning = self._judged(tuning, sample, held, final, gaussians, (), last=False)
                return replace(tuning, pending=replace(pending, features=tuple(features)))
        return self._judged(tuning, sample, held, final, gaussians, ())

    def with_trees(self, tuning: Tuning, sample: Sample, trees: tuple[FeatureTrees, ...]) -> Tuning:
        """Judge the same held-out cells again, now that the pending features' trees are grown."""
        pending = tuning.pending
        assert pending is not None
        held = replace(self, walks=pending.walks)._hold_out(sample)
        assert held is not None
        return self._judged(tuning, sample, held, Prediction(*pending.blended), pending.gaussians(), trees)

    def _judged(
        self,
        tuning: Tuning,
        sample: Sample,
        held: HeldOut,
        blended: Prediction,
        gaussians: list[Gaussian | None],
        trees: tuple[FeatureTrees, ...],
        last: bool = True,
    ) -> Tuning:
        """The errors and the calibration are those of the numbers. Levels have scores of their own.

        Shapes are learnt only at the `last` judgement.
        """
        refinement, final, levels = refine(sample, held, blended, gaussians, trees, self.method.seed)
        tuning = replace(tuning, refinement=refinement, levels=levels, pending=None)
        numbers = sample.expansion.by_column(sample.expansion.is_number)[held.feature]
        if numbers.sum() < _FEWEST_CELLS:
            return tuning
        shaped = last and self.method.blends
        rows = rows_of(held, sample.z, numbers) if shaped and not self.wide else None
        held, values, variances = held.of_cells(numbers), final.values[numbers], final.variances[numbers]
        factors = None
        if self.method.blends and not self.wide:
            factors = VarianceFactors.fit(
                values - held.truth, variances, held.feature, sample.z.shape[1], held.evidence
            )
        variances = variances if factors is None else variances * factors.factors[held.feature]
        scorer, calibration = Scorer(held), Calibration.fit(values - held.truth, variances, held.importance)
        kept = thinned(held.importance, self.kept_cells)
        cells = Cells(
            held.truth, values, calibration.standard_error(variances), held.importance, held.feature
        )
        shapes = fit_shapes(cells, sample.z, sample.censored, self.method.seed, rows) if shaped else None
        return replace(
            tuning,
            factors=factors,
            calibration=calibration,
            shapes=shapes,
            validation=validation(cells, kept, shapes, rows),
            cells=values.size,
            error=scorer.error(values - held.shift),
            mean_fill_error=scorer.error(np.zeros(values.size)),
        )


def _start(fold: Fold) -> Blend:
    dense = fold.fitter.first
    start = Dense(*fold.in_sample_units(dense.mean, dense.covariance), dense.ridge)
    return Blend({DenseModel.name: start}, {}, {}, fold.fitter.history)


def _moments(fold: Fold) -> tuple[np.ndarray, np.ndarray]:
    gaussian = fold.fitter.first.gaussian
    return fold.in_sample_units(gaussian.mean, gaussian.covariance)


def _uncensored(
    pending: Pending, sample: Sample, censoring: Censoring, held: HeldOut, choice: Choice
) -> Pending:
    """Trials take gaps as random. Each fold's Gaussian model is fitted again, as the window's will be."""
    detection = replace(censoring.detect(Resident(sample.z), choice), known=censoring.known).for_any_rows()
    # The dense model's ridge, or the lasso's penalty, which stands in for one.
    (ridge,) = next(iter(choice.settings.values())).values()
    schedule = replace(_REFIT, detection=detection)
    moments, lift = [], ridge * np.eye(sample.z.shape[1])
    for fold, (mean, covariance) in zip(held.folds, pending.moments, strict=True):
        rows = Resident(sample.with_gaps(slice(None), np.isnan(fold.fitter.z)))
        mean, covariance = misspa(rows, ridge, schedule, Moments.of(mean, covariance, len(rows.z)))[
            0
        ].parameters(False)
        moments.append((mean, covariance + lift))
    return replace(pending, moments=moments, detection=detection)


def _needed(models: list[Model], weights: dict[str, float], guide: dict[str, float]) -> set[str]:
    """The models with a weight, and those that they build on."""
    needed = {models[0].name, *weights}
    for model in reversed(models):
        if model.name in needed:
            needed.update(model.needs, (name for name in guide if model.guided and guide[name] > 0))
    return needed


def thinned(importance: np.ndarray, most: int) -> np.ndarray:
    """At most so many cells, each as likely to be among them as it is important."""
    steps = np.floor(np.cumsum(importance) * min(most / importance.size, 1.0) + 0.5)
    return np.flatnonzero(np.diff(steps, prepend=0) > 0)
