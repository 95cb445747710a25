"""Fill the gaps in numeric matrices of any size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from misspa_dask import _accessor
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._version import __version__

if TYPE_CHECKING:
    from misspa_dask._estimators.auto import AutoImputer
    from misspa_dask._estimators.impute import impute
    from misspa_dask._estimators.misspa import MissPA
    from misspa_dask._estimators.misspa_lasso import MissPALasso
    from misspa_dask._estimators.persistence import load
    from misspa_dask._evaluation.evaluate import evaluate
    from misspa_dask._evaluation.patterns import patterns
    from misspa_dask._evaluation.pooling import pool
    from misspa_dask._report.writing import write_report
    from misspa_dask._workflow.converting import convert_file, simulate_file
    from misspa_dask._workflow.describing import codebook
    from misspa_dask._workflow.evaluating import evaluate_file
    from misspa_dask._workflow.imputing import apply_file, impute_file
    from misspa_dask._workflow.inspecting import inspect_file
    from misspa_dask._workflow.opening import open_file
    from misspa_dask._workflow.workers import start_cluster

__all__ = [
    "AutoImputer",
    "MissPA",
    "MissPALasso",
    "MisspaError",
    "MisspaWarning",
    "__version__",
    "apply_file",
    "codebook",
    "convert_file",
    "evaluate",
    "evaluate_file",
    "impute",
    "impute_file",
    "inspect_file",
    "load",
    "open_file",
    "patterns",
    "pool",
    "simulate_file",
    "start_cluster",
    "write_report",
]

# Imported on first use: the libraries behind these take seconds to load, and `misspa --help` needs none.
_MODULES = {
    "AutoImputer": "_estimators.auto",
    "MissPA": "_estimators.misspa",
    "MissPALasso": "_estimators.misspa_lasso",
    "evaluate": "_evaluation.evaluate",
    "impute": "_estimators.impute",
    "load": "_estimators.persistence",
    "patterns": "_evaluation.patterns",
    "pool": "_evaluation.pooling",
    "write_report": "_report.writing",
    "apply_file": "_workflow.imputing",
    "impute_file": "_workflow.imputing",
    "convert_file": "_workflow.converting",
    "simulate_file": "_workflow.converting",
    "codebook": "_workflow.describing",
    "evaluate_file": "_workflow.evaluating",
    "inspect_file": "_workflow.inspecting",
    "open_file": "_workflow.opening",
    "start_cluster": "_workflow.workers",
}

_accessor.register_with_xarray()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
