"""`misspa impute`: fit a model to the input, and write the input with its gaps filled."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from misspa_dask._cli import job_flags, method, progress, report
from misspa_dask._errors import MisspaWarning

if TYPE_CHECKING:
    from misspa_dask._cli.job import Job
    from misspa_dask._estimators.base import BaseImputer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    job_flags.add_arguments(parser)
    method.add_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--groups", metavar="NAME", help="fit within each group of samples with the same such annotation")
    add("--panels", metavar="NAME", help="predict a feature only from those with the same such annotation")
    add("--save-model", metavar="PATH", help="keep the fitted model, for `misspa apply`")
    report.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from misspa_dask._cli.job import Job
    from misspa_dask._cli.planning import for_fitting
    from misspa_dask._estimators.settings import identifying_settings as settings

    estimator = method.estimator(args)
    report.check(args)
    with progress.showing_progress(args.quiet), _recording() as warned, Job(args) as job:
        planner = for_fitting(estimator, args.groups, args.panels)
        how = {"method": type(estimator).__name__, "groups": args.groups, "panels": args.panels}
        matrices = job.start({**how, **settings(estimator)}, planner, extras=_extras(args))
        if matrices is None:
            return 0
        estimator._learn(job.data(matrices), args.groups, args.panels, runtime=job.runtime, once=True)
        filler = _saved(estimator, job) if args.save_model else estimator
        results = job.results(filler, matrices)
        if args.report:
            members = list(estimator.estimators_.values()) if len(matrices) > 1 else [estimator]
            report.write(args, matrices, members, results, warned, job.ledger.begin(args.report))
        job.write(results, estimator)
    job.summarise(_summary(estimator.summary_), _extras(args))
    return 0


def _summary(summary: dict[str, Any]) -> list[str]:
    samples, features, gaps = summary["samples"], summary["features"], summary["missing"]
    share = gaps / (samples * features)
    weights = {name: choice["weight"] for name, choice in summary.get("choices", {}).items()}
    blend = ", ".join(f"{name.replace('_', ' ')} {weight:.2f}" for name, weight in weights.items() if weight)
    detail = f" ({blend})" if summary["method"] == "auto" and blend else ""
    for split in ("groups", "variables"):
        detail += f", in {len(summary[split])} {split}" if split in summary else ""
    error, baseline = summary["held_out_error"], summary["mean_fill_error"]
    return [
        f"Input: {samples:,} samples x {features:,} features, with {gaps:,} gaps ({share:.1%}).",
        f"Method: {summary['method']}{detail}.",
        "Held-out error: too few observed cells to measure it."
        if error is None or baseline is None
        else f"Held-out error (NRMSE): {error:.3f}, against {baseline:.3f} for mean filling.",
    ]


def _extras(args: argparse.Namespace) -> list[str]:
    return [name for name in (args.save_model, args.report) if name]


def _saved(estimator: "BaseImputer", job: "Job") -> "BaseImputer":
    """Save the model, and return the estimator to fill with."""
    from misspa_dask._estimators.persistence import load
    from misspa_dask._estimators.saving import save
    from misspa_dask._execution.fit import Deferred

    path = job.args.save_model
    if not job.ledger.is_written(path):
        options = job.ledger.begin(path)
        save(estimator, path, options)
        job.ledger.end(path)
    # Saving has fitted the panels of a wide matrix, which filling would otherwise fit again.
    deferred = any(isinstance(part, Deferred) for leaf in estimator._leaves() for part in leaf._fit.parts)
    return load(path, storage_options=job.storage) if deferred else estimator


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
