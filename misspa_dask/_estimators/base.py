"""What all estimators share: the user's containers and labels, and scikit-learn's contract."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from importlib import import_module
from typing import Any, Self, Unpack

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from misspa_dask._codebook.book import split_marks
from misspa_dask._data.containers import is_columnar, open_container
from misspa_dask._data.document import Document, LabelledMatrix, ReadOptions, WriteOptions
from misspa_dask._data.gaps import parse_markers
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options
from misspa_dask._estimators.categories import labelled_probabilities, level_figures
from misspa_dask._estimators.codebook_checks import check_columns
from misspa_dask._estimators.groups import summarise
from misspa_dask._estimators.keys import (
    Keys,
    constant_features,
    given_keys,
    like_the_fit,
    names_of,
    with_visits,
)
from misspa_dask._estimators.labels import as_text, feature_order
from misspa_dask._estimators.ruling import Ruled, annotations, true_gaps
from misspa_dask._estimators.saving import save
from misspa_dask._estimators.schema import Schema
from misspa_dask._estimators.settings import identifying_settings
from misspa_dask._estimators.splitting import FitInput, SplitImputer, as_cells, not_empty
from misspa_dask._estimators.summary import wrong_calls
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.runtime import Runtime
from misspa_dask._noticing.design import unstated_design
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.estimators import FitOptions
from misspa_dask._warning import warn
from misspa_dask._wording import listed

Path = str | os.PathLike[str]


class BaseImputer(TransformerMixin, SplitImputer, BaseEstimator):
    """An imputer for any container. Results have the input's kind and labels, and are lazy if it is."""

    add_indicator: bool
    sample_dim: Hashable | None

    @with_keywords()
    def fit(self, X: Any, y: Any = None, **options: Unpack[FitOptions]) -> Self:
        """Learn from `X`, which is never changed.

        Parameters
        ----------
        X : array, DataFrame, DataArray, Dataset or AnnData
            Arrays may be NumPy, masked, sparse, Dask or Zarr.
        y : ignored
        """
        self._learn(X, **settled(BaseImputer.fit, options))
        return self

    @with_keywords()
    def fit_transform(self, X: Any, y: Any = None, **options: Unpack[FitOptions]) -> Any:
        """Learn from `X` and fill its gaps."""
        return self._for_sklearn(self._learn(X, **options), options.get("groups"))

    def transform(self, X: Any, *, groups: Any = None, subjects: Any = None, time: Any = None) -> Any:
        """Fill the gaps of `X`, whose features are matched to those of the fit by their labels.

        `groups`, `subjects` and `time` are needed if the fit had them, unless it was given an annotation's
        name. A subject's other rows are those in `X`, whether or not the fit has seen the subject.
        """
        return self._for_sklearn(self._open(X, groups, subjects, time), groups)

    def standard_error(self, X: Any, *, groups: Any = None, subjects: Any = None, time: Any = None) -> Any:
        """The standard error of each cell of `transform(X)`: 0 if observed, NaN if left missing.

        For a filled level it is the probability that the level is wrong.
        """
        return self._output(self._open(X, groups, subjects, time), "standard_error", groups)

    def interval(
        self, X: Any, confidence: float = 0.9, *, groups: Any = None, subjects: Any = None, time: Any = None
    ) -> tuple[Any, Any]:
        """The lower and the upper ends of intervals that hold this share of the missing values.

        Both have the form of `standard_error(X)`. An observed cell has its own value at either end, and a
        cell that is left missing or belongs to a category has NaN. An interval always holds its fill.
        """
        container, share = self._open(X, groups, subjects, time), options.confidence("confidence", confidence)
        lower, upper = (
            container.restore(self._cells(container, end, groups, Runtime(), confidence=share), end)
            for end in ("lower", "upper")
        )
        return lower, upper

    def filled_mask(self, X: Any, *, groups: Any = None, subjects: Any = None, time: Any = None) -> Any:
        """True for the cells that `transform(X)` fills."""
        return self._output(self._open(X, groups, subjects, time), "mask", groups)

    def level_probabilities(
        self, X: Any, *, groups: Any = None, subjects: Any = None, time: Any = None
    ) -> dict[str, Any]:
        """For each categorical feature, a table of samples by levels, calibrated on held-out cells.

        An observed cell has 1 for its level. A row is NaN where the cell is left missing, or holds a level
        that the fit has not seen. The levels are those of `levels_`.
        """
        container = self._open(X, groups, subjects, time)
        schema = self._of_variable(self._only_matrix(container).name)._schema
        if not schema.levels:
            raise MisspaError(
                "The fit has no categorical feature. Choose some with categorical=, and fit again."
            )
        (cells,) = self._cells(container, "probabilities", groups, Runtime())
        return labelled_probabilities(cells, schema.levels, X, container)

    def draw(
        self,
        X: Any,
        n_draws: int = 5,
        *,
        shift: Mapping[Any, float] | None = None,
        groups: Any = None,
        subjects: Any = None,
        time: Any = None,
    ) -> Any:
        """Completed copies of `X` for multiple imputation, along a leading `draw` dimension.

        Each draw refits the model to a reweighted `X`, so pass the data of the fit.
        A DataFrame gets an outer index level, an AnnData a layer for each draw, and a sparse matrix
        becomes a list. For a sensitivity analysis, `shift` maps features to amounts that are added to their
        draws, in the units of the data.
        """
        if not isinstance(n_draws, int | np.integer) or n_draws < 1:
            raise MisspaError(f"n_draws must be a whole number of at least 1, not {n_draws!r}.")
        return self._output(self._open(X, groups, subjects, time), "draws", groups, int(n_draws), shift)

    def save(
        self, path: Path, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Store the fitted model as versioned Zarr and JSON, for `misspa_dask.load` and `misspa apply`."""
        check_is_fitted(self)
        save(self, os.fspath(path), WriteOptions(overwrite, storage_options=storage_options or {}))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives."""
        check_is_fitted(self)
        names = self._schema.names_in(input_features)
        indicators = self._schema.indicator_names(input_features) if self.add_indicator else []
        return np.array([*names, *indicators], dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of features, and of a table's columns that pass through."""
        check_is_fitted(self)
        return len(self._schema.columns) if self._schema.columns else self._schema.n_features

    @property
    def feature_names_in_(self) -> np.ndarray:
        check_is_fitted(self)
        if not self._schema.named:
            raise AttributeError("feature_names_in_ exists only where the features' labels were all strings.")
        return np.array(self._schema.names_in(), dtype=object)

    @property
    def levels_(self) -> dict[str, list[str]]:
        """The levels of each categorical feature, as text."""
        check_is_fitted(self)
        return {name: list(levels.labels) for name, levels in self._schema.levels.items()}

    @property
    def summary_(self) -> dict[str, Any]:
        """The settings, choices, errors, counts and warnings of the fit, as JSON can hold them."""
        check_is_fitted(self)
        schema = self._schema
        if schema.split:
            summary = summarise({key: part.summary_ for key, part in self.estimators_.items()}, schema.split)
            summary |= wrong_calls(leaf._fit for leaf in self._leaves())
        else:
            summary = super().summary_
        summary["warnings"] = [*summary["warnings"], *schema.warnings]
        summary |= level_figures(leaf._fit for leaf in self._leaves())
        if schema.keys:
            leaves = [(leaf._fit, leaf._schema.features) for leaf in self._leaves()]
            found = {"count": schema.subjects, "time": schema.dated is not None}
            summary["subjects"] = found | {"constant": constant_features(leaves)}
        return {**summary, "passed_through": schema.passed_through} if schema.passed_through else summary

    @property
    def held_out_error_(self) -> float:
        """The NRMSE on observed cells that were hidden from the fit."""
        return self._error("held_out_error") if hasattr(self, "estimators_") else super().held_out_error_

    @property
    def mean_fill_error_(self) -> float:
        """The NRMSE of each feature's mean, on the same cells."""
        return self._error("mean_fill_error") if hasattr(self, "estimators_") else super().mean_fill_error_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_schema")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32", "float16"]
        return tags

    def _error(self, name: str) -> float:
        error = self.summary_[name]
        return np.nan if error is None else error

    def _reading_arguments(self) -> dict[str, Any]:
        """The constructor's arguments that also say how any input is read, in memory or on disk."""
        shared = {field.name for field in fields(ReadOptions)} - {"missing_values", "sample_dim"}
        arguments = {name: value for name, value in self.get_params().items() if name in shared}
        arguments["codebook"] = self._book()
        if hasattr(self, "_schema") and self._schema.levels:
            return arguments | {"categorical": Categorical(fitted=self._schema.levels)}
        if not hasattr(self, "_schema"):
            return arguments | {"categorical": self._categorical()}
        return arguments | {"categorical": Categorical(fitted={}) if self._book() else False}

    def _known_columns(self, groups: Any, *keys: Any) -> dict[str, Any]:
        """The reading options that say which columns are features, as far as a fit and these names tell."""
        schema = getattr(self, "_schema", None) or Schema(0)
        groups = schema.groups if groups is None else groups
        return {
            "annotations": [
                *schema.passed_through,
                *(one for one in (groups, *keys) if isinstance(one, str)),
            ],
            "fitted_features": schema.features or (),
        }

    def _reading(self, **choices: Any) -> ReadOptions:
        spellings = tuple(map(repr, parse_markers(split_marks(self.missing_values)[0])))
        options = ReadOptions.of(**self._reading_arguments())
        return replace(options, sample_dim=self.sample_dim, missing_values=spellings, **choices)

    def _only_matrix(self, container: Document) -> LabelledMatrix:
        matrices = container.matrices
        if len(matrices) > 1:
            raise MisspaError(f"Give one variable at a time, from {listed(m.name for m in matrices)}.")
        return not_empty(matrices[0])

    def _learn(
        self,
        X: Any,
        groups: Any = None,
        panels: Any = None,
        variables: str | Sequence[str] | None = None,
        layer: str | None = None,
        checkpoint: Path | None = None,
        resume: bool = False,
        *,
        subjects: Any = None,
        time: Any = None,
        runtime: Runtime | None = None,
        once: bool = False,
    ) -> Document:
        """`once` says that the fit is used to fill `X` at once, so that large models need not be kept."""
        for name in ("_schema", "_fit", "estimators_", "_read_book"):
            self.__dict__.pop(name, None)
        self._read_book = self._book()
        names = (variables,) if isinstance(variables, str) else tuple(() if variables is None else variables)
        container = open_container(
            X, self._reading(**self._known_columns(groups, subjects, time), variables=names, layer=layer)
        )
        container = with_visits(container, keys := given_keys(subjects, time))
        if self.add_indicator:
            _check_appendable(container)
        inputs = [FitInput(not_empty(matrix), groups, panels) for matrix in container.matrices]
        for text in container.warnings:
            warn(text)
        check_columns(self._book(), container.matrices)
        container.examine()
        with self._checkpointed(runtime or Runtime(), checkpoint, resume, inputs) as runtime:
            if len(inputs) == 1:
                schema = self._fit_input(inputs[0], runtime, once)
            else:
                self._fit_each("variable", [(given.matrix.name, given) for given in inputs], runtime, once)
                schema = Schema(sum(given.matrix.values.shape[1] for given in inputs), split="variable")
                schema.codebook = self._book().entries
        names_taken = [matrix.name for matrix in container.matrices] if len(inputs) > 1 else []
        schema.variables, schema.layer = list(container.variables) or names_taken, layer
        schema.sample_dim = container.sample_dim
        schema.groups = groups if isinstance(groups, str) else None
        schema.keys = names_of(keys)
        if (visits := container.matrices[0].visits) is not None:
            schema.subjects, schema.dated = visits.starts.size, visits.dated
        schema.passed_through = list(container.passed_through)
        if container.columns is not None and container.passed_through:
            schema.columns = [str(column) for column in container.columns]
            schema.named = all(isinstance(column, str) for column in container.columns)
        self._schema = schema
        has_gaps = any(leaf._schema.with_gaps.size for leaf in self._leaves())
        if has_gaps and not keys and (hint := unstated_design(container.matrices[0])):
            schema.warnings.append(hint)
            warn(hint)
        return container

    @contextmanager
    def _checkpointed(
        self, runtime: Runtime, folder: Path | None, resume: bool, inputs: list[FitInput]
    ) -> Iterator[Runtime]:
        if folder is None and resume:
            raise MisspaError("resume=True needs checkpoint=, the folder that the interrupted fit was given.")
        if folder is None or isinstance(folder, Checkpoint):
            yield runtime if folder is None else replace(runtime, checkpoint=folder)
            return
        from misspa_dask._storage.checkpoint import checkpoint
        from misspa_dask._storage.fingerprint import fingerprint

        data: list[Any] = [
            part
            for given in inputs
            for part in (given.matrix.values, as_text(given.groups), as_text(given.panels))
        ]
        data += [(one.rows, one.subjects, one.times) for given in inputs if (one := given.matrix.visits)]
        beside = (annotations(given.matrix) for given in inputs)
        data += [as_text(get()) for one in beside for name, get in one.items() if name in self._book().read]
        identity = fingerprint(type(self).__name__, identifying_settings(self), *data)
        with checkpoint(os.fspath(folder), identity, resume) as stored:
            yield replace(runtime, checkpoint=stored)

    def _output(
        self, container: Document, field: str, groups: Any, n_draws: int = 0, shift: Any = None
    ) -> Any:
        source = "probabilities" if container.from_probabilities and field != "draws" else field
        return container.restore(
            self._cells(container, source, groups, Runtime(), n_draws, shift=shift), field
        )

    def _open(self, X: Any, groups: Any, subjects: Any = None, time: Any = None) -> Document:
        check_is_fitted(self)
        schema = self._schema
        reading = self._reading(
            **self._known_columns(groups, subjects, time),
            variables=schema.variables,
            layer=schema.layer,
            fitted_dim=schema.sample_dim,
        )
        container = open_container(X, reading, remembered=True)
        for text in container.warnings:
            warn(text)
        return self._with_keys(container, given_keys(subjects, time))

    def _with_keys(self, container: Document, keys: Keys) -> Document:
        """With the visits that `keys` give, and after a fit, the names that it was given."""
        if not hasattr(self, "_schema") or container.matrices[0].visits is not None:
            return with_visits(container, keys)
        return with_visits(container, like_the_fit(keys, self._schema.keys), self._schema.dated)

    def _for_sklearn(self, container: Document, groups: Any) -> Any:
        """The filled input. `set_output` names its columns by position, so they must lie as at fit."""
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        if output == "default":
            return self._filled(container, groups)
        if not container.is_tabular:
            raise MisspaError(
                f"Output as {output} needs a table or a matrix with its samples in rows. "
                "Call set_output(transform='default') for this input."
            )
        filled = self._filled(container, groups, as_at_fit=True)
        # scikit-learn would read these as rows of one type.
        if is_columnar(filled) and output == "pandas":
            return filled.to_pandas()
        if hasattr(filled, "num_rows") and is_columnar(filled) and output == "polars":
            return import_module("polars").from_arrow(filled)
        return filled

    def _filled(self, container: Document, groups: Any, as_at_fit: bool = False) -> Any:
        filled = self._output(container, "values", groups)
        schema, matrix = self._schema, container.matrices[0]
        if as_at_fit and container.keeps_labels and schema.features and matrix.features is not None:
            given = matrix.features if container.columns is None else container.columns
            order = feature_order(schema.columns or schema.features, [str(label) for label in given])
            if order is not None and is_columnar(filled):
                filled = filled.select([given[place] for place in order])
            elif order is not None:
                filled = getattr(filled, "iloc", filled)[:, order]
        if not self.add_indicator:
            return filled
        _check_appendable(container)
        order = feature_order(schema.features, as_text(matrix.features), quiet=True)
        columns = schema.with_gaps if order is None else order[schema.with_gaps]
        names = schema.features if matrix.features is None else None
        seen = Ruled(matrix, schema.book, names or feature_names(matrix), schema.levels).seen(deduces=False)
        return container.append(
            filled, true_gaps(as_cells(seen.values)[:, columns]), schema.indicator_names()
        )


def _check_appendable(container: Document) -> None:
    if not container.can_append:
        raise MisspaError(
            "add_indicator adds columns, which only a DataFrame or an array with its samples in rows can "
            "take. Use filled_mask(X) instead."
        )
