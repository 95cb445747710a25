"""One estimator for each variable and each group of samples, behind a single one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from misspa_dask._codebook.book import USE, Codebook
from misspa_dask._codebook.treating import Request
from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._data.levels.matrices import NumericLevels, feature_names
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options
from misspa_dask._estimators.absent import with_absent
from misspa_dask._estimators.categories import categories_of, check_levels
from misspa_dask._estimators.codebook_checks import warn_of_unmet_marks
from misspa_dask._estimators.findings import never_observed
from misspa_dask._estimators.groups import merge, split
from misspa_dask._estimators.labels import annotation, as_text
from misspa_dask._estimators.noticing import further_warnings, noticed_in, with_exclusive_sets
from misspa_dask._estimators.numeric import MatrixImputer, report
from misspa_dask._estimators.options import NOT_FOR_CALLS, shifts
from misspa_dask._estimators.ruling import Ruled
from misspa_dask._estimators.schema import Schema
from misspa_dask._execution import outputs
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.job import Job
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._kinds.call import Call
from misspa_dask._noticing.table import Noticed
from misspa_dask._warning import Relay, warn
from misspa_dask._wording import listed


class FitInput:
    """A matrix to fit, with the labels that its `groups` and `panels` stand for."""

    def __init__(
        self, matrix: LabelledMatrix, groups: Any, panels: Any, whole: Noticed | None = None
    ) -> None:
        """A group comes with what was noticed in the `whole` input."""
        rows, columns = matrix.values.shape
        self.matrix, self.whole, self.is_group = matrix, whole, whole is not None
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
    return as_dask(values) if isinstance(values, Source) else values


class SplitImputer(MatrixImputer):
    estimators_: dict[Any, Self]
    _schema: Schema

    def _leaves(self) -> Iterator[Self]:
        """The estimators that hold a `_fit`: this one, or those of its variables and groups."""
        if not self._schema.split:
            yield self
            return
        for estimator in self.estimators_.values():
            yield from estimator._leaves()

    def _read_input(self, given: FitInput) -> tuple[LabelledMatrix, Schema, Noticed]:
        """The matrix as the models see it, and what a fit must remember of that. No model is fitted."""
        matrix, book, evidence = NumericLevels(given.matrix, self._categorical()).matrix, self._book(), None
        if book and not given.is_group:
            warn_of_unmet_marks(book, matrix)
            ruled = Ruled(matrix, book, feature_names(matrix))
            evidence = ruled.learn(self._described(matrix))
            matrix = self._seen(ruled, matrix)
        noticed = given.whole or noticed_in(matrix, book.says)
        if noticed.kept and not given.is_group:
            # They still predict, so the models see the same, and so does the reader of new samples.
            book = book.over({name: {"role": USE} for name in noticed.kept})
        matrix, labels = with_exclusive_sets(matrix, noticed), matrix.features
        named = labels is not None and all(isinstance(label, str) for label in labels)
        schema = Schema(
            matrix.values.shape[1], as_text(labels), named, codebook=book.entries, evidence=evidence
        )
        if matrix.levels:
            names = feature_names(matrix)
            schema.levels = {names[j]: matrix.levels[j] for j in sorted(matrix.levels)}
            if len(schema.levels) < len(matrix.levels) or sum(name in schema.levels for name in names) > len(
                schema.levels
            ):
                raise MisspaError("A categorical column has the name of another column. Give each its own.")
        schema.doubts = {} if given.is_group else noticed.doubts
        return matrix, schema, noticed

    def _seen(self, ruled: Ruled, matrix: LabelledMatrix) -> LabelledMatrix:
        return ruled.with_limits(lambda: options.limits(self, matrix, categories_of(matrix)))

    def _add_marks(self, book: Codebook) -> None:
        """New samples may spell their gaps in other ways. All else is as it was at the fit."""
        own = self._book()
        if any(
            own.own(name).get(k) != v
            for name, one in book.without("missing").entries.items()
            for k, v in one.items()
        ):
            raise MisspaError(
                "A model keeps the codebook of its fit, to which only marks can be added. Fit again."
            )
        if self._schema.split != "variable":
            names = self._schema.features or map(str, range(self._schema.n_features))
            book.check_names([*names, *self._schema.passed_through, *own.entries, *own.read])
        self._schema = replace(self._schema, codebook=own.with_marks(book).entries)
        for member in self.estimators_.values() if self._schema.split == "variable" else ():
            member._add_marks(book)

    def _fit_input(self, given: FitInput, runtime: Runtime, once: bool) -> Schema:
        matrix, schema, noticed = self._read_input(given)
        labels = matrix.features
        if given.groups is None:
            self._fit_matrix(matrix, given.panels, runtime, once, given.is_group, noticed.ambiguous)
            survey = self._fit.survey
            schema.with_gaps = np.flatnonzero(survey.gaps)
        else:
            parts = split(matrix, given.groups)
            inputs = ((label, FitInput(part, None, given.panels, noticed)) for label, _, part in parts)
            self._fit_groups(inputs, labels, schema, runtime, once)
        if not given.is_group:
            leaves = self.estimators_.values() if schema.split else [self]
            schema.warnings = further_warnings(
                noticed, (text for one in leaves for text in one._fit.warnings)
            )
            for text in schema.warnings:
                warn(text)
        return schema

    def _fit_groups(
        self,
        parts: Iterable[tuple[Any, FitInput]],
        labels: np.ndarray | None,
        schema: Schema,
        runtime: Runtime,
        once: bool,
    ) -> None:
        self._fill_absent(labels, self._fit_each("group", parts, runtime, once))
        of_groups = [estimator._schema for estimator in self.estimators_.values()]
        for own in of_groups:
            own.features, own.evidence = schema.features, schema.evidence
        schema.with_gaps = np.unique(np.concatenate([own.with_gaps for own in of_groups]))
        schema.split = "group"

    def _fill_absent(self, labels: np.ndarray | None, relay: Relay) -> None:
        """Settle the features that a group has never observed, and warn of them."""
        fits = with_absent([one._fit for one in self.estimators_.values()])
        for (label, one), fit in zip(self.estimators_.items(), fits, strict=True):
            texts = never_observed(fit, labels)
            one._fit = replace(fit, warnings=texts + fit.warnings)
            with relay.about(f"group {label!r}"):
                report(fit, texts)

    def _fit_each(
        self, kind: str, inputs: Iterable[tuple[Any, FitInput]], runtime: Runtime, once: bool
    ) -> Relay:
        """Give each group or variable an estimator of its own. The relay has counted their warnings."""
        estimators, relay = {}, Relay()
        for number, (label, given) in enumerate(inputs):
            estimator = estimators[label] = clone(self)
            estimator._read_book = self._book()
            own = replace(runtime, checkpoint=runtime.checkpoint.within(f"{kind}-{number}"))
            with relay.about(f"{kind} {label!r}"):
                estimator._schema = estimator._fit_input(given, own, once)
        self.estimators_ = estimators
        return relay

    def _cells(
        self,
        document: Document,
        field: str,
        groups: Any,
        runtime: Runtime,
        n_draws: int = 0,
        refit: bool = True,
        confidence: float = 0.9,
        shift: Any = None,
    ) -> list[Cells]:
        """One field of `Filled` for each of the document's matrices. Draws for display need no `refit`."""
        groups = self._schema.groups if groups is None else groups
        streams = {id(leaf): number for number, leaf in enumerate(self._leaves())}
        scores = {"lower": ndtri((1 - confidence) / 2), "upper": -ndtri((1 - confidence) / 2)}

        def compute(field: str, leaf: SplitImputer, matrix: LabelledMatrix) -> Cells:
            if document.from_probabilities and not leaf._fit.description.kind.are(Call.name).all():
                raise MisspaError(
                    "These are genotype calls, and the model was fitted to numbers. Fit it to calls."
                )
            limits = leaf._stated_limits(matrix)
            if (field in scores or shift is not None) and leaf._fit.description.kind.are(Call.name).any():
                raise MisspaError(NOT_FOR_CALLS)
            if field in scores:
                return leaf._interval_matrix(scores[field], matrix.values, runtime, limits, matrix.visits)
            if field == "chances":
                return outputs.chances(leaf._fit, Job(matrix.values, runtime, limits, matrix.visits))
            if field == "draws":
                given = n_draws, streams[id(leaf)], limits, matrix.visits, refit, shifts(shift, matrix)
                return leaf._draw_matrix(matrix.values, runtime, *given)
            methods: dict[str, Callable[[Matrix, Runtime], Cells]] = {
                "values": partial(leaf._fill_matrix, limits=limits, visits=matrix.visits),
                "standard_error": partial(leaf._standard_error_matrix, limits=limits, visits=matrix.visits),
                "mask": leaf._mask_matrix,
                "probabilities": partial(leaf._probability_matrix, visits=matrix.visits),
            }
            return methods[field](matrix.values, runtime)

        if len(document.matrices) > 1 and self._schema.split != "variable":
            raise MisspaError(
                f"The model was fitted on one matrix, and the input has "
                f"{listed(matrix.name for matrix in document.matrices)}. Choose one (--var)."
            )
        cells = []
        for matrix in document.matrices:
            estimator = self._of_variable(matrix.name)
            order = estimator._schema.order_of(not_empty(matrix), type(self).__name__)
            if order is not None:
                matrix = matrix.in_order(order, as_cells(matrix.values)[:, order])
            coded = estimator._with_levels(matrix)
            result = estimator._ruled_result(coded.matrix, field, groups, compute, scores.get(field))
            if field in scores and coded.matrix.levels:
                result = np.where(np.isin(np.arange(result.shape[1]), [*coded.matrix.levels]), np.nan, result)
            result = coded.restore(result) if field in ("values", "draws") else result
            by_feature = field != "probabilities" or document.from_probabilities
            if order is not None and document.keeps_labels and by_feature:
                result = result[..., np.argsort(order)]
            cells.append(result)
        return cells

    def _ruled(self, matrix: LabelledMatrix) -> Ruled:
        """A matrix with the features of the fit, under its codebook."""
        schema = self._schema
        if matrix.features is None and schema.features and schema.codebook:
            matrix = replace(matrix, features=np.array(schema.features, object))
        return Ruled(
            matrix,
            schema.book,
            feature_names(matrix) if schema.codebook else (),
            schema.levels,
            schema.evidence,
        )

    def _ruled_result(
        self,
        matrix: LabelledMatrix,
        field: str,
        groups: Any,
        compute: Callable[[str, Self, LabelledMatrix], Cells],
        score: float | None,
    ) -> Cells:
        ruled = self._ruled(matrix)
        seen, seed = self._seen(ruled, matrix), next(self._leaves())._fit.method.seed
        return ruled.result(
            Request(field, (seed,), score),
            lambda name: self._for_each_group(seen, groups, partial(compute, name)),
        )

    def _with_levels(self, matrix: LabelledMatrix) -> NumericLevels:
        """Give the fit's codes to a matrix that has the fit's features, in their order."""
        schema = self._schema
        if not schema.levels and not matrix.levels:
            return NumericLevels(matrix, Categorical())
        names = schema.features or [str(j) for j in range(schema.n_features)]
        coded = NumericLevels(matrix, Categorical(fitted=schema.levels, book=schema.book), names)
        check_levels(coded.matrix, names, schema.levels, schema.book)
        return coded

    def _for_each_group(
        self, matrix: LabelledMatrix, groups: Any, compute: Callable[[Self, LabelledMatrix], Cells]
    ) -> Cells:
        if self._schema.split != "group":
            if groups is not None:
                raise MisspaError("This estimator was fitted without groups. Pass them to fit as well.")
            return compute(self, matrix)
        if groups is None:
            raise MisspaError("This estimator was fitted within groups. Give each sample's, with groups=.")
        labels = annotation("groups", groups, matrix.sample_notes, matrix.samples, matrix.values.shape[0])
        results, rows_by_group, relay = [], [], Relay()
        for label, rows, part in split(matrix, labels):
            estimator = self._estimator_of("group", label)
            with relay.about(f"group {label!r}"):
                results.append(compute(estimator, part))
            rows_by_group.append(rows)
        return merge(results, rows_by_group)

    def _of_variable(self, name: str) -> Self:
        return self._estimator_of("variable", name) if self._schema.split == "variable" else self

    def _estimator_of(self, kind: str, label: Any) -> Self:
        if label in self.estimators_:
            return self.estimators_[label]
        # Batch 1 of a DataFrame is batch "1" of a text file.
        for known, estimator in self.estimators_.items():
            if str(known) == str(label):
                return estimator
        raise MisspaError(
            f"The {kind} {label!r} was not seen at fit, which had {listed(self.estimators_)}. "
            f"Fit again with this {kind} included."
        )
