"""The `misspa` accessor of xarray's DataArray and Dataset."""

from types import ModuleType
from typing import Any, Unpack

from wrapt import register_post_import_hook

from misspa_dask._options.declaring import with_keywords
from misspa_dask._options.estimators import ImputeOptions


class MisspaAccessor:
    def __init__(self, data: Any) -> None:
        self._data = data

    @with_keywords()
    def impute(self, method: Any = "auto", **options: Unpack[ImputeOptions]) -> Any:
        """Return a copy with the gaps filled. The arguments are those of `misspa_dask.impute`."""
        from misspa_dask._estimators.impute import impute

        return impute(self._data, method, **options)


def register_with_xarray() -> None:
    """Add the accessor now if xarray is loaded, and otherwise as soon as it is."""
    register_post_import_hook(_register, "xarray")


def _register(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "misspa"):
        xarray.register_dataarray_accessor("misspa")(MisspaAccessor)
        xarray.register_dataset_accessor("misspa")(MisspaAccessor)
