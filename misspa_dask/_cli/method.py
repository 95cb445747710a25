"""The flags that choose and set up an estimator. Each reaches the argument that has its name."""

import argparse
from typing import Any

from misspa_dask import MisspaError


def _limit(text: str) -> tuple[str | None, float]:
    feature, _, value = text.rpartition("=")
    try:
        return feature or None, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or FEATURE=number, not {text!r}") from None


def _scale(text: str) -> tuple[str | None, str]:
    feature, _, name = text.rpartition("=")
    if name not in ("log", "logit", "linear"):
        raise argparse.ArgumentTypeError(
            f"expected log, logit or linear, alone or after FEATURE=, not {text!r}"
        )
    return feature or None, name


def _predictors(text: str) -> int | str:
    if text in ("auto", "all"):
        return text
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"expected a whole number, auto or all, not {text!r}")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("method").add_argument
    flag(
        "--method",
        choices=("auto", "misspa", "lasso", "misspalasso"),
        type=str.lower,
        metavar="NAME",
        help="auto (default), misspa or lasso",
    )
    flag(
        "--seed", dest="random_state", type=int, metavar="N", help="for held-out cells and draws (default: 0)"
    )
    flag("--ridge", type=float, metavar="X", help="misspa: added to the standardised variances (default: 0)")
    flag(
        "--penalty",
        type=float,
        action="append",
        metavar="X",
        help="lasso: the penalty; repeat it to choose among several (default: tuned)",
    )
    flag(
        "--max-predictors",
        type=_predictors,
        metavar="K",
        help="lasso: candidates a feature, auto (default) or all",
    )
    flag(
        "--schedule", choices=("waves", "patterns"), help="misspa, lasso: when T is updated (default: waves)"
    )
    flag(
        "--waves",
        dest="n_waves",
        type=int,
        metavar="N",
        help="misspa, lasso: waves a cycle; 1 is standard EM",
    )
    flag("--m-step", type=int, choices=(1, 2), help="misspa by patterns: the paper's M-Step or M-Step2")
    flag(
        "--assume-centered", action="store_true", default=None, help="misspa, lasso: take the mean to be zero"
    )
    flag("--max-iter", type=int, metavar="N", help="misspa, lasso: the most cycles")
    flag("--tol", type=float, metavar="X", help="misspa, lasso: the change at which to stop")

    flag = parser.add_argument_group("control of the filled values").add_argument
    for name, side in ("--min-value", "least"), ("--max-value", "greatest"):
        flag(
            name,
            type=_limit,
            action=_ByFeature,
            metavar="[FEATURE=]X",
            help=f"the {side} fill: one for all features, or repeated for single ones",
        )
    flag(
        "--scale",
        type=_scale,
        action=_ByFeature,
        metavar="[FEATURE=]NAME",
        help="fit on the log, logit or linear scale: all features, or repeated (default: auto chooses)",
    )
    flag(
        "--mechanism",
        choices=("auto", "random", "censored"),
        help="whether gaps are random or low values (default: auto finds out; random for the other methods)",
    )
    for name, side in ("--lower-limit", "below"), ("--upper-limit", "above"):
        flag(
            name,
            type=_limit,
            action=_ByFeature,
            metavar="[FEATURE=]X",
            help=f"a known limit of detection, {side} which the gaps lie: for all features, or repeated",
        )
    flag("--infinite", choices=("error", "missing"), help="what an infinite value is (default: error)")
    flag("--fill-empty", type=float, metavar="X", help="the value for a feature that is never observed")
    for kind in "feature", "sample":
        flag(
            f"--max-{kind}-missing",
            type=float,
            metavar="SHARE",
            help=f"leave a {kind} with more gaps as it is",
        )


class _ByFeature(argparse.Action):
    """Gathers one value for all features, or a mapping from features to values."""

    def __call__(self, parser: Any, args: argparse.Namespace, limit: Any, flag: str | None = None) -> None:
        (feature, value), earlier = limit, getattr(args, self.dest)
        if earlier is not None and (feature is None or not isinstance(earlier, dict)):
            raise MisspaError(f"Give {flag} once for all features, or as FEATURE=value each time.")
        setattr(args, self.dest, value if feature is None else {**(earlier or {}), feature: value})
