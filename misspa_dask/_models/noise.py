"""The noise of a draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from misspa_dask._em.gaussian import Gaussian, factorise
from misspa_dask._kinds.expansion import Expansion
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._models.dense import Dense
from misspa_dask._models.sparse import Sparse
from misspa_dask._statistics.randomness import normal


@dataclass(frozen=True)
class Noise(Stage):
    """Standard normal noise for the gaps, correlated within a row where the model has a covariance."""

    seed: tuple[int, ...]
    streams: np.ndarray
    """For each of the models' columns, the number of its random stream."""
    gaussian: Gaussian | None
    factor: np.ndarray
    moves_values = False

    @classmethod
    def of(
        cls, model: Dense | Sparse | None, seed: tuple[int, ...], expansion: Expansion, features: np.ndarray
    ) -> "Noise":
        """`features` are the numbers of the modelled ones in the matrix."""
        # A category's further columns need streams of their own, which no feature has.
        further = np.arange(expansion.feature_of.size) - expansion.by_column(expansion.starts[:-1])
        streams = expansion.by_column(features) + (further << 40)
        if model is None:
            return cls(seed, streams, None, np.empty(0))
        ridge = model.ridge if isinstance(model, Dense) else model.penalty
        gaussian = Gaussian(np.zeros_like(model.mean), model.covariance, ridge)
        return cls(seed, streams, gaussian, factorise(gaussian.covariance))

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        noise = normal(self.seed, law.rows, self.streams)
        if self.gaussian is None:
            law.noise = noise[law.gaps]
            return
        # What the observed part of a draw from the whole distribution leaves unexplained of the rest.
        noise = noise @ self.factor.T
        explained, variances = self.gaussian.predict(np.where(law.gaps, np.nan, noise))
        law.noise = (noise[law.gaps] - explained) / np.sqrt(np.maximum(variances, 1e-300))
