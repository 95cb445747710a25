"""`misspa evaluate`: hide observed cells, and compare the methods on them."""

import argparse
import json
import logging
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from misspa_dask._cli import cluster, progress, reading
from misspa_dask._errors import MisspaError

if TYPE_CHECKING:
    from misspa_dask._data.document import LabelledMatrix
    from misspa_dask._evaluation.evaluate import Evaluation

_LOADED_CELLS = 10_000_000
_WORST_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("input", metavar="IN", help="a file, a store or a URL")
    flag(
        "--method",
        action="append",
        metavar="NAME",
        help="auto, misspa, lasso, mean, knn, softimpute or missglasso; repeatable (default: all)",
    )
    flag("--hide", type=float, default=0.1, metavar="SHARE", help="of the observed cells (default: 0.1)")
    flag("--seed", type=int, default=0, metavar="N", help="chooses the hidden cells (default: 0)")
    flag("--scale", choices=("log", "logit"), help="run and score every method on this scale")
    flag("--infinite", choices=("error", "missing"), default="error", help="what an infinite value is")
    flag("--by-feature", metavar="FILE.csv", help="write each feature's error under each method")
    flag("--overwrite", action="store_true", help="replace that file")
    flag("--json", action="store_true", help="print one JSON object")
    progress.add_arguments(parser)
    reading.add_arguments(parser)
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    import pandas as pd

    from misspa_dask._data.document import WriteOptions
    from misspa_dask._data.formats import open_document
    from misspa_dask._evaluation.evaluate import evaluate, labelled
    from misspa_dask._storage.location import Location
    from misspa_dask._storage.output import check_target, whole_file

    methods, options = labelled(args.method), reading.options(args)
    storage = options.storage_options
    cluster.resources(args)
    if args.by_feature:
        if not Location.of(args.by_feature, storage).name.lower().endswith(".csv"):
            raise MisspaError("--by-feature writes a CSV file. Give it a name that ends in .csv.")
        check_target(args.by_feature, [args.input], overwrite=args.overwrite, storage_options=storage)
    with ExitStack() as stack:
        stack.enter_context(progress.showing_progress(args.quiet))
        progress.logger.addFilter(_is_no_plan)
        stack.callback(progress.logger.removeFilter, _is_no_plan)
        document = stack.enter_context(closing(open_document(args.input, options)))
        for remark in document.remarks:
            progress.say(remark)
        stack.enter_context(cluster.connect(args, large=any(map(_is_large, document.matrices))))
        settings = {
            "hide": args.hide,
            "random_state": args.seed,
            "scale": args.scale,
            "infinite": args.infinite,
        }
        results = {m.name: evaluate(_loaded_if_small(m), methods, **settings) for m in document.matrices}

    if args.json:
        entries = [_entry(name, result) for name, result in results.items()]
        print(json.dumps({**entries[0], "matrices": entries}, indent=2))
    else:
        for name, result in results.items():
            print(*[name] * (len(results) > 1), result, *_worst_features(result), sep="\n")
    if args.by_feature:
        tables = {name: result.by_feature for name, result in results.items()}
        table = pd.concat(tables, names=["variable"]) if len(tables) > 1 else next(iter(tables.values()))
        with whole_file(args.by_feature, WriteOptions(args.overwrite, storage_options=storage)) as path:
            table.to_csv(path, float_format="%.6g")
    if any(result.by_feature.columns.empty for result in results.values()):
        raise MisspaError("Every method was skipped. Choose another with --method.")
    return 0


def _is_no_plan(record: logging.LogRecord) -> bool:
    """Every fit logs its plan, and together they would bury the comparison."""
    return not record.getMessage().startswith("Plan for ")


def _is_large(matrix: "LabelledMatrix") -> bool:
    from misspa_dask._estimators.auto import AutoImputer

    try:
        return AutoImputer()._plan_matrix(matrix.values.shape, matrix.values.dtype).is_large
    except MisspaError:  # Too much for this process. If it is too much for workers too, the method says so.
        return all(matrix.values.shape)


def _loaded_if_small(matrix: "LabelledMatrix") -> "LabelledMatrix":
    """Each method reads the matrix several times, and its time should not be that of the store."""
    from misspa_dask._evaluation.blocks import loaded

    n, p = matrix.values.shape
    return replace(matrix, values=loaded(matrix.values)) if 0 < n * p <= _LOADED_CELLS else matrix


def _entry(name: str, result: "Evaluation") -> dict[str, Any]:
    scores = json.loads(result.scores.to_json(orient="index"))
    return {"name": name, "hidden": result.hidden, "methods": scores}


def _worst_features(result: "Evaluation") -> list[str]:
    if result.by_feature.columns.empty:
        return []
    best = result.scores.index[0]
    worst = result.by_feature[best].dropna().nlargest(_WORST_SHOWN)
    return [
        f"Worst features under {best}: {', '.join(f'{name} {error:.2f}' for name, error in worst.items())}"
    ]
