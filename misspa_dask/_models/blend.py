"""The one interface of all the regressions, and their weighted sum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from misspa_dask._em.e_step import Prediction
from misspa_dask._em.waves import History
from misspa_dask._kernels.gaps import list_gaps, row_keys
from misspa_dask._models.method import Choice, Settings
from misspa_dask._models.twins import Twins
from misspa_dask._records import record


class Member(ABC):
    needs_guess: ClassVar[bool] = False

    @abstractmethod
    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        """Predict each row's gaps from that row alone. `guess` holds earlier members' values for them."""


def combine(predictions: Mapping[str, Prediction], weights: Mapping[str, float], gaps: int) -> Prediction:
    """Values are summed by weight, so any weight short of one goes to the mean. Variances are averaged."""
    used = {name: weight for name, weight in weights.items() if name in predictions and weight > 0}
    values, variances = np.zeros(gaps), np.zeros(gaps) if used else np.ones(gaps)
    for name, weight in used.items():
        values += weight * predictions[name].values
        variances += weight / sum(used.values()) * predictions[name].variances
    return Prediction(values, variances)


@record("memory")
@dataclass(frozen=True)
class Memory:
    """The training rows' own fills, by the rows' hashes.

    A model that consists of its training rows would regress such a row on itself.
    """

    keys: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, prediction: Prediction) -> "Memory":
        return cls(row_keys(z), list_gaps(z)[0], *prediction)

    def recall(self, z: np.ndarray, out: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Write the known rows' fills to `out`. Returns which rows, and which gaps, are still open."""
        known = {key: row for row, key in enumerate(self.keys.tolist())}
        starts = list_gaps(z)[0]
        unknown = np.diff(starts) > 0
        for i, key in enumerate(row_keys(z).tolist()):
            if (row := known.get(key)) is not None:
                mine, theirs = slice(*starts[i : i + 2]), slice(*self.starts[row : row + 2])
                out.values[mine], out.variances[mine] = self.values[theirs], self.variances[theirs]
                unknown[i] = False
        return unknown, np.repeat(unknown, np.diff(starts))


@record("blend")
@dataclass(frozen=True)
class Blend:
    """The fitted model of one panel. MissPA and MissPALasso are blends of a single member."""

    members: dict[str, Member]
    weights: dict[str, float]
    guide: dict[str, float]
    history: History
    twins: Twins | None = None
    memory: Memory | None = None

    def predict(self, z: np.ndarray) -> Prediction:
        if self.memory is None:
            return self._predict_new(z)
        out = Prediction(*np.empty((2, np.count_nonzero(np.isnan(z)))))
        rows, gaps = self.memory.recall(z, out)
        if rows.any():
            out.values[gaps], out.variances[gaps] = self._predict_new(z[rows])
        return out

    def _predict_new(self, z: np.ndarray) -> Prediction:
        gaps = int(np.count_nonzero(np.isnan(z)))
        predictions: dict[str, Prediction] = {}
        guided = any(member.needs_guess for member in self.members.values())
        for name, member in self.members.items():
            if guided or self.weights.get(name):
                guess = combine(predictions, self.guide, gaps).values if member.needs_guess else np.empty(0)
                predictions[name] = member.predict(z, guess)
        blended = combine(predictions, self.weights, gaps)
        return blended if self.twins is None else self.twins.correct(z, blended)


class Bench(ABC):
    """One panel, to which models are fitted in turn. Each may start from those adopted before it."""

    history: History

    @abstractmethod
    def trial(self, name: str, settings: Settings) -> Prediction:
        """Fit a model, and predict the panel's own gaps."""

    @abstractmethod
    def adopt(self, name: str, settings: Settings, guide: dict[str, float]) -> None:
        """Fit a model for good. From here on, `guide` weighs the adopted models' fills."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What later trials start from, as records. It is not enough for `finish`."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def twins(self) -> Twins: ...

    @abstractmethod
    def finish(self, choice: Choice) -> Blend: ...
