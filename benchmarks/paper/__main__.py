"""Reproduce the paper's tables and figures: `python -m benchmarks.paper --data FOLDER`."""

import argparse
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper import figures, tables
from benchmarks.paper.experiments import experiments
from benchmarks.paper.methods import METHODS
from benchmarks.paper.results import Results

PARTS = ("low", "high", "real", "gaps", "timing", "likelihood")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds matrices/*.csv.gz")
    parser.add_argument(
        "--out", type=Path, default=Path("scratch/paper"), help="for the tables, figures and finished runs"
    )
    parser.add_argument("--runs", type=int, help="runs of every method (the paper: 50; default: by cost)")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="run only these")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="run only these")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="start no run after this long")
    return parser.parse_args()


def run_missing(args: argparse.Namespace, results: Results) -> int:
    """Make the runs that are not kept yet, first runs first. Return how many are still to do."""
    chosen = [one for one in experiments() if one.part in args.parts and one.method in args.methods]
    wanted = [(run, one) for one in chosen for run in range(args.runs or one.runs)]
    waiting = sorted((pair for pair in wanted if not results.has(pair[1].key, pair[0])), key=lambda x: x[0])
    deadline = time.monotonic() + args.seconds
    for done, (run, one) in enumerate(waiting):
        start = time.monotonic()
        if start > deadline:
            return len(waiting) - done
        result = one.measure(one.case, one.method, args.data, run)
        results.add(one.key, run, result)
        took = time.monotonic() - start
        print(
            f"{one.case.name}, {one.method}, run {run + 1}: {result['nrmse']:.4f} in {took:.1f} s", flush=True
        )
    return 0


def main() -> None:
    args = parse()
    args.out.mkdir(parents=True, exist_ok=True)
    results = Results(args.out / "runs.jsonl")
    with threadpool_limits(1):
        left = run_missing(args, results)
    if left:
        print(f"{left} runs are left; the same command goes on with them.")
        return
    (args.out / "tables.md").write_text(tables.markdown(results), encoding="utf-8")
    figures.real_gaps(results, args.data, args.out / "paper-real-gaps.png")
    figures.timing(results, args.out / "paper-timing.png")
    if "likelihood" in args.parts:
        print(*figures.likelihood(args.data, args.out / "paper-likelihood.png"), sep="\n")
    print(f"The tables and figures are in {args.out}.")


if __name__ == "__main__":
    main()
