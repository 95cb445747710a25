"""The flags that say how an input is read, shared by every subcommand that has one."""

import argparse
import json
from typing import Any

from misspa_dask import MisspaError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--var",
        action="append",
        metavar="NAME",
        help="the variable, layer, sheet or export's quantity to take; repeatable",
    )
    add("--sample-dim", metavar="DIM", help="the named dimension along which the samples lie")
    add(
        "--samples-in",
        choices=["rows", "columns"],
        help="where the samples of a table or array lie (default: rows, unless its format says otherwise)",
    )
    add(
        "--missing-value",
        action="append",
        metavar="VALUE",
        help="a further mark for a gap, such as 0, -999 or '<LOD'; repeatable",
    )
    add(
        "--columns",
        action="append",
        metavar="NAMES",
        help="fill only these columns: a name, a pattern ('LFQ*'), a list (a,b), a range (M1:M9) "
        "or a position ('#3'); repeatable",
    )
    add(
        "--exclude",
        action="append",
        metavar="NAMES",
        help="keep these columns as they are, and out of the model; named as for --columns",
    )
    add(
        "--long",
        nargs=3,
        metavar=("SAMPLE", "FEATURE", "VALUE"),
        help="read a long table: the columns that name the sample and the feature (each may be a list, a,b), "
        "and that of the values",
    )
    add("--add-rows", action="store_true", help="with --long, add a row for each pair that has none")
    add(
        "--read-limits",
        action="store_true",
        help="use a table's rows of limits, and read cells such as <0.5 or >ULOQ as gaps beyond a limit",
    )
    add(
        "--categorical",
        nargs="*",
        action=_AllOrNames,
        metavar="NAME",
        help="also fill and use the text, Boolean and two-valued columns; or else those named (a b, or a,b); "
        "given both ways, all of these",
    )
    add("--genotypes", action="store_true", help="the values are genotypes, such as a matrix of 0, 1 and 2")
    add(
        "--genotype-fields",
        type=lambda text: text.split(","),
        metavar="DS,GP,R2",
        help="for genotypes, also write dosages, probabilities or each variant's estimated r²",
    )
    add("--min-probability", type=float, metavar="P", help="leave a genotype missing if it is less likely")
    add(
        "--header",
        metavar="LINE",
        help="the line of a table's header, or `none` (default: found)",
    )
    add("--separator", help="tab, comma, semicolon, space or a character (default: found)")
    add("--decimal", metavar="{point,comma}", help="the decimal mark (default: found)")
    add("--encoding", help="the encoding of a text file, such as cp1252 (default: found)")
    add(
        "--scratch",
        metavar="DIR",
        help="a folder, shared by all workers, for the working copy of a large table "
        "(default: the output's folder, else the temporary one)",
    )
    add(
        "--storage-option",
        action=_StorageOption,
        metavar="KEY=VALUE",
        help="an fsspec option for URLs, such as anon=true; the value may be JSON; repeatable",
    )


class _AllOrNames(argparse.Action):
    def __call__(self, parser: Any, args: argparse.Namespace, words: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest)
        names = [name for word in words for name in word.split(",")] or [True]
        union = list(dict.fromkeys([*([True] if earlier is True else earlier or ()), *names]))
        setattr(args, self.dest, True if union == [True] else union)


class _StorageOption(argparse.Action):
    def __call__(self, parser: Any, args: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        key, value = _storage_option(text)
        args.storage_option = {**(args.storage_option or {}), key: value}


def _storage_option(text: str) -> tuple[str, Any]:
    key, found, value = text.partition("=")
    if not found or not key:
        # The text may be a secret, so it is not repeated.
        raise MisspaError("--storage-option takes KEY=VALUE, such as anon=true.")
    if key in ("key", "secret", "token", "password", "username") and not value.startswith("{"):
        return key, value  # a password of digits is still text
    try:
        return key, json.loads({"True": "true", "False": "false"}.get(value, value))
    except ValueError:
        return key, value
