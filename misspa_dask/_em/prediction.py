"""What every fitted regression gives: a value and a variance for each gap."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np


class Prediction(NamedTuple):
    """One entry for each gap, in the order of `z[np.isnan(z)]`."""

    values: np.ndarray
    variances: np.ndarray


def filled(z: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = z.copy()
    out[np.isnan(z)] = values
    return out


class Predictor(ABC):
    """A model once it is fitted, in the form in which it is stored."""

    needs_guess: ClassVar[bool] = False

    @abstractmethod
    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        """Predict each row's gaps from that row alone. `guess` holds earlier models' values for them."""
