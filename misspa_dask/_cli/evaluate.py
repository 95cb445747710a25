"""`misspa evaluate`: hide observed cells, and compare the methods on them."""

import argparse
import json
import logging
from typing import Any

import misspa_dask
from misspa_dask._cli import cluster, progress, reading
from misspa_dask._cli.keywords import keywords

_WORST_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("source", metavar="IN", help="a file, a store or a URL")
    flag(
        "--method",
        action="append",
        metavar="NAME",
        help="auto, misspa, lasso, mean, knn, softimpute or missglasso; repeatable (default: all); "
        "also minimum, halfminimum or downshift, which --hide-by intensity adds",
    )
    flag("--hide", type=float, metavar="SHARE", help="of the observed cells (default: 0.1)")
    flag(
        "--hide-by",
        choices=("cell", "pattern", "intensity"),
        help="hide single cells (default), lend samples one another's real patterns of gaps, "
        "or hide low values most often",
    )
    flag("--seed", type=int, metavar="N", help="chooses the hidden cells (default: 0)")
    flag("--scale", choices=("log", "logit"), help="run and score every method on this scale")
    flag("--infinite", choices=("error", "missing"), help="what an infinite value is")
    flag("--by-feature", metavar="FILE.csv", help="write each feature's error under each method")
    flag("--overwrite", action="store_true", help="replace that file")
    flag("--json", action="store_true", help="print one JSON object")
    progress.add_arguments(parser)
    reading.add_arguments(parser)
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    progress.logger.addFilter(_is_no_plan)
    try:
        with progress.showing_progress(args.quiet) as listener:
            results = misspa_dask.evaluate_file(**keywords(args), progress=listener)
    finally:
        progress.logger.removeFilter(_is_no_plan)
    if args.json:
        entries = [_entry(name, result) for name, result in results.items()]
        print(json.dumps({**entries[0], "matrices": entries}, indent=2))
    else:
        for name, result in results.items():
            print(*[name] * (len(results) > 1), result, *_worst_features(result), sep="\n")
    if any(result.by_feature.columns.empty for result in results.values()):
        raise misspa_dask.MisspaError("Every method was skipped. Choose another with --method.")
    return 0


def _is_no_plan(record: logging.LogRecord) -> bool:
    """Every fit logs its plan, and together they would bury the comparison."""
    return not record.getMessage().startswith("Plan for ")


def _entry(name: str, result: Any) -> dict[str, Any]:
    scores = json.loads(result.scores.to_json(orient="index"))
    return {"name": name, "hidden": result.hidden, "methods": scores}


def _worst_features(result: Any) -> list[str]:
    if result.by_feature.columns.empty:
        return []
    best = result.scores.index[0]
    worst = result.by_feature[best].dropna().nlargest(_WORST_SHOWN)
    return [
        f"Worst features under {best}: {', '.join(f'{name} {error:.2f}' for name, error in worst.items())}"
    ]
