"""`misspa apply`: fill the gaps of new samples from a saved model."""

import argparse

from misspa_dask._cli import job_flags, progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="from --save-model, or from an estimator's save")
    job_flags.add_arguments(parser)
    parser.add_argument(
        "--groups",
        metavar="NAME",
        help="the annotation with each sample's group (default: the one at the fit)",
    )


def run(args: argparse.Namespace) -> int:
    from misspa_dask._cli.job import Job
    from misspa_dask._cli.planning import for_applying
    from misspa_dask._estimators.persistence import load

    with progress.showing_progress(args.quiet), Job(args) as job:
        estimator = load(args.model, storage_options=job.storage)
        matrices = job.start({"groups": args.groups}, for_applying(estimator), inputs=[args.model])
        if matrices is None:
            return 0
        job.write(job.results(estimator, matrices, groups=args.groups), estimator)
    summary = estimator.summary_
    job.summarise([f"Model: {summary['method']}, fitted on {summary['samples']:,} samples."])
    return 0
