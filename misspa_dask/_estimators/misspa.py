"""MissPA: the Gaussian maximum-likelihood estimate, by alternating over missingness patterns."""

from typing import Unpack

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options, parameters
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._execution.fit import map_parts
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Method
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.estimators import MissPAOptions, Ridge


def _likelihoods(_: int, model: Blend) -> list[float]:
    return model.history.log_likelihood or [0.0]


@with_keywords(mechanism="random", max_iter=200, tol=1e-4)
class MissPA(BaseImputer):
    """Algorithm 1 of Städler, Stekhoven and Bühlmann, for more samples than features.

    A cycle costs about n p² + n m³ operations, where a row has m gaps, and needs a few p x p matrices.
    It stops when no standardised mean or covariance moves by more than `tol` in a cycle.

    Attributes
    ----------
    mean_ : (p,) array
    covariance_ : (p, p) array
        Without the ridge.
    log_likelihood_ : (cycles,) array
        Of the modelled features' observed cells, under the parameters with which each cycle met them.
    n_iter_ : int
    """

    m_step: int | None

    def __init__(self, ridge: Ridge = 0.0, **options: Unpack[MissPAOptions]) -> None:
        self.ridge = ridge
        self.__dict__.update(settled(MissPA.__init__, options))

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
