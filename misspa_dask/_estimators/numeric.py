"""An estimator's numeric side: from a bare matrix to a fit, and from a fit to its outputs."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from misspa_dask._codebook.book import Codebook, split_marks
from misspa_dask._data.codebook_files import read_codebook
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._detection.limits import Limits
from misspa_dask._detection.mechanism import MECHANISMS
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._estimators import findings, genotypes, options, summary
from misspa_dask._estimators.categories import categories_of
from misspa_dask._execution import outputs
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.job import Job
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.resources import Resources
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.source import Cells, Matrix
from misspa_dask._execution.windows import cut
from misspa_dask._kinds.description import Categories, Description
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.tile import BadCell
from misspa_dask._models.catalogue import lead_model
from misspa_dask._models.method import Method
from misspa_dask._statistics.visits import Visits
from misspa_dask._storage.old_formats import with_todays_steps
from misspa_dask._warning import warn


class _Unconverged(MisspaWarning, ConvergenceWarning):
    """Either package's filter catches it."""


def report(fit: Fit, texts: list[str]) -> None:
    unconverged = findings.unconverged(fit)
    for text in texts:
        warn(text, _Unconverged if text in unconverged else MisspaWarning)


def _plain(value: Any) -> Any:
    """A setting as a summary can hold it; one with a value for each feature is only counted."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1 and len(value) <= 100:
        return [_plain(part) for part in value]
    return f"{len(value)} values" if isinstance(value, Sized) else type(value).__name__


class MatrixImputer(ABC):
    random_state: Any
    min_value: Any
    max_value: Any
    scale: Any
    infinite: str
    fill_empty: float | None
    max_feature_missing: float | None
    max_sample_missing: float | None
    categorical: Any
    codebook: Any
    missing_values: Any
    mechanism: str
    lower_limit: Any
    upper_limit: Any

    _fit: Fit
    _read_book: Codebook

    @abstractmethod
    def _method(self) -> Method:
        """The checked settings of the algorithm."""

    def _book(self) -> Codebook:
        """The codebook, with the marks that `missing_values` gives to columns. A fit reads its file once."""
        if hasattr(self, "_schema"):
            return self._schema.book
        if hasattr(self, "_read_book"):
            return self._read_book
        return read_codebook(self.codebook).with_marks(split_marks(self.missing_values)[1])

    def _categorical(self) -> Categorical:
        given = (self.scale, self.lower_limit, self.upper_limit)
        numbers = frozenset(str(name) for one in given if options.is_mapping(one) for name, _ in one.items())
        return replace(
            ReadOptions.of(categorical=self.categorical).categorical, numbers=numbers, book=self._book()
        )

    def _controls(self, method: Method) -> Controls:
        def optional(name: str, *limits: float) -> float | None:
            value = getattr(self, name)
            return None if value is None else options.number(name, value, *limits)

        options.one_of("mechanism", self.mechanism, MECHANISMS)
        controls = Controls(
            optional("fill_empty"),
            optional("max_feature_missing", 0, 1),
            optional("max_sample_missing", 0, 1),
            guesses_kinds=method.blends or bool(self._categorical().choice) or self._book().states_levels,
        )
        return genotypes.controls_for_calls(controls, self) if method.kind == "genotypes" else controls

    def _described(self, matrix: LabelledMatrix, calls: bool = False) -> Description:
        return options.description(self, matrix, categories_of(matrix), calls)

    def _prepare(
        self, job: Job, method: Method, matrix: LabelledMatrix, panels: Any, tuned: bool = True
    ) -> Fit:
        samples, features, controls = matrix.samples, matrix.features, self._controls(method)
        stated = self._described(matrix, method.kind == "genotypes")
        method = replace(method, mechanism=self.mechanism)
        job.limits = options.limits(self, matrix, stated.categories)
        checkpoint = with_todays_steps(job.runtime.checkpoint, method, stated, controls, panels)
        is_todays = checkpoint is job.runtime.checkpoint
        if method.kind == "genotypes" and is_todays:
            panels = genotypes.packed(panels)  # An earlier format's job goes on with a panel a contig.
        job.runtime = replace(job.runtime, checkpoint=checkpoint)
        try:
            return job.prepare(method, stated, controls, panels, tuned, is_todays)
        except BadCell as bad:
            pairs = ("sample", samples, bad.row), ("feature", features, bad.column)
            names = [f"{kind} {str(labels[place])!r}" for kind, labels, place in pairs if labels is not None]
            raise MisspaError(f"In {', '.join(names)}: {bad}" if names else str(bad)) from None

    def _fit_matrix(
        self,
        matrix: LabelledMatrix,
        panels: np.ndarray | None,
        runtime: Runtime,
        once: bool = False,
        in_group: bool = False,
        codes: frozenset[float] = frozenset(),
    ) -> None:
        """`once` says that the fit is only used to fill this matrix, so large models need not be kept."""
        method, panels = genotypes.method_and_panels(self, self._method(), panels, matrix.contigs)
        samples, features = matrix.samples, matrix.features
        job = Job(matrix.values, runtime, visits=matrix.visits)
        fit = job.fit_windows(self._prepare(job, method, matrix, panels), once)
        related = any(tuning.subjects and tuning.subjects.evidence for tuning in fit.tunings)
        # What becomes of a feature that a group lacks rests on the other groups.
        texts = [] if in_group else findings.never_observed(fit, features)
        texts += findings.about(fit, samples, features, matrix.fills_empty_samples and not related, codes)
        self._fit = replace(fit, warnings=texts + summary.worse_than_trivial(fit))
        report(fit, self._fit.warnings)

    def _stated_limits(self, matrix: LabelledMatrix) -> Limits | None:
        """The limits of an input to fill. The arguments come before them, as they did at `fit`."""
        if matrix.limits is None:
            return None
        return options.limits(self, matrix, self._fitted.description.categories)

    def _plan_matrix(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        chunks: tuple[int, int] | None = None,
        panels: np.ndarray | None = None,
        resources: Resources | None = None,
        categories: Categories | None = None,
        contigs: np.ndarray | None = None,
    ) -> Plan:
        method, panels = genotypes.method_and_panels(self, self._method(), panels, contigs)
        self._controls(method)
        panels = genotypes.packed(panels) if method.kind == "genotypes" else panels
        return make_plan(
            shape,
            dtype,
            chunks,
            method,
            *cut(*shape, method, panels, categories),
            resources or Runtime().resources,
        )

    def _plan_outputs(
        self, rows: int, dtype: np.dtype, chunks: tuple[int, int] | None, resources: Resources
    ) -> Plan:
        """The plan for filling so many rows from this fit."""
        return outputs.plan_outputs(self._fitted, rows, dtype, chunks, resources)

    def _fill_matrix(
        self, values: Matrix, runtime: Runtime, limits: Limits | None = None, visits: Visits | None = None
    ) -> Cells:
        return outputs.fill(self._fitted, Job(values, runtime, limits, visits))

    def _standard_error_matrix(
        self, values: Matrix, runtime: Runtime, limits: Limits | None = None, visits: Visits | None = None
    ) -> Cells:
        return outputs.standard_error(self._fitted, Job(values, runtime, limits, visits))

    def _interval_matrix(
        self, score: float, values: Matrix, runtime: Runtime, limits: Limits | None, visits: Visits | None
    ) -> Cells:
        return outputs.interval_end(self._fitted, Job(values, runtime, limits, visits), score)

    def _mask_matrix(self, values: Matrix, runtime: Runtime) -> Cells:
        return outputs.mask(self._fitted, Job(values, runtime))

    def _probability_matrix(self, values: Matrix, runtime: Runtime, visits: Visits | None = None) -> Cells:
        return outputs.probabilities(self._fitted, Job(values, runtime, visits=visits))

    def _draw_matrix(
        self,
        values: Matrix,
        runtime: Runtime,
        n_draws: int,
        stream: int = 0,
        limits: Limits | None = None,
        visits: Visits | None = None,
        refit: bool = True,
        shift: np.ndarray | None = None,
    ) -> Cells:
        fit, job = self._fitted, Job(values, runtime, limits, visits)
        # A sampler's probabilities are already an average over the model's own draws.
        if not refit or lead_model(fit.method).sweeps:
            return outputs.draws(fit, job, n_draws, stream, False, shift)
        refit = outputs.is_training_data(fit, job, stream)
        if not refit:
            warn(
                f"These {values.shape[0]:,} samples are not the {fit.survey.rows:,} of the fit, so the draws "
                "vary about one model, and leave out the uncertainty of its parameters. For pooled "
                "inference, fit all the samples together and draw from them.",
                MisspaWarning,
            )
        return outputs.draws(fit, job, n_draws, stream, refit, shift)

    @property
    def _fitted(self) -> Fit:
        if hasattr(self, "estimators_"):
            raise AttributeError("Each group or variable has an estimator of its own: look in estimators_.")
        if not hasattr(self, "_fit"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fit

    @property
    def summary_(self) -> dict[str, Any]:
        settings = {name: _plain(value) for name, value in self.get_params().items()}  # type: ignore[attr-defined]
        return summary.summarise(self._fitted, settings)

    @property
    def held_out_error_(self) -> float:
        error = summary.held_out_error(self._fitted)
        return np.nan if error is None else error

    @property
    def mean_fill_error_(self) -> float:
        error = summary.mean_fill_error(self._fitted)
        return np.nan if error is None else error

    @property
    def n_iter_(self) -> int:
        """The cycles of the window that took most."""
        return max(len(findings.history(self._fitted).changes), 1)
