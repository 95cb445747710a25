"""The flags that `impute` and `apply` share."""

import argparse

from misspa_dask._cli import cluster, progress, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", help="a file, a store or a URL")
    add("output", metavar="OUT", help="its name says the format, such as .zarr or .csv.gz")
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
        type=cluster.count,
        default=0,
        metavar="M",
        help="M random completions, for multiple imputation",
    )
    reading.add_arguments(parser)
    cluster.add_arguments(parser)
