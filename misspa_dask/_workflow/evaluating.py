"""Comparing methods on the observed cells of a file or store."""

from contextlib import closing
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from misspa_dask._cluster.placement import local_resources
from misspa_dask._data.document import LabelledMatrix, WriteOptions
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.auto import AutoImputer
from misspa_dask._evaluation.blocks import loaded
from misspa_dask._evaluation.evaluate import Evaluation, evaluate, labelled
from misspa_dask._options.declaring import declared, with_keywords
from misspa_dask._options.estimators import Comparison
from misspa_dask._options.files import EvaluateFileOptions, Overwriting
from misspa_dask._options.reading import Cells, Path
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import check_target, whole_file
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, path_of
from misspa_dask._workflow.signals import exiting_on_signals
from misspa_dask._workflow.workers import workers_for_job

_LOADED_CELLS = 10_000_000


@with_keywords()
def evaluate_file(
    source: Path, method: Any = None, **options: Unpack[EvaluateFileOptions]
) -> dict[str, Evaluation]:
    """Run `evaluate` on each matrix of a file or store, as `misspa evaluate` does.

    `method` is what `evaluate` takes as `methods`. The results come under the matrices' names.
    """
    source, methods, given = path_of("source", source), labelled(method), Options("evaluate_file", options)
    names = declared(Comparison).keys() - declared(Cells).keys()  # the latter are used up in reading
    settings = {name: given.peek(name) for name in names if given.peek(name) is not None}
    reading, placement = given.reading(), given.placement()
    settings["codebook"] = reading.codebook
    by_feature, overwrite = given.peek("by_feature"), given.of(Overwriting)["overwrite"]
    given.take([*names, "by_feature"])
    given.finish()
    storage, table_path = reading.storage_options, by_feature and path_of("by_feature", by_feature)
    if table_path:
        if not Location.of(table_path, storage).name.lower().endswith(".csv"):
            raise MisspaError("--by-feature writes a CSV file. Give it a name that ends in .csv.")
        check_target(str(table_path), [source], overwrite=overwrite, storage_options=storage)
    with exiting_on_signals(), closing(open_input(source, reading)) as document:
        matrices = document.matrices
        with workers_for_job(placement, local_resources() if any(map(_is_large, matrices)) else None):
            results = {m.name: evaluate(_loaded_if_small(m), methods, **settings) for m in matrices}
    if table_path:
        tables = {name: result.by_feature for name, result in results.items()}
        table = pd.concat(tables, names=["variable"]) if len(tables) > 1 else next(iter(tables.values()))
        with whole_file(str(table_path), WriteOptions(overwrite, storage_options=storage)) as path:
            table.to_csv(path, float_format="%.6g")
    return results


def _is_large(matrix: LabelledMatrix) -> bool:
    try:
        return AutoImputer()._plan_matrix(matrix.values.shape, matrix.values.dtype).is_large
    except MisspaError:  # Too much for this process. If it is too much for workers too, the method says so.
        return all(matrix.values.shape)


def _loaded_if_small(matrix: LabelledMatrix) -> LabelledMatrix:
    """Each method reads the matrix several times, and its time should not be that of the store."""
    n, p = matrix.values.shape
    return replace(matrix, values=loaded(matrix.values)) if 0 < n * p <= _LOADED_CELLS else matrix
