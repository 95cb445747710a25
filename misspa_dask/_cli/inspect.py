"""`misspa inspect`: how an input is read, where its gaps are, and what filling them would take."""

import argparse
import json
from typing import Any

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import InspectOptions

_LONGEST_LABEL = 60
EXAMPLES = {
    "See how a file is read, and where its gaps are.": "gaps.csv",
    "Try another reading.": "in.tsv --samples-in columns --missing-value 0",
    "The plan for eight workers, for a script to read.": "big.zarr --workers 8 --memory-limit 4GiB --json",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_method(parser)
    flags.add(parser, InspectOptions, "source")
    parser.add_argument("--json", action="store_true", help="Print one JSON object.")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        result = misspa_dask.inspect_file(**flags.keywords(args), progress=listener)
    if args.json:
        print(json.dumps(result, indent=2))
        return 0
    print(*result["remarks"], sep="\n")
    for facts in result["matrices"]:
        plan = facts["description"] or f"The job would be refused: {facts['refusal']}"
        print(f"\n{facts['name']}" if len(result["matrices"]) > 1 else "", *_lines(facts), plan, sep="\n")
    return 0


def _lines(facts: dict[str, Any]) -> list[str]:
    rows = {}
    for kind in ("samples", "features"):
        complete, empty = facts[f"complete_{kind}"], facts[f"empty_{kind}"]
        rows[kind] = f"{facts[kind]:,} ({complete:,} complete, {empty:,} never observed)"
    rows["missing"] = f"{facts['missing']:,} ({100 * facts['missing_share']:.3g}%)"
    if facts["infinite"]:
        rows["infinite"] = f"{facts['infinite']:,} (refused, unless --infinite missing is given)"
    rows["patterns"] = f"{facts['patterns']:,}{'' if facts['all_patterns_counted'] else ' or more'}"
    for kind, cells in (("samples", facts["features"]), ("features", facts["samples"])):
        for rank, entry in enumerate(facts[f"worst_{kind}"]):
            label = entry["label"]
            name = f"number {entry['index'] + 1}" if label is None else repr(label[:_LONGEST_LABEL])
            line = f"{entry['missing'] / cells:4.0%}  {name}"
            rows[f"worst {kind}"] = f"{rows[f'worst {kind}']}\n{'':16}{line}" if rank else line
    return [f"{title:<16}{text}" for title, text in rows.items()]
