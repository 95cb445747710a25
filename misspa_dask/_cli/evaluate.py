"""`misspa evaluate`: hide observed cells, and compare the methods on them."""

import argparse
import json
import logging
from typing import Any

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import EvaluateFileOptions

_WORST_SHOWN = 5
EXAMPLES = {
    "Compare all methods on a tenth of the observed cells.": "gaps.csv",
    "Compare two, feature by feature.": "gaps.csv --method auto --method knn --by-feature errors.csv",
    "Hide cells as the real gaps lie.": "gaps.csv --hide-by pattern",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        action="append",
        metavar="NAME",
        help="One of auto, misspa, lasso, mean, knn, softimpute and missglasso (by default all), or of "
        "minimum, halfminimum and downshift, which --hide-by intensity adds. It may be repeated.",
    )
    flags.add(parser, EvaluateFileOptions, "source")
    parser.add_argument("--json", action="store_true", help="Print one JSON object.")


def run(args: argparse.Namespace) -> int:
    progress.logger.addFilter(_is_no_plan)
    try:
        with progress.showing_progress(args.quiet) as listener:
            results = misspa_dask.evaluate_file(**flags.keywords(args), progress=listener)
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
