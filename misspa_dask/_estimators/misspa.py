"""MissPA: the Gaussian maximum-likelihood estimate, by alternating over missingness patterns."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options, parameters
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._execution.fit import map_parts
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Method


def _likelihoods(_: int, model: Blend) -> list[float]:
    return model.history.log_likelihood or [0.0]


class MissPA(BaseImputer):
    """Algorithm 1 of Städler, Stekhoven and Bühlmann, for more samples than features.

    A cycle costs about n p² + n m³ operations, where a row has m gaps, and needs a few p x p matrices.

    Parameters
    ----------
    ridge : float, default 0
        Added to the diagonal of the standardised covariance in each M-step.
    schedule : {"waves", "patterns"}
        Update T once for each wave of rows, or for each pattern as the paper does. The latter runs
        in one task.
    n_waves : int, optional
        Waves in a cycle; 1 is standard EM. By default 4, or 1 where there are few rows.
    m_step : {1, 2}, optional
        1 leaves the pattern's own share out of T, and 2 is the paper's M-Step2. A wave holds many
        patterns, so waves always take 2; patterns take 1 by default.
    assume_centered : bool
        Take the mean to be zero, as the paper does.
    max_iter, tol : int, float
        Stop when no standardised mean or covariance moves by more than `tol` in a cycle.

    The other parameters are those of `AutoImputer`.

    Attributes
    ----------
    mean_ : (p,) array
    covariance_ : (p, p) array
        Without the ridge.
    log_likelihood_ : (n_iter_,) array
        Of the modelled features' observed cells, under the parameters with which each cycle met them.
    n_iter_ : int
    """

    ridge: float
    schedule: str
    n_waves: int | None
    m_step: int | None
    assume_centered: bool
    max_iter: int
    tol: float

    def __init__(
        self,
        ridge: float = 0.0,
        *,
        schedule: str = "waves",
        n_waves: int | None = None,
        m_step: int | None = None,
        assume_centered: bool = False,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: Any = 0,
        min_value: Any = None,
        max_value: Any = None,
        scale: Any = None,
        infinite: str = "error",
        fill_empty: float | None = None,
        max_feature_missing: float | None = None,
        max_sample_missing: float | None = None,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        sample_dim: Hashable | None = None,
        categorical: Any = False,
        mechanism: str = "random",
        lower_limit: Any = None,
        upper_limit: Any = None,
    ) -> None:
        self._keep(locals())

    def _method(self) -> Method:
        cycles = options.cycles(self)
        m_step = options.one_of("m_step", self.m_step, (None, 1, 2))
        if m_step == 1 and not cycles["literal"]:
            raise MisspaError(
                "m_step=1 leaves out one pattern's share of T, so it needs schedule='patterns'."
            )
        ridge = options.number("ridge", self.ridge, 0)
        return Method("misspa", ridge=ridge, leave_out=cycles["literal"] and m_step != 2, **cycles)

    @property
    def mean_(self) -> np.ndarray:
        return parameters.mean(parameters.of_numbers(self._fitted))

    @property
    def covariance_(self) -> np.ndarray:
        return parameters.covariance(parameters.of_numbers(self._fitted))

    @property
    def log_likelihood_(self) -> np.ndarray:
        fit = self._fitted
        windows = map_parts(fit, _likelihoods)
        cycles = max(map(len, windows))
        standardised = np.sum([np.pad(found, (0, cycles - len(found)), "edge") for found in windows], axis=0)
        modelled = fit.features.modelled
        return standardised - fit.survey.count[modelled] @ np.log(fit.features.spread[modelled])
