"""What pooling needs of fitted regressions. They are read as statsmodels gives them, without importing it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed


@dataclass(frozen=True)
class FittedResults:
    estimates: pd.DataFrame
    """Draws by coefficients."""
    standard_errors: pd.DataFrame
    freedom: float
    """The degrees of freedom on complete data: the least that any draw states."""
    fits: Sequence[Any]

    @classmethod
    def of(cls, given: Any) -> "FittedResults":
        given = given.values() if isinstance(given, Mapping) else given
        fits = list(given) if isinstance(given, Iterable) else []
        if not fits or not all(hasattr(fit, "params") and hasattr(fit, "bse") for fit in fits):
            raise MisspaError(
                "Give a list with a fitted result for each draw, each with `params` and `bse`, as from "
                "statsmodels' fit(). Or else give the estimates, and standard_errors=."
            )
        estimates, errors = ([_by_name(getattr(fit, part)) for fit in fits] for part in ("params", "bse"))
        for draw, own in enumerate(estimates):
            if len(odd := own.index.symmetric_difference(estimates[0].index)):
                raise MisspaError(
                    f"The fits of draws 0 and {draw} differ in the coefficients {listed(odd)}. Fit one model "
                    "to every draw. If a draw lacks a rare level, merge that level with another."
                )
        # With clustered errors, statsmodels counts the clusters in `df_resid_inference`.
        stated = (getattr(fit, "df_resid_inference", getattr(fit, "df_resid", None)) for fit in fits)
        freedom = min(math.inf if one is None else float(one) for one in stated)
        return cls(pd.DataFrame(estimates), pd.DataFrame(errors), freedom, fits)

    def named(self, terms: Iterable[Any]) -> list[Any]:
        """The coefficients with these names. The term `race` stands for `race[T.b]` and its like."""
        names, chosen = self.estimates.columns, []
        for term in terms:
            found = [name for name in names if name == term] or [n for n in names if _is_of(n, term)]
            if not found:
                raise MisspaError(f"No coefficient is called {term!r}. There are {listed(names, 30)}.")
            chosen += found
        if not chosen:
            raise MisspaError("Name the coefficients to test together, such as test('age', 'weight').")
        return list(dict.fromkeys(chosen))

    def mean_covariance(self, names: list[Any]) -> np.ndarray:
        matrices = []
        for fit in self.fits:
            if not hasattr(fit, "cov_params"):
                raise MisspaError("A test of several coefficients needs fitted results with `cov_params()`.")
            places = _by_name(fit.params).index.get_indexer(pd.Index(names))
            matrices.append(np.asarray(fit.cov_params(), float)[np.ix_(places, places)])
        return np.mean(matrices, axis=0)


def _by_name(values: Any) -> pd.Series:
    """A multinomial model's table becomes one outcome after another, as in its covariance."""
    named = pd.DataFrame(values).unstack() if np.ndim(values) == 2 else pd.Series(values)
    return pd.Series(named, dtype=float).rename(None)


def _is_of(name: Any, term: Any) -> bool:
    own = name[-1] if isinstance(name, tuple) else name
    return term in (own, re.sub(r"\[.*?\](?=:|$)", "", str(own)))
