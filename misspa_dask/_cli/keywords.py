"""From parsed flags to the keywords of a public function, which has the same names for them."""

import argparse
from typing import Any

_OF_THE_COMMAND = ("command", "run", "quiet", "json")


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given. The defaults are the function's."""
    return {
        name: value
        for name, value in vars(args).items()
        if name not in _OF_THE_COMMAND and value is not None and value is not False
    }


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)
