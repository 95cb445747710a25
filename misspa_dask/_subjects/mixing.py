"""How far each prediction of a gap is to be trusted, as held-out cells show."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from misspa_dask._em.prediction import Prediction
from misspa_dask._records import record
from misspa_dask._subjects.evidence import Opinions

_POWER = 2.0
"""Where the power of a variance starts. Independent predictions would have 1, and these share their data."""
_SHARED_SPREAD, _OWN_SPREAD, _POWER_SPREAD = 2.0, 0.7, 1.0
"""Of the priors: for a prediction's log weight, for a column's departure from that, and for the power."""
_OWN_ROW = -2.5
"""Where the own row's log weight starts, if the shifted prediction is there to stand for it. Whatever weight
it keeps is taken from the subjects' levels, and lowers the correlation within subjects in the draws."""
_OUTLIER = 3.0
"""An error beyond so many root mean squares counts as if it grew in a straight line."""
_PRIOR_CELLS = 5
_MOST_STEPS = 40


def _weights(biases: np.ndarray, power: float, logs: np.ndarray, columns: np.ndarray) -> np.ndarray:
    weights = biases.astype(logs.dtype).take(columns, axis=1) - logs.dtype.type(power) * logs
    weights = np.exp(weights - weights.max(axis=0))
    return weights / weights.sum(axis=0)


@record("mixer")
@dataclass(frozen=True)
class Mixer:
    """A gap's predictions are averaged with weights of exp(bias) / variance^power.

    The variances know how far a gap is from its subject's values, so one set of weights serves a lone gap
    and the middle of a long run.
    """

    biases: np.ndarray
    """(predictions, columns)."""
    power: float
    factors: np.ndarray
    """For each column, from the weighted geometric mean of the variances to the mean square error."""

    @classmethod
    def fit(cls, opinions: Opinions, truth: np.ndarray, columns: np.ndarray, p: int) -> "Mixer":
        values, logs, k = opinions.values, opinions.logs, len(opinions.values)
        prior = np.repeat([_POWER_SPREAD, _SHARED_SPREAD, _OWN_SPREAD], [1, k, k * p]) ** -2.0

        start = np.eye(k, 1) * _OWN_ROW * (k > 2)

        def mixer(x: np.ndarray) -> "Mixer":
            return cls(
                start + x[1 : k + 1, None] + x[k + 1 :].reshape(k, p), _POWER + float(x[0]), np.ones(p)
            )

        def squares(tried: Mixer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Each cell's variance, its squared error in those units, and each column's mean of them."""
            found = tried.mix(opinions, columns)
            ratios = (found.values - truth) ** 2 / found.variances + 1e-12
            typical = np.exp(np.log(means(ratios, 1.0)[columns]).mean()) if ratios.size else 1.0
            return found.variances, ratios, means(ratios, typical)

        def means(ratios: np.ndarray, typical: float) -> np.ndarray:
            sums = np.bincount(columns, ratios, p) + _PRIOR_CELLS * typical
            return sums / (np.bincount(columns, None, p) + _PRIOR_CELLS)

        variances, ratios, typical = squares(mixer(np.zeros(prior.size)))
        trust = np.minimum(_OUTLIER * np.sqrt(typical[columns] / ratios), 1) / (variances * typical[columns])

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            weights = _weights(mixer(x).biases, _POWER + x[0], logs, columns)
            mixed = np.einsum("kc,kc->c", weights, values)
            slopes = trust * (mixed - truth) * weights * (values - mixed)
            own = np.array([np.bincount(columns, one, p) for one in slopes])
            gradient = np.concatenate([[-np.vdot(slopes, logs)], own.sum(axis=1), own.ravel()]) + prior * x
            return (trust @ (mixed - truth) ** 2 + prior @ x**2) / 2, gradient

        best = minimize(loss, 0 * prior, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS}).x
        return cls(mixer(best).biases, mixer(best).power, squares(mixer(best))[2])

    def mix(self, opinions: Opinions, columns: np.ndarray) -> Prediction:
        logs = opinions.logs
        weights = _weights(self.biases, self.power, logs, columns)
        variances = np.exp(np.einsum("kc,kc->c", weights, logs)) * self.factors[columns]
        return Prediction(np.einsum("kc,kc->c", weights, opinions.values), variances)
