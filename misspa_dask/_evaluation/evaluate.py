"""Comparing methods on observed cells that are hidden from them."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from sklearn.base import clone

from misspa_dask._codebook.book import FOR_NUMBERS, USE, Codebook
from misspa_dask._data.containers import open_container
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.levels.matrices import NumericLevels, feature_names
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._estimators import options as checks
from misspa_dask._estimators.auto import AutoImputer
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.codebook_checks import check_columns, warn_of_unmet_marks
from misspa_dask._estimators.impute import METHODS, estimator_class
from misspa_dask._estimators.ruling import Ruled
from misspa_dask._estimators.summary import setting_names
from misspa_dask._evaluation.blocks import loaded
from misspa_dask._evaluation.comparators.low_fills import LOW_FILLS
from misspa_dask._evaluation.comparators.tuned import COMPARATORS, Comparator, check_cells
from misspa_dask._evaluation.hiding import Exam, Hiding, Score
from misspa_dask._execution.progress import silent
from misspa_dask._kinds.description import Description
from misspa_dask._options.declaring import declared, settled, with_keywords
from misspa_dask._options.estimators import Basics, EvaluateOptions
from misspa_dask._wording import listed

_USUAL = (*METHODS, "mean", *COMPARATORS)
NAMES = (*_USUAL, *LOW_FILLS)
_OTHER_SPELLINGS = {"knnimpute": "knn", "misspalasso": "lasso", "autoimputer": "auto"}
_FEWEST_CELLS = 10
_COLUMNS = ["nrmse", "wrong_levels", "coverage", "seconds", "unfilled", "settings", "skipped"]


@dataclass(frozen=True, repr=False)
class Evaluation:
    scores: pd.DataFrame
    """A row for each method, best first: `nrmse`, the `coverage` of 90% intervals, `seconds`, the hidden
    cells left `unfilled`, the `settings` it chose, and why it was `skipped`, if it was. With
    categories it has the share of `wrong_levels` too, for which "mean" fills the commonest level."""
    by_feature: pd.DataFrame
    """Each method's root mean squared error, in the feature's standard deviations; NaN if none is hidden.
    For a category it is the share of wrong levels."""
    hidden: int
    """The number of cells scored."""

    def __repr__(self) -> str:
        width = max(len("method"), *(len(str(name)) for name in self.scores.index))
        levels = "wrong_levels" in self.scores
        heads = f"{'method':{width}}   NRMSE{'  wrong levels' * levels}  90% cover  seconds  settings"
        lines = [f"{self.hidden:,} hidden cells", heads]
        for name, row in self.scores.iterrows():
            if row.skipped:
                lines.append(f"{name!s:{width}}  skipped: {row.skipped}")
                continue
            cover = "" if np.isnan(row.coverage) else f"{row.coverage:.1%}"
            left = f" ({row.unfilled:,} cells left missing, scored as the mean)" * (row.unfilled > 0)
            errors = f"{row.nrmse:6.4f}" + (f"  {row.wrong_levels:12.1%}" if levels else "")
            line = f"{name!s:{width}}  {errors}  {cover:>9}  {row.seconds:7.2f}  {row.settings}{left}"
            lines.append(line.rstrip())
        return "\n".join(lines)


@with_keywords()
def evaluate(
    data: Any,
    methods: str | Sequence[Any] | Mapping[str, Any] | None = None,
    **options: Unpack[EvaluateOptions],
) -> Evaluation:
    """Hide observed cells, fill them by each method, and compare the fills with the truth.

    Every method tunes itself on the cells that remain. The NRMSE is the root of the mean squared
    error over the variance of the hidden cells, with each feature standardised for the score alone.
    Lazy data is never loaded whole, except by a comparator for which it is small enough.

    Parameters
    ----------
    data
        Whatever `impute` takes. It is not changed.
    methods : name, list or dict, optional
        Names from "auto", "misspa", "lasso", "mean", "knn", "softimpute" and "missglasso" (by default
        all of them), or estimators: this package's, or others with scikit-learn's interface. A dict
        gives each its label. One that cannot handle the data is skipped, with the reason.
        "minimum", "halfminimum" and "downshift" join the default where cells are hidden by intensity.
    """
    given = settled(evaluate, options)
    hide, hide_by, progress = given["hide"], given["hide_by"], given["progress"] or silent
    chosen = labelled(NAMES if methods is None and hide_by == "intensity" else methods)
    if not 0 < checks.number("hide", hide, 0, 1) < 1:
        raise MisspaError(f"hide={hide!r} must lie between 0 and 1, such as 0.1 for a tenth of the cells.")
    reader = AutoImputer(**{name: given[name] for name in (*declared(Basics), "scale")})
    reading = reader._reading(
        variables=(given["variable"],) if given["variable"] else (), layer=given["layer"]
    )
    container = open_container(data, reading)
    matrix, *others = container.matrices
    if others:
        raise MisspaError(f"Choose one of {listed(one.name for one in container.matrices)} with variable=.")
    if not all(matrix.values.shape):
        raise MisspaError(f"The data has the shape {matrix.values.shape}, so there is no cell to hide.")
    for remark in container.warnings:
        warnings.warn(remark, MisspaWarning, stacklevel=2)

    matrix = NumericLevels(matrix, reading.categorical).matrix
    book, names = reading.codebook, feature_names(matrix)
    if given["scale"] and book.fields & {*FOR_NUMBERS, "only_if", "formula"}:
        raise MisspaError(
            "scale changes the units that the codebook speaks of. Give each column's scale there."
        )
    check_columns(book, [matrix])
    warn_of_unmet_marks(book, matrix)
    ruled = Ruled(matrix, book, names)
    ruled.learn(reader._described(matrix))
    matrix, reader._read_book = ruled.seen(deduces=False), Codebook()
    hiding = Hiding(float(hide), reader._method().seed, reader._described(matrix))
    hiding = replace(hiding, spared=book.have(names, "role", USE) if "role" in book.fields else None)
    if checks.one_of("hide_by", hide_by, ("cell", "pattern", "intensity")) == "pattern":
        hiding = hiding.by_patterns_of(matrix.values)
    elif hide_by == "intensity":
        if matrix.levels:
            raise MisspaError("Levels have no intensity. Leave out categorical, or hide by cell or pattern.")
        hiding = hiding.by_intensity_in(matrix.values)

    Exam(
        np.full((2, 2), 0.5, matrix.values.dtype), Hiding(0.5, 0, Description.of_numbers(2))
    )  # Loads compiled code, untimed.
    start = time.perf_counter()
    exam = Exam(matrix.values, hiding)
    surveying = time.perf_counter() - start
    if exam.levels.cells < _FEWEST_CELLS and (exam.cells < _FEWEST_CELLS or not exam.spread > 1e-12):
        raise MisspaError(
            f"Only {exam.cells} hidden cells lie in features that vary, and a score needs {_FEWEST_CELLS} "
            "that differ. Raise hide (--hide), or give more data."
        )
    kept = LabelledMatrix(matrix.name, hiding.kept(matrix.values), matrix.samples, matrix.features)
    kept = replace(kept, contigs=matrix.contigs, levels=matrix.levels)
    if book:
        kept = replace(matrix, values=kept.values, limits=None)
    rows, by_feature = {}, {}
    for done, (label, method) in enumerate(chosen.items()):
        progress("methods", done, len(chosen))
        try:
            if isinstance(method, str) and method == "mean":
                score, seconds, settings = exam.score_of_the_mean(), surveying, ""
            else:
                score, seconds, settings = _run(method, kept, exam, hiding, book)
        except MisspaError as reason:
            rows[label] = np.nan, np.nan, np.nan, np.nan, 0, "", str(reason)
        else:
            rows[label] = (
                score.nrmse,
                score.wrong_levels,
                score.coverage,
                seconds,
                score.unfilled,
                settings,
                "",
            )
            by_feature[label] = score.by_feature
    progress("methods", len(chosen), len(chosen))
    scores = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("method")
    features = pd.Index(range(matrix.values.shape[1]) if matrix.features is None else matrix.features)
    table = pd.DataFrame(by_feature, index=features).rename_axis(index=["feature"] * features.nlevels)
    scores = scores.sort_values(["nrmse", "wrong_levels"], kind="stable")
    scores = scores if matrix.levels else scores.drop(columns="wrong_levels")
    return Evaluation(scores, table, exam.cells + exam.levels.cells)


def labelled(methods: Any) -> dict[Any, Any]:
    """The checked methods, each a name or an estimator, by their labels."""
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        given = _USUAL if methods is None else methods
        given = [given] if isinstance(given, str) or not np.iterable(given) else given
        pairs = [(one if isinstance(one, str) else type(one).__name__, one) for one in given]
    chosen = {label: _checked(method) for label, method in pairs}
    if not chosen:
        raise MisspaError(f"No method was given. Choose from {listed(NAMES)}.")
    if len(chosen) < len(pairs):
        raise MisspaError("Two methods have the same name. Give each once, or a dict that labels them.")
    return chosen


def _checked(method: Any) -> Any:
    if isinstance(method, str):
        name = _OTHER_SPELLINGS.get(method.lower(), method.lower())
        if name in NAMES:
            return name
    elif isinstance(method, BaseImputer):
        if method.sample_dim is not None or not np.all(pd.isna(method.missing_values)):
            raise MisspaError("Give sample_dim and missing_values to evaluate, and not to its estimators.")
        if method.codebook is not None:
            raise MisspaError("Give the codebook to evaluate, and not to its estimators.")
        if ReadOptions.of(categorical=method.categorical).categorical:
            raise MisspaError("Give categorical to evaluate, and not to its estimators.")
        return method
    elif hasattr(method, "fit_transform") and not isinstance(method, type):
        return method
    raise MisspaError(f"There is no method {method!r}. Choose from {listed(NAMES)}, or give an estimator.")


def _run(
    method: Any, kept: LabelledMatrix, exam: Exam, hiding: Hiding, book: Codebook
) -> tuple[Score, float, str]:
    """The score, the time taken to tune, fit and fill, and the chosen settings."""
    seed = hiding.seed
    if isinstance(method, str) and method not in LOW_FILLS:
        method = COMPARATORS.get(method) or estimator_class(method)().set_params(random_state=seed)
    if isinstance(method, BaseImputer):
        own = clone(method)
        own.codebook = book.without_marks_of(feature_names(kept)) if book else own.codebook
        return _run_own(own, kept, exam)
    (method.check_size if isinstance(method, Comparator) else check_cells)(*kept.values.shape)
    values = loaded(kept.values)
    start = time.perf_counter()
    if isinstance(method, Comparator):
        filled, settings = method.fill(values, seed)
    elif isinstance(method, str):
        low, settings = LOW_FILLS[method](values, bool(hiding.description.scaled), seed)
        filled = np.where(np.isnan(values), low, values)
    else:
        filled, settings = np.asarray(clone(method, safe=False).fit_transform(values.copy())), ""
    seconds = time.perf_counter() - start
    if filled.shape != values.shape:
        raise MisspaError(
            f"It turned the shape {values.shape} into {filled.shape}. scikit-learn's imputers keep it "
            "with keep_empty_features=True."
        )
    return exam.score(filled), seconds, settings


def _run_own(imputer: BaseImputer, kept: LabelledMatrix, exam: Exam) -> tuple[Score, float, str]:
    start = time.perf_counter()
    filled = imputer.fit(kept).set_output(transform="default").transform(kept)
    end = time.perf_counter()
    score = exam.score(filled, imputer.standard_error(kept))
    if not isinstance(filled, np.ndarray):  # A lazy result is worked out only as it is scored.
        end = time.perf_counter()
    choices = imputer.summary_["choices"]
    if isinstance(imputer, AutoImputer):
        parts = [
            f"{model.replace('_', ' ')} {one['weight']:.2f}"
            for model, one in choices.items()
            if one["weight"]
        ]
    else:
        parts = [f"{name} {one[name]:.3g}" for one in choices.values() for name in setting_names(one)]
    return score, end - start, ", ".join(parts)
