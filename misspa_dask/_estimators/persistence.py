"""Loading a saved estimator."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer, Path
from misspa_dask._estimators.impute import estimator_class
from misspa_dask._estimators.saving import Header
from misspa_dask._storage.location import redact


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


def _estimator(header: Header, fits: Iterator[Any]) -> BaseImputer:
    estimator = estimator_class(header.estimator)(**header.settings)
    estimator._schema = schema = header.schema
    if not schema.split:
        estimator._fit = next(fits)
        return estimator
    parts = [_estimator(part, fits) for part in header.members]
    if schema.split == "group":
        for part in parts:
            part._schema.features = schema.features
    estimator.estimators_ = dict(zip(header.labels, parts, strict=True))
    return estimator
