"""One estimator for each variable and each group of samples, behind a single one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from misspa_dask._data.containers import Container
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.groups import Subfolder, merge, split
from misspa_dask._estimators.labels import annotation, as_text, listed
from misspa_dask._estimators.numeric import MatrixImputer
from misspa_dask._estimators.schema import Schema
from misspa_dask._execution.checkpoint import Checkpoint, checkpoint_for_draws
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._warning import Relay


class Task:
    """A matrix to fit, with the labels that its `groups` and `panels` stand for."""

    def __init__(self, matrix: LabelledMatrix, groups: Any, panels: Any) -> None:
        rows, columns = matrix.values.shape
        self.matrix = matrix
        self.groups = self.panels = None
        if groups is not None:
            self.groups = annotation("groups", groups, matrix.sample_notes, matrix.samples, rows)
        if panels is not None:
            self.panels = annotation("panels", panels, matrix.feature_notes, matrix.features, columns)


def not_empty(matrix: LabelledMatrix) -> LabelledMatrix:
    shape = tuple(matrix.values.shape)
    for size, kind in zip(shape, ("sample", "feature"), strict=True):
        if not size:
            raise MisspaError(
                f"Found 0 {kind}(s) (shape={shape}) while a minimum of 1 is required. "
                "Check how the input was read or selected."
            )
    return matrix


def as_cells(values: Matrix) -> Cells:
    if not isinstance(values, Source):
        return values
    from misspa_dask._data.stores.zarr_source import as_dask

    return as_dask(values)


class SplitImputer(MatrixImputer):
    estimators_: dict[Any, Self]
    _schema: Schema

    def _leaves(self) -> Iterator[Self]:
        """The estimators that hold a `_fit`: this one, or those of its variables and groups."""
        if not self._schema.split:
            yield self
            return
        for member in self.estimators_.values():
            yield from member._leaves()

    def _fit_task(self, task: Task, journal: Checkpoint) -> Schema:
        matrix = task.matrix
        labels = matrix.features
        named = labels is not None and all(isinstance(label, str) for label in labels)
        schema = Schema(matrix.values.shape[1], as_text(labels), named)
        if task.groups is None:
            self._fit_matrix(matrix, task.panels, Runtime(journal))
            survey = self._fit.survey
            schema.with_gaps = np.flatnonzero(survey.count < survey.rows)
            return schema
        parts = ((label, Task(part, None, task.panels)) for label, _, part in split(matrix, task.groups))
        self._fit_members("group", parts, journal)
        members = [member._schema for member in self.estimators_.values()]
        for member in members:
            member.features = schema.features
        schema.with_gaps = np.unique(np.concatenate([member.with_gaps for member in members]))
        schema.split = "group"
        return schema

    def _fit_members(self, kind: str, tasks: Any, journal: Checkpoint) -> None:
        members, relay = {}, Relay()
        for number, (label, task) in enumerate(tasks):
            member = members[label] = clone(self)
            with relay.about(f"{kind} {label!r}"):
                member._schema = member._fit_task(task, Subfolder(journal, f"{kind}-{number}"))
        self.estimators_ = members

    def _output(self, container: Container, field: str, groups: Any, n_draws: int = 0) -> Any:
        groups = self._schema.groups if groups is None else groups
        streams = {id(leaf): number for number, leaf in enumerate(self._leaves())}

        runtime = Runtime(checkpoint_for_draws() or Checkpoint())

        def compute(leaf: SplitImputer, values: Matrix) -> Cells:
            if field == "draws":
                return leaf._draw_matrix(values, runtime, n_draws, stream=streams[id(leaf)])
            if field == "standard_error":
                return leaf._standard_error_matrix(values, runtime)
            return (
                leaf._mask_matrix(values, runtime) if field == "mask" else leaf._fill_matrix(values, runtime)
            )

        if len(container.matrices) > 1 and self._schema.split != "variable":
            raise MisspaError(
                f"The model was fitted on one matrix, and the input has "
                f"{listed(matrix.name for matrix in container.matrices)}. Choose one (--var)."
            )
        cells = []
        for matrix in container.matrices:
            estimator = self._member("variable", matrix.name) if self._schema.split == "variable" else self
            order = estimator._schema.order_of(not_empty(matrix), type(self).__name__)
            if order is not None:
                matrix = replace(matrix, values=as_cells(matrix.values)[:, order])
            result = estimator._by_group(matrix, groups, compute)
            cells.append(
                result[..., np.argsort(order)] if order is not None and container.keeps_labels else result
            )
        return container.restore(cells, field)

    def _by_group(self, matrix: LabelledMatrix, groups: Any, compute: Any) -> Cells:
        if self._schema.split != "group":
            if groups is not None:
                raise MisspaError("This estimator was fitted without groups. Pass them to fit as well.")
            return compute(self, matrix.values)
        if groups is None:
            raise MisspaError("This estimator was fitted within groups. Give each sample's, with groups=.")
        labels = annotation("groups", groups, matrix.sample_notes, matrix.samples, matrix.values.shape[0])
        results, rows, relay = [], [], Relay()
        for label, members, part in split(matrix, labels):
            member = self._member("group", label)
            with relay.about(f"group {label!r}"):
                results.append(compute(member, part.values))
            rows.append(members)
        return merge(results, rows)

    def _member(self, kind: str, label: Any) -> Self:
        if label in self.estimators_:
            return self.estimators_[label]
        # Batch 1 of a DataFrame is batch "1" of a text file.
        for known, member in self.estimators_.items():
            if str(known) == str(label):
                return member
        raise MisspaError(
            f"The {kind} {label!r} was not seen at fit, which had {listed(self.estimators_)}. "
            f"Fit again with this {kind} included."
        )
