"""From the words of a command line to options' values: types and actions for argparse."""

import argparse
import json
from typing import Any

from misspa_dask._errors import MisspaError


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def commas(text: str) -> list[str]:
    return text.split(",")


def predictors(text: str) -> int | str:
    if text in ("auto", "all"):
        return text
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"expected a whole number, auto or all, not {text!r}")
    return int(text)


def feature_number(text: str) -> tuple[str | None, float]:
    feature, _, value = text.rpartition("=")
    try:
        return feature or None, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or FEATURE=number, not {text!r}") from None


def feature_scale(text: str) -> tuple[str | None, str]:
    feature, _, name = text.rpartition("=")
    if name not in ("log", "logit", "linear"):
        raise argparse.ArgumentTypeError(
            f"expected log, logit or linear, alone or after FEATURE=, not {text!r}"
        )
    return feature or None, name


class ByFeature(argparse.Action):
    """Gathers one value for all features, or a mapping from features to values."""

    def __call__(self, parser: Any, args: argparse.Namespace, limit: Any, flag: str | None = None) -> None:
        (feature, value), earlier = limit, getattr(args, self.dest)
        if earlier is not None and (feature is None or not isinstance(earlier, dict)):
            raise MisspaError(f"Give {flag} once for all features, or as FEATURE=value each time.")
        setattr(args, self.dest, value if feature is None else {**(earlier or {}), feature: value})


NUMBER_BY_FEATURE: dict[str, Any] = {"type": feature_number, "action": ByFeature, "metavar": "[FEATURE=]X"}


class AllOrNames(argparse.Action):
    def __call__(self, parser: Any, args: argparse.Namespace, words: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest)
        names = [name for word in words for name in word.split(",")] or [True]
        union = list(dict.fromkeys([*([True] if earlier is True else earlier or ()), *names]))
        setattr(args, self.dest, True if union == [True] else union)


class StorageOption(argparse.Action):
    def __call__(self, parser: Any, args: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        key, value = _storage_option(text)
        setattr(args, self.dest, {**(getattr(args, self.dest) or {}), key: value})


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
