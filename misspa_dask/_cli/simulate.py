"""`misspa simulate`: write one of the paper's four models, block by block."""

import argparse

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import SimulateOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, SimulateOptions, "destination")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.simulate_file(**flags.keywords(args), progress=listener)
    return 0
