"""Saving a fitted estimator, with its settings, labels and groups."""

from dataclasses import dataclass, replace
from typing import Any

from misspa_dask._estimators.schema import Schema
from misspa_dask._estimators.settings import public_class, settings
from misspa_dask._estimators.splitting import SplitImputer
from misspa_dask._records import record
from misspa_dask._storage.output import WriteOptions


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


def save(estimator: SplitImputer, path: str, options: WriteOptions) -> None:
    from misspa_dask._storage.model import save_model  # imports Zarr, which filling a table does not need

    fits = [leaf._fit for leaf in estimator._leaves()]
    save_model(path, _header(estimator), fits, options)


def _header(estimator: SplitImputer, in_group: bool = False) -> Header:
    schema, public = estimator._schema, public_class(estimator)
    parts = estimator.estimators_ if schema.split else {}
    known = public().get_params()
    return Header(
        public.__name__,
        {name: value for name, value in settings(estimator).items() if name in known},
        replace(schema, features=None) if in_group else schema,
        list(parts),
        [_header(part, schema.split == "group") for part in parts.values()],
    )
