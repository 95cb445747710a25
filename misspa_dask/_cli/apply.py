"""`misspa apply`: fill the gaps of new samples from a saved model."""

import argparse

import misspa_dask
from misspa_dask._cli import flags, job_result, progress
from misspa_dask._options.files import ApplyOptions

EXAMPLES = {
    "Fill new samples from what `misspa impute --save-model` kept.": "model.zarr new.csv filled.csv",
    "Again, with standard errors.": "model.zarr new.csv filled.csv --standard-error --overwrite",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, ApplyOptions, "model", "source", "destination")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        result = misspa_dask.apply_file(**flags.keywords(args), progress=listener)
    job_result.show(
        args, result, lambda fit: [f"Model: {fit['method']}, fitted on {fit['samples']:,} samples."]
    )
    return 0
