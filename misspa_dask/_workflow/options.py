"""Keyword options, sorted by whom they are for: the reader, the cluster or the estimator.

They are declared in `_options`. Here one is known by its name alone, so a new field of `ReadOptions` or
`Placement`, or a new argument of an estimator, needs nothing more.
"""

import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

from sklearn.base import clone

from misspa_dask._cluster.placement import Placement
from misspa_dask._codebook.book import split_marks
from misspa_dask._data.codebook_files import read_codebook
from misspa_dask._data.document import ReadOptions
from misspa_dask._errors import MalformedOption, MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.impute import METHODS, estimator_class
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._options.declaring import defaults
from misspa_dask._options.reading import Path
from misspa_dask._storage.location import Location
from misspa_dask._wording import OPTIONS_BY_FLAG, flag

_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_INTERNAL = ("annotations", "fitted_dim", "fitted_features", "as_frame")
_READING = tuple(field.name for field in fields(ReadOptions) if field.name not in _INTERNAL)
_FOR_THE_READER = {"missing_values", "sample_dim"}
"""Arguments of the estimators that, for a file, are used up in reading it."""
_PLACEMENT = tuple(field.name for field in fields(Placement))
# The fields that the checkpoints of format 1 knew. Never add to this list.
_ALWAYS_IDENTIFYING = (
    "variables", "sample_dim", "samples_in", "missing_values", "columns", "exclude", "header", "separator",
    "decimal", "encoding", "scratch", "storage_options",
)  # fmt: skip


class Options:
    """Each part takes its options in turn, and `finish` refuses those that are left."""

    def __init__(self, function: str, given: Mapping[str, Any]) -> None:
        self._function, self._known = function, set(OPTIONS_BY_FLAG)
        self._given: dict[str, Any] = {}
        for word, value in given.items():
            name = OPTIONS_BY_FLAG.get(word, word)
            if name in self._given:
                raise MisspaError(f"{flag(name)} is given under both of its names. Leave out {word}.")
            self._given[name] = value

    def take(self, names: Iterable[str]) -> dict[str, Any]:
        names = list(names)
        self._known.update(names)
        return {name: self._given.pop(name) for name in names if name in self._given}

    def of(self, group: Any) -> Any:
        """Take a group's options, with the defaults of those that are not given."""
        return defaults(group) | self.take(defaults(group))

    def peek(self, name: str) -> Any:
        """An option's value, or None. It is left to be taken."""
        return self._given.get(name)

    def placement(self) -> Placement:
        return Placement(**self.take(_PLACEMENT))

    def estimator(self, method: str | BaseImputer) -> BaseImputer:
        """A new estimator. What it shares with the reader reaches that through `reading`."""
        estimator = clone(method) if isinstance(method, BaseImputer) else estimator_class(method)()
        settings = self.take(estimator.get_params().keys() - _FOR_THE_READER)
        if settings.get("max_predictors") == "all":
            settings["max_predictors"] = None
        estimator.set_params(**settings)
        book = read_codebook(estimator.codebook, self.peek("storage_options"))
        if book := book.with_marks(split_marks(self.peek("missing_values"))[1]):
            estimator.codebook = book
        if estimator.add_indicator:
            raise MisspaError("add_indicator adds no columns to a file. Give mask=True instead.")
        if estimator.sample_dim is not None:
            self._given.setdefault("sample_dim", estimator.sample_dim)
        for name in self._given.keys() - _FOR_THE_READER:
            if any(name in estimator_class(other)().get_params() for other in METHODS):
                chosen = method if isinstance(method, str) else type(method).__name__
                raise MisspaError(
                    f"{flag(name)} does not apply to --method {chosen}. Leave it out, or change the method."
                )
        return estimator

    def reading(self, destination: Path | None = None, estimator: BaseImputer | None = None) -> ReadOptions:
        given = {name: value for name, value in self.take(_READING).items() if value is not None}
        book = read_codebook(given.pop("codebook", None), given.get("storage_options"))
        if estimator is not None:
            if hasattr(estimator, "_schema"):
                estimator._add_marks(book.with_marks(split_marks(given.get("missing_values"))[1]))
            given = estimator._reading_arguments() | given
        given.setdefault("codebook", book)
        for name in given.keys() & _PARSERS:
            given[name] = _PARSERS[name](given[name])
        return ReadOptions.of(**given | {"scratch": _scratch(given.get("scratch"), destination)})

    def finish(self) -> None:
        for name in self._given:
            near = difflib.get_close_matches(name, self._known, 1)
            hint = f"Did you mean {near[0]}?" if near else "Its options are the flags of the command."
            raise MisspaError(f"{self._function} has no option {name!r}. {hint}")


def identifying_options(reading: ReadOptions) -> dict[str, Any]:
    """The reading options by which a checkpoint knows its job.

    One that a later release added counts only if it is set, so that older checkpoints resume.
    """
    reading, default = replace(reading, scratch=None, storage_options={}, progress=silent), ReadOptions()
    return {
        name: getattr(reading, name)
        for name in _READING
        if name in _ALWAYS_IDENTIFYING or getattr(reading, name) != getattr(default, name)
    }


def _header(value: Any) -> int:
    if str(value) != "none" and not (str(value).isdecimal() and int(value) > 0):
        raise MalformedOption(f"--header must be a line's number, from 1, or 'none', not {value!r}.")
    return 0 if value == "none" else int(value)


def _separator(value: Any) -> str:
    separator = _SEPARATORS.get(str(value), str(value))
    if len(separator) != 1 or separator in '"\r\n.+-' or separator.isalnum():
        raise MalformedOption(
            f"{value!r} cannot separate cells. Give --separator tab, comma, semicolon or space."
        )
    return separator


def _decimal(value: Any) -> str:
    if str(value) not in _DECIMALS:
        raise MalformedOption(f"--decimal must be point or comma, not {value!r}.")
    return _DECIMALS[value]


def _samples_in(value: Any) -> str:
    if value not in ("rows", "columns"):
        raise MalformedOption(f"--samples-in must be rows or columns, not {value!r}.")
    return value


def _progress(value: Any) -> Listener:
    if not callable(value):
        raise MalformedOption(
            "progress must be a function of a phase's name, its finished steps and all its steps."
        )
    return value


_PARSERS = {
    "header": _header,
    "separator": _separator,
    "decimal": _decimal,
    "samples_in": _samples_in,
    "progress": _progress,
    "sample_dim": lambda dim: str(dim) if isinstance(dim, Integral) else dim,
}


def _scratch(given: Path | None, destination: Path | None) -> str | None:
    """Where the output goes there is room, and a cluster's workers can usually read."""
    if given is not None:
        if not os.path.isdir(given):
            raise MisspaError(f"The scratch folder {given} does not exist. Make it first.")
        return os.path.abspath(given)
    if destination is None or not (place := Location.of(destination)).is_local:
        return None
    return os.path.dirname(place.url)


def path_of(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        hint = " For data in memory, use misspa_dask.impute." if name == "source" else ""
        raise MisspaError(f"{name} must be a path or a URL, not a {type(value).__name__}.{hint}")
    return os.fspath(value)
