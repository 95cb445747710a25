"""The weighted sum of a window's fitted models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from misspa_dask._detection.detection import Detection
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.waves import History
from misspa_dask._kernels.gaps import list_gaps, row_keys
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._models.twins import Twins
from misspa_dask._records import record


def combine(
    predictions: Mapping[str, Prediction],
    weights: Mapping[str, float],
    gaps: int,
    censored: np.ndarray | None = None,
) -> Prediction:
    """Values are summed by weight, so any weight short of one goes to the mean.

    Variances are averaged, but for the `censored` gaps, which have those of the first prediction.
    """
    used = {name: weight for name, weight in weights.items() if name in predictions and weight > 0}
    values, variances = np.zeros(gaps), np.zeros(gaps) if used else np.ones(gaps)
    for name, weight in used.items():
        values += weight * predictions[name].values
        variances += weight / sum(used.values()) * predictions[name].variances
    if censored is not None:
        variances[censored] = next(iter(predictions.values())).variances[censored]
    return Prediction(values, variances)


@record("memory")
@dataclass(frozen=True)
class TrainingFills:
    """The training rows' own fills, by the rows' hashes.

    A model that consists of its training rows would regress such a row on itself.
    """

    keys: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, prediction: Prediction) -> "TrainingFills":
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


@record("blend-3")
@dataclass(frozen=True)
class Blend(Stage):
    """The fitted model of one window, and its first stage. MissPA and MissPALasso are blends of one."""

    predictors: dict[str, Predictor]
    weights: dict[str, float]
    guide: dict[str, float]
    """The weights of the fills that complete a row for the predictors that need a guess."""
    history: History
    twins: Twins | None = None
    training_fills: TrainingFills | None = None
    detection: Detection | None = None
    """Where gaps are censored. The `training_fills` have already been moved by it."""
    censored: np.ndarray | None = None
    """The columns that take the variances of the first model. A censored gap's fill rests on the spread of
    the values that are not seen, which T has, and a model that compares rows by their values has not."""

    @property
    def first(self) -> Predictor | None:
        """The only predictor of MissPA or MissPALasso; None in a window with nothing to model."""
        return next(iter(self.predictors.values()), None)

    @property
    def recalls(self) -> bool:  # type: ignore[override]
        return self.training_fills is not None

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        if self.training_fills is None:
            law.values, law.variances = self._predict_new(law.z)
            return
        rows, gaps = self.training_fills.recall(law.z, Prediction(law.values, law.variances))
        law.recalled = ~gaps
        if rows.any():
            law.values[gaps], law.variances[gaps] = self._predict_new(law.z[rows])

    def _predict_new(self, z: np.ndarray) -> Prediction:
        gaps = int(np.count_nonzero(np.isnan(z)))
        predictions: dict[str, Prediction] = {}
        guided = any(one.needs_guess and self.weights.get(name) for name, one in self.predictors.items())
        for name, predictor in self.predictors.items():
            leads = self.censored is not None and not predictions
            if leads or self.weights.get(name) or (guided and self.guide.get(name)):
                guess = (
                    combine(predictions, self.guide, gaps).values if predictor.needs_guess else np.empty(0)
                )
                predictions[name] = predictor.predict(z, guess)
        censored = None if self.censored is None else self.censored[np.nonzero(np.isnan(z))[1]]
        return combine(predictions, self.weights, gaps, censored)
