"""Filling a data set in one call."""

from functools import partial
from typing import Any, Unpack

from sklearn.base import clone

from misspa_dask._errors import MisspaError
from misspa_dask._estimators.auto import AutoImputer
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.misspa import MissPA
from misspa_dask._estimators.misspa_lasso import MissPALasso
from misspa_dask._options.declaring import declared, with_keywords
from misspa_dask._options.estimators import FitOptions, ImputeOptions

_CLASSES: dict[str, type[BaseImputer]] = {"auto": AutoImputer, "misspa": MissPA, "lasso": MissPALasso}
METHODS = tuple(_CLASSES)


@with_keywords()
def impute(data: Any, method: str | BaseImputer = "auto", **options: Unpack[ImputeOptions]) -> Any:
    """Return `data` with its gaps filled: the same kind, labels and type, and lazy if it was lazy.

    The model is fitted at once, on the active Dask client if there is one. Observed values come back
    bit for bit, and `data` is not changed.

    Parameters
    ----------
    data : array, DataFrame, DataArray, Dataset or AnnData
        Arrays may be NumPy, masked, sparse, Dask or Zarr. Gaps are NaN, null or masked.
    method : {"auto", "misspa", "lasso"} or an estimator
        `AutoImputer`, `MissPA` or `MissPALasso`. An estimator gives its settings, and is not changed.
    """
    estimator = clone(method) if isinstance(method, BaseImputer) else estimator_class(method)()
    given: dict[str, Any] = dict(options)
    long, add_rows = given.pop("long", None), given.pop("add_rows", False)
    if given.get("sample_dim") is None:
        given.pop("sample_dim", None)
    of_fit = declared(FitOptions)
    allowed = sorted([*estimator.get_params(), *of_fit])
    for name in given:
        if name not in allowed:
            raise MisspaError(
                f"{type(estimator).__name__} has no option {name!r}. It has {', '.join(allowed)}."
            )
    fit_options = {name: given.pop(name) for name in of_fit if name in given} | {"once": True}
    # scikit-learn's global choice of output must not change the kind that comes back.
    estimator.set_params(**given).set_output(transform="default")
    fill = partial(estimator.fit_transform, **fit_options)
    if not (long or add_rows):
        return fill(data)
    from misspa_dask._data.tables.long_frames import fill_long

    if estimator.sample_dim is not None or estimator.add_indicator:
        raise MisspaError(
            "long= names the samples and returns the same columns. Leave out sample_dim and add_indicator."
        )
    return fill_long(data, long or (), add_rows, estimator._reading(), fill)


def estimator_class(method: Any) -> type[BaseImputer]:
    """The estimator that a method's name, or its class's name, stands for."""
    for name, cls in _CLASSES.items():
        if isinstance(method, str) and method.lower() in (name, cls.__name__.lower()):
            return cls
    raise MisspaError(f"There is no method {method!r}. Choose from {', '.join(map(repr, METHODS))}.")
