"""The codebook of data in memory, or of a file or store."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from misspa_dask._data.codebook_files import check_codebook_name, write_codebook
from misspa_dask._data.containers import open_container
from misspa_dask._data.document import WriteOptions
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.dry_run import describe
from misspa_dask._execution.runtime import Runtime
from misspa_dask._options.declaring import with_keywords
from misspa_dask._options.estimators import Splitting
from misspa_dask._options.files import CodebookOptions, Overwriting
from misspa_dask._options.reading import Path
from misspa_dask._storage.output import check_target
from misspa_dask._warning import warn
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, path_of
from misspa_dask._workflow.signals import exiting_on_signals


@with_keywords()
def codebook(
    data: Any,
    method: str | BaseImputer = "auto",
    *,
    destination: Path | None = None,
    **options: Unpack[CodebookOptions],
) -> pd.DataFrame:
    """Return a table of what filling `data` would do to each column, to edit and give back as `codebook=`.

    It takes a pass or two over the data, and fits no model. Given back unedited, it changes nothing.

    Parameters
    ----------
    data : path, URL, or whatever `impute` takes
        It is not changed.
    method : {"auto", "misspa", "lasso"} or an estimator
        As for `impute`.
    destination : path, optional
        A CSV or xlsx file to write the table to, as `misspa codebook` does.
    """
    given = Options("codebook", options)
    estimator, split = given.estimator(method), given.of(Splitting)
    reading, overwrite = given.reading(estimator=estimator), given.of(Overwriting)["overwrite"]
    given.finish()
    reading = replace(reading, **estimator._known_columns(split["groups"], split["subjects"], split["time"]))
    sources = [os.fspath(data)] if isinstance(data, str | os.PathLike) else []
    if target := destination and path_of("destination", destination):
        check_codebook_name(target)
        check_target(target, sources, overwrite=overwrite, storage_options=reading.storage_options)
    with exiting_on_signals(), ExitStack() as cleanup:
        if sources:
            document = cleanup.enter_context(closing(open_input(sources[0], reading)))
        else:
            axis = options.get("sample_dim", estimator.sample_dim)
            document = open_container(data, replace(reading, sample_dim=axis))
            for text in document.warnings:
                warn(text)
        table = describe(
            estimator, document, split["groups"], split["panels"], Runtime(progress=reading.progress)
        )
    if target:
        write_codebook(table, target, WriteOptions(overwrite, storage_options=reading.storage_options))
    return table
