"""From a model's own variances to standard errors that hold on held-out cells."""

from dataclasses import dataclass

import numpy as np

from misspa_dask._records import record

_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.6448536269514722
_FEWEST_CELLS = 30
_FLOORS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


@record("calibration")
@dataclass(frozen=True)
class Calibration:
    floor: float = 0.0
    """Added to each variance, since a model is surest where it has overfitted."""
    factor: float = 1.0
    """Makes 90% intervals cover 90% of the held-out cells."""
    draw_factor: float = 1.0
    """Gives a draw's noise the held-out cells' mean square."""

    @classmethod
    def fit(cls, errors: np.ndarray, variances: np.ndarray, importance: np.ndarray) -> "Calibration":
        """`importance` weighs the cells, and has a mean of 1."""
        if errors.size < _FEWEST_CELLS:
            return cls()
        sizes, options = np.abs(errors), []
        typical = float(np.mean(importance * variances))
        for floor in np.array(_FLOORS) * typical + 1e-18:
            spread = np.sqrt(variances + floor)
            reach = float(np.quantile(sizes / spread, _COVERAGE, weights=importance, method="inverted_cdf"))
            beyond = sizes - reach * spread
            # The pinball loss of the intervals' half-widths: least for those that are sharp and still cover.
            loss = np.mean(importance * beyond * (_COVERAGE - (beyond < 0)))
            options.append((float(loss), float(floor), reach))
        _, floor, reach = min(options)
        squares = importance * errors**2 / typical if typical > 0 else np.ones(1)
        ratio, doubt = squares.mean(), 2 * squares.std() / np.sqrt(squares.size)
        # Where the model's variance is right, the noise of this estimate would only bias pooled results.
        return cls(floor, reach / _NORMAL_QUANTILE, 1.0 if abs(ratio - 1) <= doubt else float(np.sqrt(ratio)))

    def standard_error(self, variances: np.ndarray) -> np.ndarray:
        return self.factor * np.sqrt(np.maximum(variances, 0) + self.floor)

    def variance(self, variances: np.ndarray) -> np.ndarray:
        return self.standard_error(variances) ** 2

    def draw_spread(self, variances: np.ndarray) -> np.ndarray:
        return self.draw_factor * np.sqrt(np.maximum(variances, 0))
