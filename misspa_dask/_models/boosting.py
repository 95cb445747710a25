"""Boosted trees: grown by XGBoost, and kept as plain arrays, so that no saved model depends on it."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax

from misspa_dask._errors import MisspaError
from misspa_dask._kernels.trees import add_trees
from misspa_dask._records import record

_DEPTH = 4
_MOST_ROUNDS = 300
_ROUNDS_A_CHECK = 3
_PATIENCE, _PROGRESS = 2, (5e-4, 2e-3)
"""Boosting stops once so many checks have saved less than this share of the loss: patiently, or not."""
_LARGEST = float(np.finfo(np.float32).max)
_COMMON = {
    "tree_method": "hist",
    "max_depth": _DEPTH,
    "max_bin": 256,
    "reg_lambda": 10.0,
    "colsample_bytree": 0.6,
    "nthread": 1,
    "verbosity": 0,
    "disable_default_eval_metric": 1,
}
_NUMBERS: dict[str, Any] = {"objective": "reg:squarederror", "eta": 0.15, "min_child_weight": 10}
_CLASSES = {"colsample_bytree": 0.5, "subsample": 0.8, "reg_lambda": 6.0}
_TWO_CLASSES: dict[str, Any] = {**_CLASSES, "objective": "binary:logistic", "eta": 0.1}
_MORE_CLASSES = {**_CLASSES, "objective": "multi:softprob", "eta": 0.18}


@record("forest")
@dataclass(frozen=True)
class Forest:
    """For each fold of the training rows, the trees that were grown without it. See `add_trees`."""

    trees: np.ndarray
    """(3, trees) uint32: each one's root, output and fold."""
    nodes: np.ndarray
    """(2, nodes) uint32: each one's input and left child."""
    numbers: np.ndarray
    depth: int

    @classmethod
    def of(cls, boosters: list[Any]) -> "Forest":
        """From XGBoost's documented JSON, in which a node's right child follows its left."""
        models = [
            json.loads(one.save_raw("json"))["learner"]["gradient_booster"]["model"] for one in boosters
        ]
        trees = [tree for model in models for tree in model["trees"]]

        def joined(key: str) -> np.ndarray:
            return np.array([entry for tree in trees for entry in tree[key]])

        sizes = [len(tree["left_children"]) for tree in trees]
        roots, left = np.cumsum([0, *sizes[:-1]]), joined("left_children")
        outputs = [(output, fold) for fold, model in enumerate(models) for output in model["tree_info"]]
        splits = joined("split_indices"), left + np.repeat(roots, sizes)
        nodes = np.where(left < 0, [0 * left, np.arange(left.size)], splits)
        numbers = joined("split_conditions").astype(np.float32)
        table = np.array([roots, *np.transpose(outputs)], np.uint32)
        return cls(table, nodes.astype(np.uint32), numbers, _DEPTH)

    def predict(self, x: np.ndarray, outputs: int, folds: np.ndarray | None = None) -> np.ndarray:
        """The mean over the folds, or for each row the one fold that `folds` names."""
        x, count = as_inputs(x), int(self.trees[2].max()) + 1
        out = np.zeros((len(x), outputs))
        for fold in range(count):
            rows = slice(None) if folds is None else folds == fold
            roots, targets, _ = np.ascontiguousarray(self.trees[:, self.trees[2] == fold])
            part = out[rows]
            add_trees(x[rows], roots, targets, self.depth, self.nodes[0], self.numbers, self.nodes[1], part)
            out[rows] = part
        return out / count if folds is None else out


def as_inputs(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.clip(x, -_LARGEST, _LARGEST), np.float32)


class Task(NamedTuple):
    """One feature to learn."""

    x: np.ndarray
    """Without gaps."""
    bins: np.ndarray
    """For each input, the most intervals that splits may cut it into. Time goes with their sum."""
    target: np.ndarray
    """A number, or the index of a class."""
    start: np.ndarray
    """(rows, outputs): the prediction to correct. It is a number, one log-odds, or a logit a class."""
    classes: int
    """0 for a number."""
    hasty: bool
    """Whether to learn a category in larger steps, which saves half the time and costs a little."""

    def loss(self, margins: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        target = self.target[rows]
        if self.classes > 2:
            return -float(log_softmax(margins, axis=1)[np.arange(target.size), target].sum())
        if self.classes:
            return float(np.logaddexp(0, margins[:, 0] * (1 - 2 * target)).sum())
        return float(np.square(margins[:, 0] - target).sum())


def _library() -> Any:
    try:
        import xgboost
    except (ImportError, ValueError) as error:
        raise MisspaError(
            f"The boosted trees need XGBoost, which did not load ({error}). Install xgboost-cpu; on macOS "
            "install xgboost, and libomp with Homebrew. MissPA and MissPALasso run without it."
        ) from error
    return xgboost


def _coarse(values: np.ndarray, bins: int) -> np.ndarray:
    """Each value as the lower edge of its bin, so that a split sends both the same way."""
    ordered = np.sort(values)
    if np.count_nonzero(np.diff(ordered)) < bins:
        return values
    edges = np.unique(ordered[np.arange(bins) * values.size // bins])
    return edges[np.searchsorted(edges, values, side="right") - 1]


def boost(task: Task, folds: np.ndarray, seed: int) -> Forest | None:
    """Each fold's trees grow on the other folds' rows. All stop at the round that suits them best.

    None if no round improves on the start.
    """
    xgboost = _library()
    x = np.column_stack([_coarse(*pair) for pair in zip(as_inputs(task.x).T, task.bins, strict=True)])
    kind = {0: _NUMBERS, 2: _TWO_CLASSES}.get(task.classes, {**_MORE_CLASSES, "num_class": task.classes})
    step = kind["eta"] * (2 if task.hasty and task.classes else 1)
    enough, runs = 1 - _PROGRESS[task.hasty or not task.classes], []
    for fold in range(folds.max() + 1):
        out = folds == fold
        train = xgboost.DMatrix(x[~out], task.target[~out], base_margin=task.start[~out], nthread=1)
        test = xgboost.DMatrix(x[out], base_margin=task.start[out], nthread=1)
        # The start replaces XGBoost's own intercept, which it would otherwise estimate first.
        options = {**_COMMON, **kind, "eta": step, "base_score": 0.5, "seed": (seed + fold) % 2**31}
        runs.append((xgboost.Booster(options, [train, test]), train, test, out))
    losses = [task.loss(task.start)]
    for first in range(0, _MOST_ROUNDS, _ROUNDS_A_CHECK):
        losses.append(0.0)
        for booster, train, test, out in runs:
            for turn in range(first, first + _ROUNDS_A_CHECK):
                booster.update(train, turn)
            margins = booster.predict(test, output_margin=True, validate_features=False)
            losses[-1] += task.loss(margins.reshape(len(margins), -1), out)
        if min(losses[-_PATIENCE:]) > min(losses[:-_PATIENCE], default=np.inf) * enough:
            break
    rounds = _ROUNDS_A_CHECK * int(np.argmin(losses))
    return Forest.of([booster[:rounds] for booster, *_ in runs]) if rounds else None
