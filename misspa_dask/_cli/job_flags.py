"""The flags that `impute` and `apply` share, and how their results are printed."""

import argparse
from collections.abc import Callable
from typing import Any

from misspa_dask._cli import cluster, progress, reading
from misspa_dask._cli.keywords import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="IN", help="a file, a store or a URL")
    add("destination", metavar="OUT", help="its name says the format, such as .zarr or .csv.gz")
    add("--overwrite", action="store_true", help="replace existing outputs, once the new ones are whole")
    add(
        "--resume", action="store_true", help="go on from the checkpoint of the same command, if there is one"
    )
    add("--no-checkpoint", action="store_true", help="keep nothing from which a stopped job could go on")
    add("--dry-run", action="store_true", help="print the plan and stop")
    progress.add_arguments(parser)
    add = parser.add_argument_group(
        "further outputs", "Variables or layers of OUT where its format has them, and else files beside it."
    ).add_argument
    add("--standard-error", action="store_true", help="the standard error of each cell; 0 where observed")
    add("--mask", action="store_true", help="which cells were filled")
    add(
        "--draws",
        type=count,
        metavar="M",
        help="M random completions, for multiple imputation",
    )
    reading.add_arguments(parser)
    cluster.add_arguments(parser)


def show(
    args: argparse.Namespace, result: dict[str, Any], describe: Callable[[dict[str, Any]], list[str]]
) -> None:
    if args.dry_run:
        for entry in result["matrices"]:
            print(f"Variable {entry['name']}\n" * (len(result["matrices"]) > 1) + entry["description"])
    elif not args.quiet and not result["already_finished"]:
        print(
            *describe(result), f"Wrote {', '.join(result['outputs'])} in {result['seconds']:.1f} s.", sep="\n"
        )
