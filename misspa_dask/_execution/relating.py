"""Fitting what each window learns of its subjects, in a task on a bounded sample of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._em.rows import Resident, sample_size
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.pipeline import Pipeline, Seed
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.streaming import Window
from misspa_dask._execution.tuning import for_the_matrix, kept_cells
from misspa_dask._execution.visiting import sampled
from misspa_dask._kinds.censored import Tilt
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.law import Law, infer
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.blend import Blend
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.method import Method
from misspa_dask._models.refinement import Refined
from misspa_dask._models.window import fit_window
from misspa_dask._statistics.visits import Visits
from misspa_dask._subjects.constants import Constants, find_constants
from misspa_dask._subjects.evidence import Evidence
from misspa_dask._subjects.stage import Subjects, with_stand_ins
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.subjects import with_subjects

_TASKS_A_THREAD = 4


class _Sample:
    """A window's sample, with its constants carried, and the stages that see one row at a time."""

    def __init__(self, method: Method, window: Window, tuning: Tuning, tile: Tile) -> None:
        features, self.visits = window.features, tile.visits[0]
        values = np.where(features.description.gaps(tile.values), np.nan, tile.values)
        if (found := tuning.subjects) is None:
            found = Subjects(find_constants(values, self.visits) & features.fillable)
        self.subjects, self._method, self._window, self._tile = found, method, window, tile
        alone = replace(tuning, subjects=None, calibration=tuning.blend_calibration)
        self._pipeline = Pipeline(features, Controls(), window.own, alone, False)
        self.z = features.standardised(Constants(found.constant, features.description).carried(tile, None)[0])

    def _stages(self, z: np.ndarray, censoring: Censoring | None) -> tuple[Law, Tilt | None]:
        window, tuning = self._window, self._pipeline.tuning
        data, choice = (window.features.offsets, window.targets), replace(tuning.choice, patterns=None)
        model: Blend = fit_window(*data, self._method, choice, None, tuning.start, Resident(z), censoring)
        stages = self._pipeline.stages(model, self._tile.columns)
        tilt = next((stage for stage in stages if isinstance(stage, Tilt)), None)
        stages = [
            replace(stage, unseen=self._method.seed) if isinstance(stage, Refined) else stage
            for stage in stages
            if stage is not tilt
        ]
        return infer(stages, z, self._tile.rows), tilt

    def own_rows(self, z: np.ndarray) -> Law:
        """Hidden cells are missing at random, so nothing is taken as censored."""
        return self._stages(z, None)[0]

    def known(self) -> np.ndarray:
        features = self._window.features
        if (censoring := Censoring.of(features, self._pipeline.tuning.calibration)) is None:
            return self.z
        law, tilt = self._stages(self.z, censoring)
        return self.z if tilt is None else with_stand_ins(law, tilt, features)


def _learn(method: Method, kept: int, window: Window, tuning: Tuning, tile: Tile) -> Tuning:
    sample = _Sample(method, window, tuning, tile)
    if not window.targets.size:
        return replace(tuning, subjects=sample.subjects)
    data = (sample.z, sample.known(), sample.visits), window.features, window.targets
    found = with_subjects(tuning, sample.subjects, *data, sample.own_rows, method.seed, kept)
    return found if found.validation is tuning.validation else for_the_matrix(found, window)


def _resample(method: Method, bootstrap: Seed, window: Window, tuning: Tuning, tile: Tile) -> Tuning:
    sample = _Sample(method, window, tuning, tile)
    constant = sample.subjects.constant[window.features.places]
    evidence = Evidence.fit(sample.known(), sample.visits, constant, False, bootstrap)
    return replace(tuning, subjects=replace(sample.subjects, evidence=evidence))


def related(
    reader: Reader, plan: Plan, fit: Fit, runtime: Runtime, visits: Visits, bootstrap: Seed | None, name: str
) -> list[Tuning]:
    """The tunings with their `subjects`. A `bootstrap` fits only their evidence again, on tall data."""
    work: Callable[[Window, Tuning, Tile], Tuning] = partial(_learn, fit.method, kept_cells(len(fit.windows)))
    tunings, waiting = list(fit.tunings), []
    if bootstrap is not None:
        work = partial(_resample, fit.method, bootstrap)
    for index, tuning in enumerate(tunings):
        if bootstrap is None or (tuning.subjects and tuning.subjects.evidence and not fit.wide):
            tunings[index] = runtime.checkpoint.recall(f"{name}-{index}") or tuning
            waiting += [index] * (tunings[index] is tuning)
    at_once = _TASKS_A_THREAD * plan.threads * plan.resources.workers
    for begin in range(0, len(waiting), at_once):
        runtime.progress("subjects", begin, len(waiting))
        graph, some, tasks = Graph(), waiting[begin : begin + at_once], []
        for index in some:
            window = fit.window(index)
            sample = visits if fit.wide else visits.sample(sample_size(window.modelled.size))
            tile = sampled(graph, graph.key("sample", index), reader, plan, window.columns, sample)
            tasks.append(graph.add(graph.key("subjects", index), partial(work, window, tunings[index]), tile))
        for index, found in zip(some, graph.compute(tasks, plan.threads, tasks), strict=True):
            runtime.checkpoint.keep(f"{name}-{index}", found)
            tunings[index] = found
        runtime.progress("subjects", begin + len(some), len(waiting))
    return tunings
