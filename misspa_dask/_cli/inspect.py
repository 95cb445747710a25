"""`misspa inspect`: how an input is read, where its gaps are, and what filling them would take."""

import argparse
import json
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Any

from misspa_dask._cli import cluster, method, progress, reading
from misspa_dask._errors import MisspaError

if TYPE_CHECKING:
    import numpy as np

    from misspa_dask._data.document import Document, LabelledMatrix
    from misspa_dask._estimators.base import BaseImputer
    from misspa_dask._execution.plan import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a file, a store or a URL")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    progress.add_arguments(parser)
    reading.add_arguments(parser)
    method.add_arguments(parser)
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from misspa_dask._data.formats import open_document

    estimator, options = method.estimator(args), reading.options(args)
    cluster.resources(args)
    with progress.showing_progress(args.quiet), closing(open_document(args.input, options)) as document:
        facts = [_facts(document, matrix) for matrix in document.matrices]
        plans: list[str] = []
        # Only a running cluster has to be asked for its size. No worker is started.
        with cluster.connect(args, large=False) if args.scheduler else nullcontext():
            for matrix, own in zip(document.matrices, facts, strict=True):
                try:
                    plan = _plan(estimator, matrix, args)
                    own.update(plan=plan.as_dict(), refusal=None)
                    plans.append(plan.describe())
                except MisspaError as error:
                    own.update(plan=None, refusal=str(error))
                    plans.append(f"The job would be refused: {error}")
    if args.json:
        print(json.dumps({**facts[0], "remarks": list(document.remarks), "matrices": facts}, indent=2))
    else:
        print(*document.remarks, sep="\n")
        for own, sentence in zip(facts, plans, strict=True):
            print(f"\n{own['name']}" if len(facts) > 1 else "", *_lines(own), sentence, sep="\n")
    return 0


def _plan(estimator: "BaseImputer", matrix: "LabelledMatrix", args: argparse.Namespace) -> "Plan":
    from misspa_dask._cli.planning import for_fitting, plan_job

    return plan_job(args, [matrix], for_fitting(estimator))[0].plan


def _facts(document: "Document", matrix: "LabelledMatrix") -> dict[str, Any]:
    from misspa_dask._data.census import take_census, worst
    from misspa_dask._data.formats import CONTAINERS
    from misspa_dask._data.tables.arrangement import Arrangement

    def named(ranked: list[tuple[int, int]], labels: "np.ndarray | None") -> list[dict[str, Any]]:
        return [
            {"index": index, "label": None if labels is None else str(labels[index]), "missing": count}
            for index, count in ranked
        ]

    samples, features = map(int, matrix.values.shape)
    if not samples * features:
        raise MisspaError(f"{matrix.name!r} has the shape {samples} x {features}, so it holds no values.")
    census = take_census(matrix.values)
    missing = int(census.by_feature.sum())
    return {
        "name": matrix.name,
        "samples": samples,
        "features": features,
        "samples_in": None if document.format in CONTAINERS else Arrangement.of(matrix).samples_in,
        "missing": missing,
        "missing_share": missing / (samples * features),
        "infinite": census.infinite,
        "patterns": census.patterns,
        "complete_samples": census.complete_samples,
        "empty_samples": census.empty_samples,
        "complete_features": int((census.by_feature == 0).sum()),
        "empty_features": int((census.by_feature == samples).sum()),
        "worst_samples": named(census.worst_samples, matrix.samples),
        "worst_features": named(worst(census.by_feature), matrix.features),
    }


def _lines(facts: dict[str, Any]) -> list[str]:
    from misspa_dask._data.census import MOST_PATTERNS
    from misspa_dask._data.tables.layout import shown

    rows = {}
    for kind in ("samples", "features"):
        complete, empty = facts[f"complete_{kind}"], facts[f"empty_{kind}"]
        rows[kind] = f"{facts[kind]:,} ({complete:,} complete, {empty:,} never observed)"
    rows["missing"] = f"{facts['missing']:,} ({100 * facts['missing_share']:.3g}%)"
    if facts["infinite"]:
        rows["infinite"] = f"{facts['infinite']:,} (refused, unless --infinite missing is given)"
    rows["patterns"] = f"{facts['patterns']:,}{' or more' * (facts['patterns'] == MOST_PATTERNS)}"
    for kind, cells in (("samples", facts["features"]), ("features", facts["samples"])):
        for rank, entry in enumerate(facts[f"worst_{kind}"]):
            name = f"number {entry['index'] + 1}" if entry["label"] is None else shown(entry["label"])
            line = f"{entry['missing'] / cells:4.0%}  {name}"
            rows[f"worst {kind}"] = f"{rows[f'worst {kind}']}\n{'':16}{line}" if rank else line
    return [f"{title:<16}{text}" for title, text in rows.items()]
