"""From the flags and the opened matrices to the workers, and to a plan for each matrix."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from misspa_dask._cli import cluster
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.labels import annotation
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.resources import Resources, current
from misspa_dask._execution.source import Source

if TYPE_CHECKING:
    from misspa_dask._data.stores.regroup import Regrouping

Chunks = tuple[int, int] | None
Planner = Callable[[LabelledMatrix, Chunks, Resources], Plan]
"""Plans the work on a matrix, as if it had the given chunks."""


@dataclass(frozen=True)
class Layout:
    plan: Plan
    copy: "Regrouping | None"

    def describe(self) -> str:
        return "\n".join(part.describe() for part in (self.plan, self.copy) if part)


def for_fitting(estimator: BaseImputer, groups: str | None = None, panels: str | None = None) -> Planner:
    def plan(matrix: LabelledMatrix, chunks: Chunks, resources: Resources) -> Plan:
        (rows, columns), labels = matrix.values.shape, None
        if groups:  # the largest group sets the needs
            members = annotation("--groups", groups, matrix.sample_notes, matrix.samples, rows)
            rows = int(pd.Series(members).value_counts().max())
        if panels:
            labels = annotation("--panels", panels, matrix.feature_notes, matrix.features, columns)
        return estimator._plan_matrix((rows, columns), matrix.values.dtype, chunks, labels, resources)

    return plan


def for_applying(estimator: BaseImputer) -> Planner:
    def plan(matrix: LabelledMatrix, chunks: Chunks, resources: Resources) -> Plan:
        member = estimator._of_variable(matrix.name)
        fit, values = next(member._leaves())._fit, matrix.values
        shape = values.shape[0], fit.survey.count.size
        return make_plan(
            shape, values.dtype, chunks, fit.method, fit.panels, fit.choice.wide, resources, fitting=False
        )

    return plan


def plan_job(args: argparse.Namespace, matrices: Sequence[LabelledMatrix], planner: Planner) -> list[Layout]:
    """Plan for the workers that the flags name. For a large job that names none, for as many as can do it."""

    def lay_out(resources: Resources) -> list[Layout]:
        return [_lay_out(matrix, planner, resources) for matrix in matrices]

    if (asked := cluster.resources(args)) or args.scheduler:
        return lay_out(asked or current())
    here = current()
    # The plan of a fit within groups has the largest group's shape.
    if not any(replace(planner(m, None, here), shape=m.values.shape).is_large for m in matrices):
        return lay_out(here)
    resources = cluster.local_resources()
    while resources.workers > 1:
        try:
            return lay_out(resources)
        except MisspaError:
            resources = cluster.local_resources(resources.workers // 2)
    return lay_out(resources)


def _lay_out(matrix: LabelledMatrix, planner: Planner, resources: Resources) -> Layout:
    values, ideal = matrix.values, planner(matrix, None, resources)
    copy = None
    if isinstance(values, Source):
        # Imported here, so that a small table does not wait for Zarr.
        from misspa_dask._data.stores.regroup import regrouping

        copy = regrouping(values, (ideal.block_rows, max(ideal.panels.widths)), resources.memory)
    chunks = values.chunks if isinstance(values, Source) else getattr(values, "chunksize", None)
    return Layout(planner(matrix, copy.chunks if copy else chunks, resources), copy)
