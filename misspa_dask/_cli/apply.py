"""`misspa apply`: fill the gaps of new samples from a saved model."""

import argparse

import misspa_dask
from misspa_dask._cli import job_flags, progress
from misspa_dask._cli.keywords import keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="from --save-model, or from an estimator's save")
    job_flags.add_arguments(parser)
    parser.add_argument(
        "--groups",
        metavar="NAME",
        help="the annotation with each sample's group (default: the one at the fit)",
    )


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        result = misspa_dask.apply_file(**keywords(args), progress=listener)
    job_flags.show(
        args, result, lambda fit: [f"Model: {fit['method']}, fitted on {fit['samples']:,} samples."]
    )
    return 0
