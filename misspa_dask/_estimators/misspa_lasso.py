"""MissPALasso: MissPA with sparse regressions, for any number of features."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy.sparse import csr_array
from sklearn.base import clone

from misspa_dask._data.containers import open_container
from misspa_dask._data.levels.matrices import NumericLevels
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import findings, options, parameters, summary
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.numeric import report
from misspa_dask._execution import outputs
from misspa_dask._execution.job import Job
from misspa_dask._execution.runtime import Runtime
from misspa_dask._models.method import Method
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.estimators import LassoOptions, Penalty


def _penalties(given: Any) -> list[float]:
    listed = [given] if np.ndim(given) == 0 else list(given)
    if not listed:
        raise MisspaError("The list of penalties is empty. Give at least one.")
    return [options.number("penalty", penalty, 0) for penalty in listed]


@with_keywords(mechanism="random", max_iter=100, tol=1e-5)
class MissPALasso(BaseImputer):
    """Algorithm 2 of Städler, Stekhoven and Bühlmann.

    On standardised features, with S = T / n, each gap's regression minimises
    -S[j, o] b + b' S[o, o] b / 2 + penalty * ‖b‖₁. So `penalty` is scikit-learn's `alpha`, the
    paper's λ / n, and from 1 upwards every coefficient is zero.

    Each penalty that is tried starts from the fit of the last, and T is decayed once for each wave or
    pattern. A fit stops when the squared change of the standardised, filled matrix in a cycle is at most
    `tol` times its squared norm.

    Attributes
    ----------
    penalty_ : float
        With several windows of features, each of which may have its own, the median.
    coef_ : (p, p) sparse array
        Row j is feature j's regression on all the others. A pattern's regression starts from it.
    intercept_, mean_ : (p,) arrays
    gram_ : (p, p) array
        The completed T, the expectation of X'X. On wide data it is a lazy Dask array.
    n_iter_ : int
    """

    max_predictors: int | str | None

    def __init__(self, penalty: Penalty = None, **options: Unpack[LassoOptions]) -> None:
        self.penalty = penalty
        self.__dict__.update(settled(MissPALasso.__init__, options))

    def _method(self) -> Method:
        cycles, most = options.cycles(self), self.max_predictors
        if most is not None and not (isinstance(most, str) and most == "auto"):
            most = options.whole("max_predictors, unless it is 'auto' or None,", most)
            if cycles["literal"]:
                raise MisspaError(
                    "schedule='patterns' is the paper's dense algorithm. Leave max_predictors out."
                )
        penalties = () if self.penalty is None else tuple(sorted(set(_penalties(self.penalty)), reverse=True))
        return Method("lasso", penalties=penalties, max_predictors=most, **cycles)

    def path(self, X: Any, penalties: Sequence[float]) -> Iterator[Any]:
        """Yield `X` filled at each penalty in turn. The estimator is not changed.

        Each fit starts from the one before, so give the largest penalty first. The windows of lazy wide
        data are not kept between penalties, and start afresh.
        """
        penalties = _penalties(penalties)
        method = replace(self._method(), penalties=(penalties[0],))
        reading = clone(self)._reading()
        container = open_container(X, reading)
        coded = NumericLevels(self._only_matrix(container), reading.categorical)
        job = Job(coded.matrix.values, Runtime())
        fit = self._prepare(job, method, coded.matrix, None, tuned=False)
        for penalty in penalties:
            choice = replace(fit.tunings[0].choice, settings={"lasso": {"penalty": penalty}})
            tunings = [replace(tuning, choice=choice) for tuning in fit.tunings]
            fit = job.fit_windows(replace(fit, tunings=tunings), once=True)
            report(fit, findings.unconverged(fit))
            yield container.restore([coded.restore(outputs.fill(fit, job))], "values")

    def residual_covariance(self, missing: Sequence[int]) -> np.ndarray:
        """The residual covariance of the pattern that lacks the features at these positions.

        On wide data only its diagonal is kept.
        """
        p, places = self._fitted.survey.count.size, np.asarray(missing)
        valid = places.ndim == 1 and places.dtype.kind in "iu" and ((places >= 0) & (places < p)).all()
        if not valid or np.unique(places).size < places.size:
            raise MisspaError(f"Give the missing features as distinct positions from 0 to {p - 1}.")
        return parameters.residual_covariance(parameters.of_numbers(self._fitted), places)

    @property
    def penalty_(self) -> float:
        return summary.choices(self._fitted)["lasso"]["penalty"]

    @property
    def mean_(self) -> np.ndarray:
        return parameters.mean(parameters.of_numbers(self._fitted))

    @property
    def coef_(self) -> csr_array:
        return parameters.coefficients(parameters.of_numbers(self._fitted))

    @property
    def intercept_(self) -> np.ndarray:
        mean = self.mean_
        return mean - self.coef_ @ mean

    @property
    def gram_(self) -> Any:
        fit = parameters.of_numbers(self._fitted)
        if fit.wide:
            return parameters.implicit_gram(fit)
        if len(fit.parts) > 1:
            raise AttributeError(
                "This matrix was fitted in windows, between which T is not formed. Use max_predictors=None "
                "and no panels, or multiply the result of transform by its transpose."
            )
        mean = self.mean_
        return fit.survey.rows * (parameters.covariance(fit) + np.outer(mean, mean))
