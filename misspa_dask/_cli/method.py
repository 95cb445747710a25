"""The flags that choose and set up an estimator."""

import argparse
from typing import TYPE_CHECKING, Any

from misspa_dask._errors import MisspaError

if TYPE_CHECKING:
    from misspa_dask._estimators.base import BaseImputer

_ARGUMENTS = (
    "ridge", "penalty", "max_predictors", "schedule", "n_waves", "m_step", "assume_centered", "max_iter",
    "tol", "random_state", "min_value", "max_value", "scale", "infinite", "fill_empty", "max_feature_missing",
    "max_sample_missing",
)  # fmt: skip
_FLAGS = {"n_waves": "--waves", "random_state": "--seed"}


def _limit(text: str) -> tuple[str | None, float]:
    feature, _, value = text.rpartition("=")
    try:
        return feature or None, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or FEATURE=number, not {text!r}") from None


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
        default="auto",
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
            action="append",
            metavar="[FEATURE=]X",
            help=f"the {side} fill: one for all features, or repeated for single ones",
        )
    flag("--scale", choices=("log", "logit"), help="fit on this scale, and undo it on output")
    flag("--infinite", choices=("error", "missing"), help="what an infinite value is (default: error)")
    flag("--fill-empty", type=float, metavar="X", help="the value for a feature that is never observed")
    for kind in "feature", "sample":
        flag(
            f"--max-{kind}-missing",
            type=float,
            metavar="SHARE",
            help=f"leave a {kind} with more gaps as it is",
        )


def _bound(flag: str, limits: list[tuple[str | None, float]]) -> Any:
    by_feature = dict(limits)
    if None in by_feature and len(limits) > 1:
        raise MisspaError(f"Give {flag} once for all features, or as FEATURE=number each time.")
    return by_feature.get(None, by_feature)


def estimator(args: argparse.Namespace) -> "BaseImputer":
    from misspa_dask._estimators.impute import estimator_class

    chosen = estimator_class(args.method)()
    for name in _ARGUMENTS:
        value, flag = getattr(args, name), _FLAGS.get(name, f"--{name.replace('_', '-')}")
        if value is None:
            continue
        if name not in chosen.get_params():
            raise MisspaError(
                f"{flag} does not apply to --method {args.method}. Leave it out, or change the method."
            )
        if name in ("min_value", "max_value"):
            value = _bound(flag, value)
        chosen.set_params(**{name: None if value == "all" else value})
    return chosen
