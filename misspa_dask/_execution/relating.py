"""Fitting what each window learns of its subjects, in a task on a bounded sample of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from misspa_dask._em.rows import Resident, Rows, sample_size, sample_spans
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph, inline
from misspa_dask._execution.pipeline import Pipeline, Seed
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader, numbers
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
from misspa_dask._subjects.constants import Constants, ends, find_constants
from misspa_dask._subjects.evidence import Evidence
from misspa_dask._subjects.stage import Subjects, with_stand_ins
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.subjects import with_subjects

_TASKS_A_THREAD = 4


@dataclass(frozen=True)
class _Sample:
    """A window's sample of subjects, and the stages that see one row at a time.

    Those are fitted again to the rows that they were tuned on. A model that keeps these rows would otherwise
    find each row's own subject among them, as it cannot for most rows of a large matrix.
    """

    method: Method
    window: Window
    tuning: Tuning
    visits: Visits
    tuned_on: np.ndarray
    read: Tile
    """The rows of both."""

    @cached_property
    def _tile(self) -> Tile:
        return self.read.of_rows(np.searchsorted(self.read.rows, self.visits.rows))._replace(
            visits=(self.visits,)
        )

    @cached_property
    def subjects(self) -> Subjects:
        if self.tuning.subjects is not None:
            return self.tuning.subjects
        features, values = self.window.features, self._tile.values
        values = np.where(features.description.gaps(values), np.nan, values)
        return Subjects(find_constants(values, self.visits) & features.fillable)

    @cached_property
    def z(self) -> np.ndarray:
        constants = Constants(self.subjects.constant, self.window.features.description)
        return self.window.features.standardised(constants.carried(self._tile, None)[0])

    def _stages(self, z: np.ndarray, censoring: Censoring | None) -> tuple[Law, Tilt | None]:
        window, places = self.window, np.searchsorted(self.read.rows, self.visits.rows)
        tuning = replace(self.tuning, subjects=None, calibration=self.tuning.blend_calibration)
        rows = window.features.standardised(self.read)
        # A wide model knows its own rows by their values, so it must see the constants that were carried.
        rows[places] = z if tuning.choice.wide else np.where(np.isnan(z), np.nan, rows[places])
        data, choice = (window.features.offsets, window.targets), replace(tuning.choice, patterns=None)
        training = Resident(rows[np.searchsorted(self.read.rows, self.tuned_on)])
        model = fit_window(*data, self.method, choice, None, tuning.start, training, censoring)
        stages = Pipeline(window.features, Controls(), window.own, tuning, False).stages(
            model, self.read.columns
        )
        tilt = next((stage for stage in stages if isinstance(stage, Tilt)), None)
        stages = [
            replace(stage, unseen=self.method.seed) if isinstance(stage, Refined) else stage
            for stage in stages
            if stage is not tilt
        ]
        return infer(stages, z, self.visits.rows), tilt

    def own_rows(self, z: np.ndarray) -> Law:
        """Hidden cells are missing at random, so nothing is taken as censored."""
        return self._stages(z, None)[0]

    def known(self) -> np.ndarray:
        features = self.window.features
        if (censoring := Censoring.of(features, self.tuning.blend_calibration)) is None:
            return self.z
        law, tilt = self._stages(self.z, censoring)
        return self.z if tilt is None else with_stand_ins(law, tilt, features)[0]


def _learn(kept: int, sample: _Sample) -> Tuning:
    window, tuning = sample.window, sample.tuning
    if not window.targets.size:
        return replace(tuning, subjects=sample.subjects)
    data = (sample.z, sample.known(), sample.visits), window.features, window.targets
    method = sample.method
    found = with_subjects(tuning, sample.subjects, *data, sample.own_rows, method.seed, kept, method.blends)
    return found if found.validation is tuning.validation else for_the_matrix(found, window)


def _resample(bootstrap: Seed, sample: _Sample) -> Tuning:
    constant = sample.subjects.constant[sample.window.features.places]
    evidence = Evidence.fit(sample.known(), sample.visits, constant, False, bootstrap)
    return replace(sample.tuning, subjects=replace(sample.subjects, evidence=evidence))


def related(
    reader: Reader, plan: Plan, fit: Fit, runtime: Runtime, visits: Visits, bootstrap: Seed | None, name: str
) -> list[Tuning]:
    """The tunings with their `subjects`. A `bootstrap` fits only their evidence again, on tall data."""
    work: Callable[[_Sample], Tuning] = partial(_learn, kept_cells(len(fit.windows)))
    tunings, waiting = list(fit.tunings), []
    if bootstrap is not None:
        work = partial(_resample, bootstrap)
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
            size = len(visits) if fit.wide else sample_size(window.modelled.size)
            sample, tuned_on = (
                visits.sample(size),
                np.hstack([*map(numbers, sample_spans(len(visits), size))]),
            )
            rows = np.union1d(sample.rows, tuned_on)
            tile = sampled(graph, graph.key("sample", index), reader, plan, window.columns, rows)
            given = inline(partial(_Sample, fit.method, window, tunings[index], sample, tuned_on), tile)
            tasks.append(graph.add(graph.key("subjects", index), work, given))
        for index, found in zip(some, graph.compute(tasks, plan.threads, tasks), strict=True):
            runtime.checkpoint.keep(f"{name}-{index}", found)
            tunings[index] = found
        runtime.progress("subjects", begin + len(some), len(waiting))
    return tunings


def on_carried(
    visits: Visits, window: Window, subjects: Subjects, work: Callable[[Rows], Blend], rows: Rows
) -> Blend:
    """Fit a wide window to its rows with their constants carried, so that it knows them when it fills."""
    assert isinstance(rows, Resident)
    z, features = rows.z.copy(), window.features
    for feature in np.flatnonzero(subjects.constant[features.modelled]).tolist():
        span = features.expansion.span(feature)
        least, most = map(visits.spread, ends(z[visits.rows, span], visits))
        agreed = (least == most).all(axis=1)
        z[visits.rows[agreed], span] = least[agreed]
    return work(replace(rows, z=z))
