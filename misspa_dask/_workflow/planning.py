"""From the placement and the opened matrices to the workers, and to a plan for each matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from misspa_dask._cluster.placement import Placement, local_resources
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.labels import annotation
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.resources import Resources, current
from misspa_dask._execution.source import Source

if TYPE_CHECKING:
    from misspa_dask._data.formats.zarr.regroup import Regrouping

Chunks = tuple[int, int] | None
Planner = Callable[[LabelledMatrix, Chunks, Resources], Plan]
"""Plans the work on a matrix, as if it had the given chunks."""


@dataclass(frozen=True)
class MatrixPlan:
    plan: Plan
    copy: "Regrouping | None"
    """The working copy to make first, where the stored chunks would slow every pass."""

    def as_dict(self) -> dict[str, Any]:
        text = "\n".join(part.describe() for part in (self.plan, self.copy) if part)
        return {"plan": self.plan.as_dict(), "description": text}


def for_fitting(estimator: BaseImputer, groups: Any = None, panels: Any = None) -> Planner:
    def plan(matrix: LabelledMatrix, chunks: Chunks, resources: Resources) -> Plan:
        (rows, columns), labels = matrix.values.shape, None
        if groups is not None:  # the largest group sets the needs
            of_samples = annotation("--groups", groups, matrix.sample_notes, matrix.samples, rows)
            rows = int(pd.Series(of_samples).value_counts().max())
        if panels is not None:
            labels = annotation("--panels", panels, matrix.feature_notes, matrix.features, columns)
        categories = estimator._described(matrix).categories
        return estimator._plan_matrix(
            (rows, columns), matrix.values.dtype, chunks, labels, resources, categories, matrix.contigs
        )

    return plan


def for_applying(estimator: BaseImputer) -> Planner:
    def plan(matrix: LabelledMatrix, chunks: Chunks, resources: Resources) -> Plan:
        leaf = next(estimator._of_variable(matrix.name)._leaves())
        return leaf._plan_outputs(matrix.values.shape[0], matrix.values.dtype, chunks, resources)

    return plan


def plan_job(placement: Placement, matrices: Sequence[LabelledMatrix], planner: Planner) -> list[MatrixPlan]:
    """Plan for the workers that the placement names, or else for the active client or this process.

    A large job that has no workers gets as many local ones as can each do a task of it.
    """

    def plan_all(resources: Resources) -> list[MatrixPlan]:
        return [_plan_matrix(matrix, planner, resources) for matrix in matrices]

    resources = placement.to_start or current()
    # The plan of a fit within groups has the largest group's shape.
    if not resources.in_process or not any(
        replace(planner(matrix, None, resources), shape=matrix.values.shape).is_large for matrix in matrices
    ):
        return plan_all(resources)
    resources = local_resources()
    while resources.workers > 1:
        try:
            return plan_all(resources)
        except MisspaError:
            resources = local_resources(resources.workers // 2)
    return plan_all(resources)


def _plan_matrix(matrix: LabelledMatrix, planner: Planner, resources: Resources) -> MatrixPlan:
    values, ideal = matrix.values, planner(matrix, None, resources)
    copy = None
    if isinstance(values, Source):
        # Imported here, so that a small table does not wait for Zarr.
        from misspa_dask._data.formats.zarr.regroup import regrouping

        copy = regrouping(values, ideal.block_shape, resources.memory)
    chunks = values.chunks if isinstance(values, Source) else getattr(values, "chunksize", None)
    return MatrixPlan(planner(matrix, copy.chunks if copy else chunks, resources), copy)
