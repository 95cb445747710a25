"""Saving and loading a fitted estimator, with its settings, labels and groups."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer, Path
from misspa_dask._estimators.impute import estimator_class
from misspa_dask._estimators.schema import Schema
from misspa_dask._records import record
from misspa_dask._storage.location import redact


@record("estimator")
@dataclass(frozen=True)
class Header:
    """All of a saved estimator but its fits, which are stored in the order of `_leaves`."""

    estimator: str
    settings: dict[str, Any]
    schema: Schema
    labels: list[Any]
    members: list["Header"]
    """One for each label: the estimators of the groups or variables."""


def save(
    estimator: BaseImputer,
    path: Path,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    job: str = "",
) -> None:
    """`job` identifies a command's run, so that a resumed one keeps the panels it has saved."""
    from misspa_dask._storage.model import save_model

    fits = [leaf._fit for leaf in estimator._leaves()]
    save_model(
        os.fspath(path),
        _header(estimator),
        fits,
        overwrite=overwrite,
        storage_options=storage_options,
        job=job,
    )


def load(path: Path, *, storage_options: Mapping[str, Any] | None = None) -> BaseImputer:
    """Open a model stored by an estimator's `save` or by `misspa impute --save-model`.

    The format holds only numbers and text, so opening a model runs no code from it.
    """
    from misspa_dask._storage.model import load_model

    header, fits = load_model(os.fspath(path), storage_options=storage_options)
    try:
        return _estimator(header, iter(fits))
    except (AttributeError, StopIteration, TypeError, ValueError) as error:
        raise MisspaError(
            f"The model {redact(os.fspath(path))} is damaged or from a newer release ({error}). "
            "Upgrade misspa-dask, or fit and save it again."
        ) from error


def settings(estimator: BaseImputer) -> dict[str, Any]:
    """The constructor's arguments, as a record can hold them."""
    return {name: _plain(value) for name, value in estimator.get_params().items()}


def _plain(value: Any) -> Any:
    if value is pd.NA:
        return np.nan
    if isinstance(value, np.random.RandomState | np.random.Generator):
        # The fit keeps the seed that it drew.
        return None
    if isinstance(value, pd.Series | Mapping):
        return {str(label): _plain(part) for label, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_plain(part) for part in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, range) or hasattr(value, "__array__"):
        return (
            [_plain(part) for part in np.asarray(value).tolist()]
            if np.ndim(value)
            else np.asarray(value).item()
        )
    return value


def _header(estimator: BaseImputer, in_group: bool = False) -> Header:
    schema = estimator._schema
    members = estimator.estimators_ if schema.split else {}
    # A user's subclass is saved as the public class that does its arithmetic.
    public = next(cls for cls in type(estimator).__mro__ if cls.__module__.startswith("misspa_dask."))
    known = public().get_params()
    return Header(
        public.__name__,
        {name: value for name, value in settings(estimator).items() if name in known},
        replace(schema, features=None) if in_group else schema,
        list(members),
        [_header(member, schema.split == "group") for member in members.values()],
    )


def _estimator(header: Header, fits: Iterator[Any]) -> BaseImputer:
    estimator = estimator_class(header.estimator)(**header.settings)
    estimator._schema = schema = header.schema
    if not schema.split:
        estimator._fit = next(fits)
        return estimator
    members = [_estimator(member, fits) for member in header.members]
    if schema.split == "group":
        for member in members:
            member._schema.features = schema.features
    estimator.estimators_ = dict(zip(header.labels, members, strict=True))
    return estimator
