"""How an input is read, where its gaps are, and what filling them would take."""

from contextlib import closing, nullcontext
from typing import Any, Unpack

import numpy as np

from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._data.gap_counts import MOST_PATTERNS, count_gaps, worst
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._execution.progress import Listener
from misspa_dask._options.declaring import with_keywords
from misspa_dask._options.files import InspectOptions
from misspa_dask._options.reading import Path
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, path_of
from misspa_dask._workflow.planning import for_fitting, plan_job
from misspa_dask._workflow.signals import exiting_on_signals
from misspa_dask._workflow.workers import workers_for_job


@with_keywords()
def inspect_file(
    source: Path, method: str | BaseImputer = "auto", **options: Unpack[InspectOptions]
) -> dict[str, Any]:
    """Count the gaps of a file or store and plan the job, without running it, as `misspa inspect` does.

    No worker is started. The result has the `remarks` on how the input was read, and an entry in `matrices`
    for each matrix: its shape and gaps, and the `plan` with its `description`, or else the `refusal`.
    The first matrix's entries also stand at the top.
    """
    given = Options("inspect_file", options)
    estimator = given.estimator(method)
    reading, placement = given.reading(estimator=estimator), given.placement()
    given.finish()
    with (
        exiting_on_signals(),
        closing(open_input(path_of("source", source), reading, log=False, masks=True)) as document,
    ):
        entries = [_facts(document, matrix, reading.progress) for matrix in document.matrices]
        # Only a running cluster has to be asked for its size.
        with workers_for_job(placement) if placement.scheduler else nullcontext():
            for matrix, entry in zip(document.matrices, entries, strict=True):
                try:
                    entry.update(
                        plan_job(placement, [matrix], for_fitting(estimator))[0].as_dict(), refusal=None
                    )
                except MisspaError as error:
                    entry.update(plan=None, description=None, refusal=str(error))
    return {**entries[0], "remarks": list(document.remarks), "matrices": entries}


def _facts(document: Document, matrix: LabelledMatrix, progress: Listener) -> dict[str, Any]:
    def named(ranked: list[tuple[int, int]], labels: np.ndarray | None) -> list[dict[str, Any]]:
        return [
            {"index": index, "label": None if labels is None else str(labels[index]), "missing": count}
            for index, count in ranked
        ]

    samples, features = map(int, matrix.values.shape)
    if not samples * features:
        raise MisspaError(f"{matrix.name!r} has the shape {samples} x {features}, so it holds no values.")
    counts = count_gaps(matrix.values, progress)
    is_dataset = document.format is not None and "further outputs" in document.format.holds
    missing = int(counts.by_feature.sum())
    return {
        "name": matrix.name,
        "samples": samples,
        "features": features,
        "samples_in": None if is_dataset else Arrangement.of(matrix).samples_in,
        "missing": missing,
        "missing_share": missing / (samples * features),
        "infinite": counts.infinite,
        "patterns": counts.patterns,
        "all_patterns_counted": counts.patterns < MOST_PATTERNS,
        "complete_samples": counts.complete_samples,
        "empty_samples": counts.empty_samples,
        "complete_features": int((counts.by_feature == 0).sum()),
        "empty_features": int((counts.by_feature == samples).sum()),
        "worst_samples": named(counts.worst_samples, matrix.samples),
        "worst_features": named(worst(counts.by_feature), matrix.features),
    }
