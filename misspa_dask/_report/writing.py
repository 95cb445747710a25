"""Writing the report, whole or not at all."""

import importlib.util
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from misspa_dask._data.document import WriteOptions
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._execution.runtime import Runtime
from misspa_dask._storage.output import whole_file

if TYPE_CHECKING:
    from misspa_dask._report.page import Subject


def check_installed() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise MisspaError(
            "The report needs matplotlib. Run `pip install matplotlib`, or add the extra `report`."
        )


def write_page(
    target: str, title: str, subjects: Sequence["Subject"], warnings: Sequence[str], options: WriteOptions
) -> None:
    from misspa_dask._report.page import render

    with whole_file(target, options) as path:
        path.write_text(render(title, subjects, warnings), encoding="utf-8", errors="replace")


def write_report(
    imputer: BaseImputer,
    data: Any,
    path: str | os.PathLike[str],
    *,
    groups: Any = None,
    subjects: Any = None,
    time: Any = None,
    title: str = "Imputation",
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained HTML page on how far the fills of `data` can be trusted.

    Parameters
    ----------
    imputer : fitted estimator
    data
        What it was fitted to. It is read once more, and a few of its blocks are filled.
    path : path or URL
    groups, subjects, time
        As for `transform`.
    """
    check_installed()
    from misspa_dask._report.page import subjects_of

    if not isinstance(imputer, BaseImputer):
        raise MisspaError(f"Give a fitted estimator first and then the data, not a {type(imputer).__name__}.")
    document = imputer._open(data, groups, subjects, time)
    for matrix in document.matrices:
        own = imputer._of_variable(matrix.name)
        rows = sum(leaf._fit.survey.rows for leaf in own._leaves())
        if own._schema.order_of(matrix, type(imputer).__name__) is not None or rows != matrix.values.shape[0]:
            raise MisspaError(
                f"The report describes a fit. Give the {rows:,} samples that the estimator was fitted to, "
                "with the features in the same order."
            )
    shown = subjects_of(imputer, document, imputer._cells(document, "values", groups, Runtime()), groups)
    options = WriteOptions(overwrite, storage_options=storage_options or {})
    write_page(os.fspath(path), title, shown, (), options)
