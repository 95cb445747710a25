"""A whole fit: the survey, the windows, their tuning on a sample, and then each window's model."""

import logging
import uuid
from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._detection.limits import KnownLimits, Limits
from misspa_dask._errors import MisspaError
from misspa_dask._execution.atoms import with_written_atoms
from misspa_dask._execution.fencing import with_fences
from misspa_dask._execution.fit import Fit, Part, Recipe, map_parts
from misspa_dask._execution.graph import arithmetic
from misspa_dask._execution.guessing import Guesser
from misspa_dask._execution.inputs import choose_inputs, stretches
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.reader import numbers, open_reader
from misspa_dask._execution.relating import on_carried, related
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.scratch import InScratch, ScratchFolder
from misspa_dask._execution.source import Matrix
from misspa_dask._execution.streaming import StreamedRows
from misspa_dask._execution.surveying import survey as take_survey
from misspa_dask._execution.tuning import Tuner, for_the_matrix, kept_cells
from misspa_dask._execution.windows import Windows, cut
from misspa_dask._kernels.caching import announce_for_workers
from misspa_dask._kinds.bounds import within_natural_range
from misspa_dask._kinds.catalogue import claimed, kinds_of
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls, Features
from misspa_dask._models.blend import Blend
from misspa_dask._models.catalogue import lead_model
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.method import Method
from misspa_dask._models.window import fit_window
from misspa_dask._statistics.survey import Survey
from misspa_dask._statistics.visits import Visits
from misspa_dask._tuning.held_out_calls import fit_and_score
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.search import Search
from misspa_dask._warning import warn

logger = logging.getLogger("misspa_dask")


def _check_identifiable(method: Method, rows: int, features: int) -> None:
    if method.is_unpenalised and features >= rows + method.centred and features > 1:
        raise MisspaError(
            f"Unpenalised MissPA needs more samples than features, and has {rows:,} samples for {features:,} "
            "features. Use AutoImputer (method='auto'), MissPALasso (method='lasso') or MissPA with a "
            "ridge above 0. If the samples lie in columns, say so with sample_dim (--samples-in columns)."
        )


def _check_finite(survey: Survey) -> None:
    if (overflowed := np.flatnonzero((survey.count > 0) & ~np.isfinite(survey.sd))).size:
        raise MisspaError(
            f"The values of column {overflowed[0]} (counted from 0) are too large for their squares "
            "to be held. If such a number marks a gap, say so with missing_values (--missing-value)."
        )


class Job:
    def __init__(
        self, values: Matrix, runtime: Runtime, limits: Limits | None = None, visits: Visits | None = None
    ) -> None:
        self.values, self.visits = values, visits
        self.reader, self.runtime, self.limits = open_reader(values), runtime, limits or Limits()
        self.in_memory = isinstance(values, np.ndarray)

    def plan(self, method: Method, windows: Windows, wide: bool, description: Description) -> Plan:
        reader, censored = self.reader, bool(description.censored.any())
        matrix = reader.shape, reader.dtype, reader.chunks
        return make_plan(*matrix, method, windows, wide, self.runtime.resources, censored=censored)

    def survey(self, step: str, plan: Plan, description: Description, controls: Controls) -> Survey:
        work = partial(take_survey, self.reader, plan, description, controls, self.runtime.progress)
        return self.runtime.checkpoint.remember(step, work)

    def prepare(
        self,
        method: Method,
        stated: Description,
        controls: Controls,
        panels: np.ndarray | None,
        tuned: bool = True,
        fenced: bool = True,
    ) -> Fit:
        """Everything but the windows' models. The steps of an earlier format were never `fenced`."""
        (n, p), checkpoint, sweeps = self.reader.shape, self.runtime.checkpoint, lead_model(method).sweeps
        windows, wide = cut(n, p, method, panels, stated.categories)
        try:
            plan = self.plan(method, windows, wide, stated)
        except MisspaError:
            # More memory would not help a model that the data cannot determine.
            _check_identifiable(method, n, windows.widest)
            raise
        logger.info("%s", plan.describe())
        if not plan.resources.in_process:
            announce_for_workers()
        first, survey, features = self._features(plan, stated, controls)
        if fenced and method.blends and not wide:
            features = with_fences(self.reader, plan, features, survey)
        plan = self.plan(method, windows, wide, features.description)
        widest = max(features[numbers(columns)].expansion.feature_of.size for columns in windows.read)
        _check_identifiable(method, n - survey.empty_samples.count, widest)
        untuned = Search(method, wide, 0).untuned(n)
        fit = Fit(method, controls, first, survey, features, windows, [untuned], plan.as_dict(), [], [], "")
        if not sweeps and any(stretches(windows, wide)):
            choose = partial(choose_inputs, self.reader, plan, fit, self.runtime.progress)
            windows = checkpoint.remember("windows", choose)
            plan = self.plan(method, windows, wide, features.description)
        fit = replace(fit, windows=windows, tunings=[untuned] * len(windows), plan=plan.as_dict())
        if tuned and not sweeps:
            fit = replace(fit, tunings=Tuner(self.reader, plan, fit, self.runtime).tunings())
            return with_written_atoms(self.reader, plan, self._related(fit, plan, None, "subjects"))
        return fit

    def _related(self, fit: Fit, plan: Plan, bootstrap: tuple[int, ...] | None, name: str) -> Fit:
        if self.visits is None:
            return fit
        return replace(
            fit, tunings=related(self.reader, plan, fit, self.runtime, self.visits, bootstrap, name)
        )

    def _features(
        self, plan: Plan, stated: Description, controls: Controls
    ) -> tuple[Survey, Survey, Features]:
        """The surveys on the stated scales and on the final ones, and the features as the models see them."""
        method, first = plan.method, self.survey("survey", plan, stated, controls)
        _check_finite(first)
        description = stated.with_limits(KnownLimits.of(self.limits, first, stated.ends(first)))
        if method.literal and (description.limits is not None or method.mechanism != "random"):
            raise MisspaError(
                "schedule='patterns' is the paper's algorithm, which takes gaps as random. "
                "Leave it out, or else the mechanism and the limits."
            )
        guess = partial(Guesser(self.reader, plan, first), description)
        description, survey = self.runtime.checkpoint.remember("description", guess), first
        if description.guessed("scale").any():
            survey = self.survey("survey-on-scale", plan, description, controls)
        description = claimed(description, survey, controls)
        features = Features.of(description, survey, controls, method.centred)
        for kind, mine in kinds_of(description):
            features = kind.encode(features, mine, survey)
        return first, survey, within_natural_range(features, first) if method.blends else features

    def fit_windows(
        self, fit: Fit, once: bool, bootstrap: tuple[int, ...] | None = None, name: str = "panel"
    ) -> Fit:
        """Fit each window as its tuning chose, starting from its present model where the driver has one.

        With `once`, a lazy matrix's large models are left to the tasks that fill it. `name` leads the
        checkpoint's steps.
        """
        plan, recipes = self.plan(fit.method, fit.windows, fit.wide, fit.description), []
        if bootstrap is not None and self.visits is not None:
            fit = self._related(fit, plan, bootstrap, f"{name}-subjects")
            bootstrap = self.visits.resampling(bootstrap, self.visits.rows)
        sweeps, limited = lead_model(fit.method).sweeps, fit.with_limits(self.limits)
        for index, tuning in enumerate(fit.tunings):
            window, earlier = limited.window(index), fit.parts[index] if fit.parts else None
            start = earlier if isinstance(earlier, Blend) else tuning.start
            data = window.features.offsets, window.targets
            censoring = Censoring.of(window.features, tuning.blend_calibration)
            work = partial(
                fit_window, *data, fit.method, tuning.choice, bootstrap, start, censoring=censoring
            )
            if fit.wide and self.visits and tuning.subjects and tuning.subjects.constant.any():
                work = partial(on_carried, self.visits, window, tuning.subjects, work)
            if sweeps:
                window = replace(window, single=True)  # Dosages are exact in it.
                work = partial(
                    fit_and_score, window.targets, fit.method, tuning, kept_cells(len(fit.windows))
                )
            recipes.append(Recipe(self.reader, window, work))
        tunings = [replace(tuning, start=None) for tuning in fit.tunings]
        fit = replace(fit, tunings=tunings, parts=list(recipes), token=uuid.uuid4().hex)
        lazy = plan.on_demand and not self.in_memory
        if lazy and once:
            return fit
        large = plan.models_are_large and not self.in_memory
        folder = ScratchFolder.shared(self.runtime.scratch) if large else None
        if lazy and large and not folder:
            warn(
                "The models are too large for this process, and the workers share no folder with it. So each "
                "output fits them again, from an input that must not change. Set Dask's temporary-directory "
                "to shared storage, or save the model and load it."
            )
            return fit
        fit = replace(fit, parts=self._models(fit, recipes, plan, folder, name))
        if not sweeps:
            return fit
        scores = zip(map_parts(fit, _own_score), tunings, recipes, strict=True)
        return replace(fit, tunings=[for_the_matrix(own or none, one.window) for own, none, one in scores])

    def _models(
        self, fit: Fit, recipes: list[Recipe], plan: Plan, folder: ScratchFolder | None, name: str
    ) -> list[Part]:
        checkpoint, count = self.runtime.checkpoint, len(recipes)
        parts: dict[int, Part] = {}
        for index in range(count):
            if (model := checkpoint.recall(f"{name}-{index}")) is not None:
                parts[index] = _kept(folder, index, model)
        waiting = [index for index in range(count) if index not in parts]
        at_once = 4 * plan.threads * plan.resources.workers if plan.resident else 1
        for begin in range(0, len(waiting), at_once):
            some = waiting[begin : begin + at_once]
            if plan.resident:
                done = len(parts)
                found = map_parts(
                    fit,
                    partial(_kept, folder),
                    some,
                    lambda phase, now, _: self.runtime.progress(phase, done + now, count),  # noqa: B023
                )
            else:
                recipe, title = recipes[some[0]], f"window {some[0] + 1} of {count}, " * (count > 1)
                rows = StreamedRows(
                    self.reader, plan, recipe.window, self.runtime, f"{name}-{some[0]}", title
                )
                with arithmetic():
                    found = [recipe.work(rows)]
            for index, part in zip(some, found, strict=True):
                # A worker's copy of the folder would not keep it from being removed.
                parts[index] = part if folder is None else InScratch(folder, index)
                checkpoint.keep(f"{name}-{index}", part if folder is None else part.load())
        return [parts[index] for index in range(count)]


def _own_score(_: int, model: Blend) -> Tuning | None:
    return getattr(model.first, "score", None)


def _kept(folder: ScratchFolder | None, index: int, model: Blend) -> Part:
    if folder is None:
        return model
    folder.write(index, model)
    return InScratch(folder, index)
