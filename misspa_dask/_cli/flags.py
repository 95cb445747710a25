"""From a group of declared options to flags, and from parsed flags to a public function's keywords."""

import argparse
from typing import Any, Literal, get_args, get_origin

from misspa_dask._options.declaring import Declared, declared
from misspa_dask._options.headings import INTRODUCTIONS

_OF_THE_COMMAND = ("command", "run", "quiet", "json")
_METAVARS = {int: "N", float: "X"}
_PATHS = {
    "model": ("MODEL", "From --save-model, or from an estimator's save."),
    "source": ("IN", "A file, a store or a URL."),
    "destination": ("OUT", "Its name says the format, such as .zarr or .csv.gz."),
}


def add(parser: argparse.ArgumentParser, group: Any, *paths: str) -> None:
    """Add the paths that a function takes first, and the flags of its options."""
    for name in paths:
        parser.add_argument(name, metavar=_PATHS[name][0], help=_PATHS[name][1])
    parser.add_argument("-q", "--quiet", action="store_true", help="Show only warnings and errors.")
    for heading, introduction in INTRODUCTIONS.items():
        entries = {name: one for name, one in declared(group).items() if one.option.heading == heading}
        section = parser.add_argument_group(heading, introduction) if heading and entries else parser
        for name, entry in entries.items():
            section.add_argument(entry.option.flag or f"--{name.replace('_', '-')}", **_argument(entry))


def add_method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("auto", "misspa", "lasso", "misspalasso"),
        type=str.lower,
        metavar="NAME",
        help="The estimator: auto, misspa or lasso. Default: auto.",
    )


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given. The defaults are the function's."""
    return {
        name: value
        for name, value in vars(args).items()
        if name not in _OF_THE_COMMAND and value is not None and value is not False
    }


def _argument(entry: Declared) -> dict[str, Any]:
    option, (kind, *others) = entry.option, entry.alternatives
    implied: dict[str, Any] = {}
    if kind is bool and not others:
        implied = {"action": "store_true"}
    elif kind in _METAVARS and not others:
        implied = {"type": kind, "metavar": _METAVARS[kind]}
    elif get_origin(kind) is Literal and not others:
        implied = {"type": type(get_args(kind)[0]), "choices": get_args(kind)}
    text = option.text.replace("%", "%%")
    if option.argument.get("action") == "append":
        text += " It may be repeated."
    elif type(option.default) in (int, float, str):
        text += f" Default: {option.default}."
    return implied | {"help": text} | option.argument
