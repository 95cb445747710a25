"""A whole fit: the survey, the windows, their tuning on a sample, and then each window's model."""

import logging
import uuid
from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._detection.limits import Limits
from misspa_dask._errors import MisspaError
from misspa_dask._execution.fit import Fit, Part, Recipe, map_parts
from misspa_dask._execution.inputs import choose_inputs, stretches
from misspa_dask._execution.observing import censoring_of, limits_of, observe
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.reader import numbers, open_reader
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.scratch import InScratch, ScratchFolder
from misspa_dask._execution.source import Matrix
from misspa_dask._execution.streaming import StreamedRows
from misspa_dask._execution.surveying import survey as take_survey
from misspa_dask._execution.threads import serial_blas
from misspa_dask._execution.tuning import Tuner, of_format_1, resumed_from_format_1
from misspa_dask._execution.windows import Windows, cut
from misspa_dask._kernels.caching import announce_for_workers
from misspa_dask._kinds.bounds import within_natural_range
from misspa_dask._kinds.controls import Controls
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.observation import Observation
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Method
from misspa_dask._models.window import fit_window
from misspa_dask._statistics.survey import Survey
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
    def __init__(self, values: Matrix, runtime: Runtime, limits: Limits | None = None) -> None:
        self.reader, self.runtime, self.limits = open_reader(values), runtime, limits or Limits()
        self.in_memory = isinstance(values, np.ndarray)

    def plan(self, method: Method, windows: Windows, wide: bool) -> Plan:
        reader = self.reader
        return make_plan(
            reader.shape, reader.dtype, reader.chunks, method, windows, wide, self.runtime.resources
        )

    def survey(self, step: str, plan: Plan, controls: Controls) -> Survey:
        work = partial(take_survey, self.reader, plan, controls, self.runtime.progress)
        return self.runtime.checkpoint.remember(step, work)

    def prepare(
        self,
        method: Method,
        controls: Controls,
        bounds: tuple[np.ndarray, np.ndarray],
        panels: np.ndarray | None,
        tuned: bool = True,
    ) -> Fit:
        """Everything but the windows' models."""
        (n, p), checkpoint = self.reader.shape, self.runtime.checkpoint
        windows, wide = cut(n, p, method, panels, controls.categories)
        try:
            plan = self.plan(method, windows, wide)
        except MisspaError:
            # More memory would not help a model that the data cannot determine.
            _check_identifiable(method, n, windows.widest)
            raise
        logger.info("%s", plan.describe())
        if not plan.resources.in_process:
            announce_for_workers()
        survey = self.survey("survey", plan, controls)
        _check_finite(survey)
        observation, old_tuning = Observation(), of_format_1(checkpoint)
        if old_tuning is None:
            work = partial(observe, self.reader, plan, method, controls, survey, self.limits)
            observation, powers = checkpoint.remember("observation", work)
            if powers is not None:
                controls = replace(controls, powers=powers)
                survey = self.survey("survey-on-scale", plan, controls)
        if observation.censored:
            method = replace(method, censored=True)
            plan = self.plan(method, windows, wide)
        features = observation.with_rare(Features.of(survey, controls, method.centred, *bounds), survey)
        if method.blends:
            features = within_natural_range(features, survey, controls, observation)
        if controls.categories is not None:
            features = features.with_categories(controls.categories, survey)
        widest = max(features[numbers(columns)].expansion.feature_of.size for columns in windows.read)
        _check_identifiable(method, n - survey.empty_samples.count, widest)
        untuned = Search(method, wide, 0).untuned(n)
        fit = Fit(
            method, controls, survey, features, windows, [untuned], plan.as_dict(), [], [], "", observation
        )
        if old_tuning is not None:
            return resumed_from_format_1(fit, old_tuning)
        if not method.is_sequential and any(stretches(windows, wide)):
            choose = partial(choose_inputs, self.reader, plan, fit, self.runtime.progress)
            windows = checkpoint.remember("windows", choose)
            plan = self.plan(method, windows, wide)
        fit = replace(fit, windows=windows, tunings=[untuned] * len(windows), plan=plan.as_dict())
        return replace(fit, tunings=Tuner(self.reader, plan, fit, self.runtime).tunings()) if tuned else fit

    def fit_windows(
        self, fit: Fit, once: bool, bootstrap: tuple[int, ...] | None = None, name: str = "panel"
    ) -> Fit:
        """Fit each window as its tuning chose, starting from its present model where the driver has one.

        With `once`, a lazy matrix's large models are left to the tasks that fill it. `name` leads the
        checkpoint's steps.
        """
        plan, recipes = self.plan(fit.method, fit.windows, fit.wide), []
        known = limits_of(fit, self.limits)
        for index, tuning in enumerate(fit.tunings):
            window, earlier = fit.window(index), fit.parts[index] if fit.parts else None
            start = earlier if isinstance(earlier, Blend) else tuning.start
            data = window.features.offsets, window.targets
            censoring = censoring_of(window, fit.observation, known, tuning.calibration)
            work = partial(
                fit_window, *data, fit.method, tuning.choice, bootstrap, start, censoring=censoring
            )
            recipes.append(Recipe(self.reader, window, work))
        tunings = [replace(tuning, start=None) for tuning in fit.tunings]
        fit = replace(fit, tunings=tunings, parts=list(recipes), token=uuid.uuid4().hex)
        lazy, folder = plan.on_demand and not self.in_memory, None
        if lazy and once:
            return fit
        if lazy and plan.models_are_large and not (folder := ScratchFolder.shared(self.runtime.scratch)):
            warn(
                "The models are too large for this process, and the workers share no folder with it. So each "
                "output fits them again, from an input that must not change. Set Dask's temporary-directory "
                "to shared storage, or save the model and load it."
            )
            return fit
        return replace(fit, parts=self._models(fit, recipes, plan, folder, name))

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
                with serial_blas():
                    found = [recipe.work(rows)]
            for index, part in zip(some, found, strict=True):
                # A worker's copy of the folder would not keep it from being removed.
                parts[index] = part if folder is None else InScratch(folder, index)
                checkpoint.keep(f"{name}-{index}", part if folder is None else part.load())
        return [parts[index] for index in range(count)]


def _kept(folder: ScratchFolder | None, index: int, model: Blend) -> Part:
    if folder is None:
        return model
    folder.write(index, model)
    return InScratch(folder, index)
