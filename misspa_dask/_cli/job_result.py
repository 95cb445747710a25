"""How the results of `impute` and `apply` are printed."""

import argparse
from collections.abc import Callable
from typing import Any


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
