"""The settings of a fit to genotypes, checked."""

import inspect
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.genotypes.fields import FIELDS
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options
from misspa_dask._execution.fit import Fit
from misspa_dask._kinds.features import Controls
from misspa_dask._models.method import Method
from misspa_dask._wording import flag, listed

_STANDS_ALONE = 100
"""The variants from which a contig is fitted alone. On maize, others would mend under 4% of its errors."""
_SHARED_VARIANTS = 2048
"""Smaller contigs fill a panel up to so many variants, which is half a window."""
_ONLY_FOR_GENOTYPES = ("genotype_fields", "min_probability")
_ALSO_FOR_GENOTYPES = (
    *_ONLY_FOR_GENOTYPES,
    *("genotypes", "random_state", "infinite", "fill_empty", "max_feature_missing", "max_sample_missing"),
    *("missing_values", "add_indicator", "sample_dim"),
)


def method_and_panels(
    estimator: Any, method: Method, panels: np.ndarray | None, contigs: np.ndarray | None
) -> tuple[Method, np.ndarray | None]:
    """The given method and panels, unless the matrix is fitted as genotypes. Only calls have `contigs`."""
    if not _are_genotypes(estimator, contigs):
        return method, panels
    return Method("genotypes", method.seed), _within_contigs(panels, contigs)


def _are_genotypes(estimator: Any, contigs: np.ndarray | None) -> bool:
    given = estimator.get_params()
    if "genotypes" not in given:
        if contigs is not None:
            raise MisspaError(
                f"These are genotype calls, which {type(estimator).__name__} does not fill. Use "
                "method='auto' (--method auto), or name a numeric variable with variables (--var)."
            )
        return False
    asked = options.one_of("genotypes", given["genotypes"], (None, True, False))
    defaults = inspect.signature(type(estimator)).parameters
    changed = [name for name, value in given.items() if not _is_default(value, defaults[name].default)]
    if not asked and contigs is None:
        for name in set(changed) & set(_ONLY_FOR_GENOTYPES):
            raise MisspaError(f"{name} ({flag(name)}) is for genotypes. Add genotypes=True (--genotypes).")
        return False
    for name in (name for name in changed if name not in _ALSO_FOR_GENOTYPES):
        raise MisspaError(f"{name} ({flag(name)}) does not apply to genotypes. Leave it out.")
    if "genotype_fields" in changed and contigs is None:
        raise MisspaError(
            f"Only VCF Zarr has the fields {listed(FIELDS)}. Leave out genotype_fields (--genotype-fields), "
            "or give a dataset with call_genotype."
        )
    return True


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, list | tuple):
        return not value and not default
    return value is default or (np.isscalar(value) and bool(value == default))


def controls_for_calls(controls: Controls, estimator: Any) -> Controls:
    if controls.fill_empty not in (None, -1, 0, 1, 2, 3):
        raise MisspaError(f"For genotypes, fill_empty must be 0, 1 or 2, not {controls.fill_empty:g}.")
    return replace(
        controls, min_probability=options.number("min_probability", estimator.min_probability, 0, 1)
    )


def packed(contigs: np.ndarray | None) -> np.ndarray | None:
    """Panels in which small contigs lie side by side, so that they share a task and inform each other."""
    if contigs is None:
        return None
    codes = pd.factorize(contigs.astype(str))[0]
    if (np.diff(codes) < 0).any():
        return contigs  # Interleaved contigs would part the neighbours on each.
    borders, sizes = [0], np.bincount(codes).tolist()
    for size, end in zip(sizes, accumulate(sizes), strict=True):
        alone = size >= _STANDS_ALONE
        if alone and end - size - borders[-1] >= _STANDS_ALONE:
            borders.append(end - size)
        if min(end - borders[-1], codes.size - end) >= (_STANDS_ALONE if alone else _SHARED_VARIANTS):
            borders.append(end)
    return np.searchsorted(borders, np.arange(codes.size), "right")


def coding_warnings(fit: Fit) -> list[str]:
    if (
        fit.method.kind != "genotypes"
        or fit.features.centre[0] >= 0
        or fit.survey.count.min() < fit.survey.rows
    ):
        return []
    return [
        "The genotypes were read as -1, 0 and 1, and then there is no gap. Only if -1 is no genotype but a "
        "mark of gaps, give missing_values=-1 (--missing-value=-1)."
    ]


def _within_contigs(panels: np.ndarray | None, contigs: np.ndarray | None) -> np.ndarray | None:
    if panels is None or contigs is None:
        return contigs if panels is None else panels
    return np.unique(panels.astype(str), return_inverse=True)[1] * (contigs.max() + 1) + contigs
