"""Filling a file or store, from a new fit or from a saved model."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

from misspa_dask._data.document import Filled
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.keys import given_keys
from misspa_dask._estimators.persistence import load
from misspa_dask._estimators.saving import save
from misspa_dask._estimators.settings import identifying_settings
from misspa_dask._options.declaring import with_keywords
from misspa_dask._options.files import ApplyOptions, ImputeFileOptions
from misspa_dask._options.reading import Path
from misspa_dask._report.writing import check_installed, write_page
from misspa_dask._storage.location import Location
from misspa_dask._workflow.options import Options, path_of
from misspa_dask._workflow.planning import for_applying, for_fitting
from misspa_dask._workflow.run import FileRun
from misspa_dask._workflow.signals import exiting_on_signals


@with_keywords()
def impute_file(
    source: Path, destination: Path, method: str | BaseImputer = "auto", **options: Unpack[ImputeFileOptions]
) -> dict[str, Any]:
    """Fill the gaps of a file or store, as `misspa impute` does, and return the summary.

    The destination appears whole or not at all, and a job that was stopped goes on with `resume=True`.
    The work runs on the workers that the options name, or else on the active Dask client. With neither,
    a large job starts workers on this machine.

    Parameters
    ----------
    source, destination : path or URL
        Each name says its format. The source is never changed.
    method : {"auto", "misspa", "lasso"} or an estimator
        An estimator gives its settings, and is not changed.

    Returns
    -------
    dict
        The estimator's `summary_`, with the `outputs` written and the `seconds` taken. If `resume` finds
        the job `already_finished`, only what the destination records. With `dry_run`, the `plan` and its
        `description`.
    """
    source, destination = path_of("source", source), path_of("destination", destination)
    groups, panels = options.pop("groups", None), options.pop("panels", None)
    keys = given_keys(options.pop("subjects", None), options.pop("time", None))
    save_model, report = options.pop("save_model", None), options.pop("report", None)
    model = None if save_model is None else path_of("save_model", save_model)
    page = None if report is None else _checked_report(path_of("report", report))
    given = Options("impute_file", options)
    estimator = given.estimator(method)
    settings = {"method": type(estimator).__name__, "groups": groups, "panels": panels}
    settings |= keys | identifying_settings(estimator)
    extras = [name for name in (model, page) if name is not None]
    with (
        exiting_on_signals(),
        _recording() as warned,
        FileRun(source, destination, given, estimator, groups, keys) as run,
    ):
        planner = for_fitting(estimator, groups, panels)
        if early := run.start("impute", settings, planner, extras=extras, model=model):
            return early
        estimator._learn(run.document, groups, panels, runtime=run.runtime, once=True, **keys)
        results = run.results(estimator if model is None else _saved(estimator, model, run), groups)
        if page is not None:
            _write_report(page, Location.of(source).name, run, estimator, groups, results, warned)
        return run.write(results, estimator)


@with_keywords()
def apply_file(
    model: Path, source: Path, destination: Path, **options: Unpack[ApplyOptions]
) -> dict[str, Any]:
    """Fill a file or store from a saved model, without fitting, as `misspa apply` does.

    `model` comes from an estimator's `save`, or from `save_model`. The result is that of `impute_file`.
    """
    model, source = path_of("model", model), path_of("source", source)
    groups = options.pop("groups", None)
    keys = given_keys(options.pop("subjects", None), options.pop("time", None))
    given = Options("apply_file", options)
    estimator = load(model, storage_options=given.peek("storage_options"))
    with (
        exiting_on_signals(),
        FileRun(source, path_of("destination", destination), given, estimator, groups, keys) as run,
    ):
        early = run.start("apply", {"groups": groups, **keys}, for_applying(estimator), inputs=[model])
        return early or run.write(run.results(estimator, groups), estimator)


def _checked_report(path: str) -> str:
    """Refuse, before any work, a report that could not be written after it."""
    if not Location.of(path).name.lower().endswith((".html", ".htm")):
        raise MisspaError("The report is an HTML page. Give --report a name that ends in .html.")
    check_installed()
    return path


def _write_report(
    path: str,
    title: str,
    run: FileRun,
    estimator: BaseImputer,
    groups: Any,
    results: Sequence[Filled],
    warned: list[str],
) -> None:
    from misspa_dask._report.page import subjects_of

    filled = [result.values for result in results]
    subjects = subjects_of(estimator, estimator._open(run.document, groups), filled, groups)
    write_page(path, title, subjects, warned, run.folder.begin(path))


def _saved(estimator: BaseImputer, path: str, run: FileRun) -> BaseImputer:
    """Save the model, and return the estimator to fill with."""
    if not run.folder.is_written(path):
        save(estimator, path, run.folder.begin(path))
        run.folder.end(path)
    # Saving has fitted the windows of a wide matrix, which filling would otherwise fit again.
    deferred = any(leaf._fit.is_deferred for leaf in estimator._leaves())
    return load(path, storage_options=run.storage_options) if deferred else estimator


@contextmanager
def _recording() -> Iterator[list[str]]:
    """Collect the warnings for the report, while they are shown as usual."""
    texts: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, MisspaWarning) and str(message) not in texts:
            texts.append(str(message))
        show(message, category, *where, **more)

    warnings.showwarning = record
    try:
        yield texts
    finally:
        warnings.showwarning = show
