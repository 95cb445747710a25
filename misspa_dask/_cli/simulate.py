"""`misspa simulate`: write one of the paper's four models, block by block."""

import argparse

from misspa_dask._cli import cluster, progress
from misspa_dask._errors import MisspaError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("output", metavar="OUT", help="a Zarr store, or any file that convert can write")
    flag("--model", type=int, choices=(1, 2, 3, 4), default=4, help="the paper's model (default: 4)")
    flag("--samples", type=cluster.count, default=1000, metavar="N", help="rows (default: 1000)")
    flag("--features", type=cluster.count, default=100, metavar="P", help="columns (default: 100)")
    flag("--missing", type=float, default=0.1, metavar="SHARE", help="the share of gaps (default: 0.1)")
    flag("--seed", type=int, default=0, metavar="N", help="the same seed gives the same matrix (default: 0)")
    flag("--dtype", choices=("float32", "float64"), default="float32", help="(default: float32)")
    flag("--truth", metavar="PATH", help="also write the matrix without gaps")
    flag("--overwrite", action="store_true", help="replace existing outputs")
    progress.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.missing < 1 or args.seed < 0:
        raise MisspaError("--missing must be at least 0 and below 1, and --seed at least 0.")
    if args.truth == args.output:
        raise MisspaError("--truth names the output itself. Give it another path.")
    from misspa_dask._data.bare import BareMatrix
    from misspa_dask._data.document import Filled, WriteOptions
    from misspa_dask._data.formats import write_document
    from misspa_dask._evaluation.simulated import simulated
    from misspa_dask._storage.output import check_target

    shares = {args.output: args.missing} | ({args.truth: 0.0} if args.truth else {})
    for target in shares:
        check_target(target, [], overwrite=args.overwrite)
    with progress.showing_progress(args.quiet):
        for target, share in shares.items():
            values = simulated(args.model, args.samples, args.features, share, args.seed, args.dtype)
            write_document(
                BareMatrix(values), target, [Filled(values)], WriteOptions(overwrite=args.overwrite)
            )
            progress.say(f"Wrote {args.samples:,} x {args.features:,} of model {args.model} to {target}.")
    return 0
