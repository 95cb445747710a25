"""Rubin's rules: one estimate and interval from the analyses of several draws."""

import math
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, overload

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr, stdtrit

from misspa_dask._errors import MisspaError
from misspa_dask._evaluation.fitted_results import FittedResults
from misspa_dask._evaluation.joint_test import JointTest, joint_test

_DRAW = "draw"


@dataclass(frozen=True)
class Pooled:
    """Each field has the shape and the labels of one draw's estimates."""

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    p_value: Any
    """Two-sided, against a true value of zero."""
    degrees_of_freedom: Any
    missing_information: Any
    """The fraction of the information about the quantity that the gaps took away."""

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimate, and a column for each field. A lazy result is computed."""
        (columns,) = dask.compute({field.name: getattr(self, field.name) for field in fields(Pooled)})
        return pd.DataFrame({name: _as_series(values) for name, values in columns.items()})

    def __repr__(self) -> str:
        if dask.is_dask_collection(self.estimate):
            return f"Pooled estimates of shape {self.estimate.shape}, lazy until to_frame() is called."
        most = pd.get_option("display.max_rows")
        return self.to_frame().to_string(float_format="{:.4g}".format, max_rows=most)


@dataclass(frozen=True, repr=False)
class PooledFits(Pooled):
    """Each field is a Series by the coefficients' names."""

    _results: FittedResults

    def test(self, *terms: Any) -> JointTest:
        """Test that some coefficients are all zero, by the pooled Wald test that mice calls D1.

        A term is a coefficient's name, or a factor as the formula spells it, for all its levels.
        """
        results = self._results
        names = results.named(one for term in terms for one in (term if isinstance(term, list) else [term]))
        return joint_test(
            results.estimates[names].to_numpy(), results.mean_covariance(names), results.freedom
        )


@overload
def pool(
    estimates: Any, *, degrees_of_freedom: float | None = ..., confidence: float = ...
) -> PooledFits: ...
@overload
def pool(
    estimates: Any, *, standard_errors: Any, degrees_of_freedom: float | None = ..., confidence: float = ...
) -> Pooled: ...
def pool(
    estimates: Any,
    *,
    standard_errors: Any = None,
    degrees_of_freedom: float | None = None,
    confidence: float = 0.95,
) -> Pooled:
    """Combine the results of one analysis, made on each draw of a multiple imputation.

    With m draws the total variance is `mean(standard_errors²) + (1 + 1/m) · var(estimates)`, and the
    interval is Student's, with the degrees of freedom of Barnard and Rubin (1999).

    Parameters
    ----------
    estimates, standard_errors
        What the analysis gave on each draw, treating it as complete data. Without `standard_errors`, a
        list of fitted results with `params` and `bse`, as statsmodels gives them. Otherwise the draws lie
        along the first axis of an array, list or DataFrame, or along the `draw` dimension of a DataArray.
        Labels are matched and kept, and lazy input gives lazy output. A NaN gives a NaN.
    degrees_of_freedom
        Those of the analysis on complete data, such as n - 2 for a simple regression. Give them
        for a small sample. By default they are the fitted results' `df_resid`, or else infinite.
    confidence
        The level of the interval from `lower` to `upper`.

    Returns
    -------
    Pooled
        It prints as a table, and has `to_frame()`. That of fitted results can `test` several coefficients.
    """
    if standard_errors is None:
        fitted = FittedResults.of(estimates)
        fitted = fitted if degrees_of_freedom is None else replace(fitted, freedom=degrees_of_freedom)
        pooled = _pooled(fitted.estimates, fitted.standard_errors, fitted.freedom, confidence)
        return PooledFits(**vars(pooled), _results=fitted)
    freedom = math.inf if degrees_of_freedom is None else degrees_of_freedom
    return _pooled(estimates, standard_errors, freedom, confidence)


def _pooled(estimates: Any, standard_errors: Any, degrees_of_freedom: float, confidence: float) -> Pooled:
    if not 0 < confidence < 1:
        raise MisspaError(f"confidence={confidence!r} must lie between 0 and 1, such as 0.95.")
    if not degrees_of_freedom > 0:
        raise MisspaError(f"degrees_of_freedom={degrees_of_freedom!r} must be above zero.")
    estimates, standard_errors = _stacked(estimates), _stacked(standard_errors)
    results = xr.apply_ufunc(
        partial(_rules, complete_freedom=degrees_of_freedom, confidence=confidence),
        *_paired(estimates, standard_errors),
        input_core_dims=[[_DRAW]] * 2,
        output_core_dims=[[]] * len(fields(Pooled)),
        dask="parallelized",
        output_dtypes=[float] * len(fields(Pooled)),
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs="drop_conflicts",
    )
    return Pooled(*(_like(result, estimates) for result in results))


def _rules(
    estimates: np.ndarray, errors: np.ndarray, complete_freedom: float, confidence: float
) -> tuple[np.ndarray, ...]:
    if (errors < 0).any():
        raise MisspaError("A standard error is negative. Were estimates and standard_errors swapped?")
    m = estimates.shape[-1]
    estimate = estimates.mean(axis=-1, dtype=float)
    between = (1 + 1 / m) * estimates.var(axis=-1, ddof=1, dtype=float)
    total = np.square(errors, dtype=float).mean(axis=-1) + between
    error = np.sqrt(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0, between / total)
        inverse = share**2 / (m - 1)
        if math.isfinite(complete_freedom):
            inverse += (complete_freedom + 3) / ((complete_freedom + 1) * complete_freedom * (1 - share))
        freedom = 1 / inverse
        # No freedom is left where all the variance lies between draws: the interval is the whole line.
        margin = np.where(freedom == 0, np.inf, stdtrit(freedom, (1 + confidence) / 2) * error)
        p_value = np.where(freedom == 0, 1, 2 * stdtr(freedom, -np.abs(estimate) / error))
    information = share + (1 - share) * 2 / (freedom + 3)
    return estimate, error, estimate - margin, estimate + margin, p_value, freedom, information


def _stacked(results: Any) -> Any:
    if isinstance(results, xr.DataArray | pd.DataFrame | da.Array):
        return results
    try:
        if isinstance(results, list | tuple) and results:
            if all(isinstance(result, xr.DataArray) for result in results):
                return xr.concat(results, _DRAW, join="exact", coords="minimal", compat="override")
            if all(isinstance(result, pd.Series) for result in results):
                return pd.DataFrame(list(results))
        return np.asarray(results, dtype=float)
    except (TypeError, ValueError) as error:
        raise MisspaError(f"Give numbers of the same shape and labels for each draw ({error}).") from None


def _paired(estimates: Any, errors: Any) -> tuple[xr.DataArray, xr.DataArray]:
    if isinstance(estimates, xr.DataArray):
        if _DRAW not in estimates.dims:
            raise MisspaError(f"The estimates have the dimensions {estimates.dims}; name one of them 'draw'.")
        first = estimates
    elif estimates.ndim == 0:
        raise MisspaError("There is one estimate. Give one for each draw.")
    else:
        first = xr.DataArray(_bare(estimates), dims=[_DRAW, *map(str, range(1, estimates.ndim))])
    if first.sizes[_DRAW] < 2:
        raise MisspaError(
            f"Pooling needs at least 2 draws, and got {first.sizes[_DRAW]}; 20 or more are usual."
        )
    try:
        errors = _in_order_of(estimates, errors)
    except (KeyError, ValueError) as error:
        raise MisspaError(f"The standard errors are not labelled as the estimates are: {error}") from None
    if errors.shape != first.shape:
        raise MisspaError(
            f"The estimates have shape {first.shape} and the standard errors {errors.shape}. "
            "Give one standard error for each estimate."
        )
    return first, first.copy(data=_bare(errors))


def _in_order_of(estimates: Any, errors: Any) -> Any:
    if type(estimates) is not type(errors) or estimates.size != errors.size:
        return errors
    if isinstance(estimates, pd.DataFrame) and not estimates.columns.equals(errors.columns):
        return errors[estimates.columns]
    if isinstance(estimates, xr.DataArray):
        errors = errors.transpose(*estimates.dims)
        for dim in estimates.dims:
            if dim in estimates.indexes and dim in errors.indexes:
                labels = estimates.indexes[dim]
                errors = errors if labels.equals(errors.indexes[dim]) else errors.sel({dim: labels})
    return errors


def _bare(values: Any) -> Any:
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(float, na_value=np.nan)
    return values.data if isinstance(values, xr.DataArray) else values


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, xr.DataArray) and values.ndim:
        return values.to_series()
    return (
        xr.DataArray(np.atleast_1d(np.asarray(values)))
        .to_series()
        .rename_axis([None] * (np.ndim(values) or 1))
    )


def _like(result: xr.DataArray, estimates: Any) -> Any:
    if isinstance(estimates, xr.DataArray):
        return result.drop_attrs(deep=False)
    if isinstance(estimates, pd.DataFrame):
        return pd.Series(result.data, index=estimates.columns)
    return result.data if isinstance(estimates, da.Array) or result.ndim else float(result)
