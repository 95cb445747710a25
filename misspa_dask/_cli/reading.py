"""The flags that say how an input is read, shared by every subcommand that has one."""

import argparse
import json
import os
from typing import TYPE_CHECKING, Any

from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import advance

if TYPE_CHECKING:
    from misspa_dask._data.document import ReadOptions

_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--var",
        action="append",
        default=[],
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
        default=[],
        metavar="VALUE",
        help="a further mark for a gap, such as 0, -999 or '<LOD'; repeatable",
    )
    add(
        "--columns",
        action="append",
        default=[],
        metavar="NAMES",
        help="fill only these columns: a name, a pattern ('LFQ*'), a list (a,b), a range (M1:M9) "
        "or a position ('#3'); repeatable",
    )
    add(
        "--exclude",
        action="append",
        default=[],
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
        help="use a table's rows of limits, and read cells such as <0.5, <LOD or >ULOQ as gaps beyond a limit",
    )
    add(
        "--header",
        type=_header,
        metavar="LINE",
        help="the line of a table's header, or `none` (default: found)",
    )
    add("--separator", type=_separator, help="tab, comma, semicolon, space or a character (default: found)")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark (default: found)")
    add("--encoding", help="the encoding of a text file, such as cp1252 (default: found)")
    add(
        "--scratch",
        metavar="DIR",
        help="a folder, shared by all workers, for the working copy of a large table "
        "(default: the output's folder, else the temporary one)",
    )
    add(
        "--storage-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an fsspec option for URLs, such as anon=true; the value may be JSON; repeatable",
    )


def options(args: argparse.Namespace) -> "ReadOptions":
    from misspa_dask._data.document import ReadOptions

    return ReadOptions(
        variables=tuple(args.var),
        sample_dim=args.sample_dim,
        samples_in=args.samples_in,
        missing_values=tuple(args.missing_value),
        columns=tuple(args.columns),
        exclude=tuple(args.exclude),
        header=args.header,
        long=tuple(args.long or ()),
        add_rows=args.add_rows,
        read_limits=args.read_limits,
        separator=args.separator,
        decimal=args.decimal,
        encoding=args.encoding,
        scratch=_scratch(args),
        progress=advance,
        storage_options=dict(map(_storage_option, args.storage_option)),
    )


def _header(text: str) -> int:
    if text != "none" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a line's number, from 1, nor `none`")
    return 0 if text == "none" else int(text)


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n.+-' or separator.isalnum():
        raise argparse.ArgumentTypeError(
            f"{text!r} cannot separate cells; give tab, comma, semicolon or space"
        )
    return separator


def _decimal(text: str) -> str:
    if text not in _DECIMALS:
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return _DECIMALS[text]


def _scratch(args: argparse.Namespace) -> str | None:
    """Where the output goes there is room, and a cluster's workers can usually read."""
    from misspa_dask._storage.location import Location

    if args.scratch is not None:
        if not os.path.isdir(args.scratch):
            raise MisspaError(f"The scratch folder {args.scratch} does not exist. Make it first.")
        return os.path.abspath(args.scratch)
    output = getattr(args, "output", None)
    if not output or not (place := Location.of(output)).is_local:
        return None
    return os.path.dirname(place.url)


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
