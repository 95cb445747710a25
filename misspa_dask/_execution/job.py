"""A whole fit: survey, tuning on a sample, then each panel."""

import logging
import uuid
from dataclasses import replace
from functools import partial

import numpy as np

from misspa_dask._em.rows import Resident
from misspa_dask._errors import MisspaError
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.fit import Fit, Recipe, map_parts
from misspa_dask._execution.panels import Panels, cut
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.progress import advance
from misspa_dask._execution.reader import numbers, open_reader
from misspa_dask._execution.resources import current
from misspa_dask._execution.source import Matrix
from misspa_dask._execution.streaming import StreamedRows
from misspa_dask._execution.surveying import survey as take_survey
from misspa_dask._execution.threads import serial_blas
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Method
from misspa_dask._models.panel import fit_panel, for_all_rows
from misspa_dask._models.tall import sample_size
from misspa_dask._observation.features import Controls, Features
from misspa_dask._tuning.search import Pilot, tune, untuned
from misspa_dask._tuning.trials import Progress

logger = logging.getLogger("misspa_dask")

_TUNING_SECONDS = 30.0


def _tune(
    offsets: np.ndarray, method: Method, wide: bool, done: Progress, seconds: float, sample: Resident
) -> Pilot | Progress:
    return tune(sample.z, offsets, method, wide, done, seconds)


def _pilot(rows: StreamedRows, method: Method, wide: bool, size: int) -> Pilot:
    """In parts, so that a lost worker or driver loses only the last."""
    found: Pilot | Progress = Progress()
    part = 0
    while isinstance(found, Progress):
        part += 1
        work = partial(_tune, rows.panel.features.offsets, method, wide, found, _TUNING_SECONDS)
        found = rows.on_sample(f"pilot/part-{part}", work, size)
    return found


def _check_identifiable(method: Method, rows: int, features: int) -> None:
    if method.kind == "misspa" and method.ridge == 0 and features >= rows + method.centred and features > 1:
        raise MisspaError(
            f"Unpenalised MissPA needs more samples than features, and has {rows:,} samples for {features:,} "
            "features. Use AutoImputer (method='auto'), MissPALasso (method='lasso') or MissPA with a "
            "ridge above 0. If the samples lie in columns, say so with sample_dim (--samples-in columns)."
        )


class Job:
    def __init__(self, values: Matrix, journal: Checkpoint | None = None) -> None:
        self.reader, self.journal = open_reader(values), journal or Checkpoint()
        self.in_memory = isinstance(values, np.ndarray)

    def plan(self, method: Method, panels: Panels, wide: bool) -> Plan:
        return make_plan(
            self.reader.shape, self.reader.dtype, self.reader.chunks, method, panels, wide, current()
        )

    def prepare(
        self,
        method: Method,
        controls: Controls,
        bounds: tuple[np.ndarray, np.ndarray],
        labels: np.ndarray | None,
        tuned: bool = True,
    ) -> Fit:
        """Everything but the panels' models."""
        n, p = self.reader.shape
        panels, wide = cut(n, p, method, labels)
        try:
            plan = self.plan(method, panels, wide)
        except MisspaError:
            # More memory would not help a model that the data cannot determine.
            _check_identifiable(method, n, max(panels.widths))
            raise
        logger.info("%s", plan.describe())
        survey = self.journal.remember("survey", lambda: take_survey(self.reader, plan, controls))
        if (overflowed := np.flatnonzero((survey.count > 0) & ~np.isfinite(survey.sd))).size:
            raise MisspaError(
                f"The values of column {overflowed[0]} (counted from 0) are too large for their squares "
                "to be held. If such a number marks a gap, say so with missing_values (--missing-value)."
            )
        features = Features.of(survey, controls, method.centred, *bounds)
        if method.kind == "auto" and controls.scale is None:
            features = features.within_natural_limits(survey)
        sizes = [int(features.modelled[numbers(columns)].sum()) for columns in plan.panels.columns]
        _check_identifiable(method, n - survey.empty_samples.count, max(sizes))
        pilot = untuned(method, plan.wide, n)
        fit = Fit(
            method, controls, survey, features, plan.panels, pilot, pilot.choice, plan.as_dict(), [], [], ""
        )
        if tuned:
            panel = fit.panel(int(np.argmax(sizes)))
            rows = StreamedRows(self.reader, plan, panel, self.journal, "tuning", "")
            advance("tuning", 0, 1)
            size = n if plan.wide else sample_size(max(sizes))
            pilot = self.journal.remember("tuning/pilot", partial(_pilot, rows, method, plan.wide, size))
            advance("tuning", 1, 1)
            features_at = numbers(panel.columns)[panel.features.modelled][pilot.validation.feature]
            pilot = replace(pilot, validation=replace(pilot.validation, feature=features_at))
        return replace(fit, pilot=pilot, choice=for_all_rows(pilot.choice, method, pilot.rows, n))

    def fit_panels(self, fit: Fit, bootstrap: tuple[int, ...] | None = None, name: str = "panel") -> Fit:
        """Fit each panel with `fit.choice`, starting from its present model where the driver has one."""
        plan = self.plan(fit.method, fit.panels, fit.choice.wide)
        count = len(fit.panels.widths)
        works, parts = [], []
        for index in range(count):
            panel = fit.panel(index)
            earlier = fit.parts[index] if fit.parts else None
            start = earlier if isinstance(earlier, Blend) else None
            works.append(partial(fit_panel, panel.features.offsets, fit.method, fit.choice, bootstrap, start))
            parts.append(Recipe(self.reader, panel, works[-1]))
        fit = replace(fit, parts=list(parts), token=uuid.uuid4().hex)
        if plan.on_demand and not self.in_memory:
            return fit
        models = [self.journal.recall(f"{name}-{index}") for index in range(count)]
        waiting = [index for index, model in enumerate(models) if model is None]
        at_once = 2 * plan.threads * plan.resources.workers if plan.resident else 1
        for begin in range(0, len(waiting), at_once):
            some = waiting[begin : begin + at_once]
            if plan.resident:
                found = map_parts(fit, _model, some)
            else:
                title = f"panel {some[0] + 1} of {count}, " if count > 1 else ""
                with serial_blas():
                    rows = StreamedRows(
                        self.reader, plan, parts[some[0]].panel, self.journal, f"{name}-{some[0]}", title
                    )
                    found = [works[some[0]](rows)]
            for index, model in zip(some, found, strict=True):
                self.journal.keep(f"{name}-{index}", model)
                models[index] = model
        return replace(fit, parts=models)  # type: ignore[arg-type]


def _model(index: int, model: Blend) -> Blend:
    return model
