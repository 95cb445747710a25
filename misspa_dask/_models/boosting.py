"""Gradient boosting of small trees, from a given start and for as long as left-out rows gain by it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from misspa_dask._kernels.tree_growing import DEPTH, MOST_NODES, grow_tree, workspace
from misspa_dask._kernels.trees import add_trees
from misspa_dask._records import record

_MOST_ROUNDS = 300
_ROUNDS_A_CHECK = 3
_PATIENCE, _PROGRESS = 2, (5e-4, 2e-3)
"""Boosting stops once so many checks have saved less than this share of the loss: patiently, or not."""
_LARGEST = float(np.finfo(np.float32).max)


class _Settings(NamedTuple):
    penalty: float
    """Added to the sum of each leaf's second derivatives."""
    least_weight: float
    """The least such sum. For a number it is a count of rows."""
    step: float
    """The share of its Newton step that a leaf takes."""
    input_share: float
    """The share of the inputs that a tree may split on."""
    row_share: float
    """The share of a fold's training rows that a round learns from."""


# Chosen on the six real tables of `benchmarks/mixed_tables.py`.
_NUMBERS = _Settings(10.0, 10.0, 0.15, 0.6, 1.0)
_TWO_CLASSES = _Settings(6.0, 1.0, 0.07, 0.5, 0.8)
_MORE_CLASSES = _Settings(6.0, 1.0, 0.126, 0.5, 0.8)


class _Tree(NamedTuple):
    output: int
    nodes: np.ndarray
    """(2, nodes) uint32: each one's input and left child, counted from this tree's root."""
    numbers: np.ndarray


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
    def of(cls, by_fold: list[list[_Tree]]) -> "Forest":
        trees = [tree for some in by_fold for tree in some]
        sizes = [tree.numbers.size for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]], dtype=np.uint32)
        folds = np.repeat(range(len(by_fold)), [len(some) for some in by_fold])
        nodes = np.hstack([tree.nodes for tree in trees])
        nodes[1] += np.repeat(roots, sizes)
        table = np.array([roots, [tree.output for tree in trees], folds], np.uint32)
        return cls(table, nodes, np.concatenate([tree.numbers for tree in trees]), DEPTH)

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

    def loss(self, margins: np.ndarray) -> float:
        """The sum over the rows, at margins (rows, outputs): of squares, or of negative log-chances."""
        target = self.target
        if self.classes > 2:
            return -float(log_softmax(margins, axis=1)[np.arange(target.size), target].sum())
        if self.classes:
            return float(np.logaddexp(0, margins[:, 0] * (1 - 2 * target)).sum())
        return float(np.square(margins[:, 0] - target).sum())

    def slopes(self, margins: np.ndarray) -> np.ndarray:
        """The loss's first and second derivatives (outputs, 2, rows), at margins (outputs, rows)."""
        out = np.empty((len(margins), 2, self.target.size), np.float32)
        if not self.classes:
            out[:, 0], out[:, 1] = margins - self.target, 1
        elif self.classes == 2:
            chances = 0.5 + 0.5 * np.tanh(0.5 * margins.astype(np.float32))
            out[:, 0], out[:, 1] = chances - self.target, chances * (1 - chances)
        else:
            chances = np.exp((margins - margins.max(axis=0)).astype(np.float32))
            chances /= chances.sum(axis=0)
            # All classes step at once. Twice the diagonal of the Hessian bounds the whole of it.
            out[:, 0], out[:, 1] = chances, 2 * chances * (1 - chances)
            out[self.target.astype(np.intp), 0, np.arange(self.target.size)] -= 1
        return out


def _edges(values: np.ndarray, most: int) -> np.ndarray:
    """Where each of at most so many bins begins: one for each value, or else with equal numbers of rows."""
    ordered = np.sort(values)
    lowest = np.unique(ordered)
    if lowest.size > most:
        lowest = np.unique(ordered[np.arange(most) * values.size // most])
    # Halfway down to the next value, so that a change in a value's last bits does not change its side.
    below = ordered[np.searchsorted(ordered, lowest[1:]) - 1]
    halfway = below / 2 + lowest[1:] / 2
    return np.concatenate([lowest[:1], np.where(halfway > below, halfway, lowest[1:])])


class _Grower:
    """Grows trees for one task, whose inputs it has cut into bins."""

    def __init__(self, task: Task) -> None:
        self._task, self._x = task, as_inputs(task.x)
        settings = {0: _NUMBERS, 2: _TWO_CLASSES}.get(task.classes, _MORE_CLASSES)
        self._settings = settings._replace(step=settings.step * (2 if task.hasty and task.classes else 1))
        edges = [_edges(*pair) for pair in zip(self._x.T, task.bins, strict=True)]
        starts = np.cumsum([0, *map(len, edges)])
        within = [
            np.searchsorted(own[1:], values, "right") for own, values in zip(edges, self._x.T, strict=True)
        ]
        bins = np.ascontiguousarray(np.column_stack(within) + starts[:-1], np.uint16)
        self._binned = bins, starts, np.concatenate(edges)
        self._workspace = workspace(len(bins), starts[-1])

    def round(self, rows: np.ndarray, margins: np.ndarray, random: np.random.Generator) -> list[_Tree]:
        """Grow a tree for each output on these rows, and add it to the margins (outputs, rows) of all."""
        penalty, least_weight, step, input_share, row_share = self._settings
        if row_share < 1:
            rows = rows.compress(random.random(rows.size) < row_share)
        inputs, trees, zero = self._x.shape[1], [], np.zeros(1, np.uint32)
        shuffled = random.random((len(margins), inputs)).argsort()
        offers = np.sort(shuffled[:, : max(1, int(input_share * inputs))]).astype(np.uint32)
        for output, (offered, slopes) in enumerate(zip(offers, self._task.slopes(margins), strict=True)):
            nodes, numbers = np.empty((2, MOST_NODES), np.uint32), np.empty(MOST_NODES, np.float32)
            problem = *self._binned, offered, rows, slopes, penalty, least_weight, step
            size = grow_tree(*problem, nodes, numbers, *self._workspace)
            add_trees(self._x, zero, zero, DEPTH, nodes[0], numbers, nodes[1], margins[output].reshape(-1, 1))
            trees.append(_Tree(output, nodes[:, :size], numbers[:size]))
        return trees


def boost(task: Task, folds: np.ndarray, seed: int) -> Forest | None:
    """Each fold's trees grow on the other folds' rows. All stop at the round that suits them best.

    None if no round improves on the start.
    """
    grower, count = _Grower(task), folds.max() + 1
    learning = [np.flatnonzero(folds != fold).astype(np.uint32) for fold in range(count)]
    randoms = np.random.default_rng(seed).spawn(count)
    margins = np.array([task.start.T] * count, np.float64)
    grown: list[list[_Tree]] = [[] for _ in range(count)]
    enough, losses = 1 - _PROGRESS[task.hasty or not task.classes], [task.loss(task.start)]
    for _ in range(_MOST_ROUNDS // _ROUNDS_A_CHECK):
        for rows, own, random, trees in zip(learning, margins, randoms, grown, strict=True):
            for _ in range(_ROUNDS_A_CHECK):
                trees += grower.round(rows, own, random)
        losses.append(task.loss(margins[folds, :, np.arange(folds.size)]))
        if min(losses[-_PATIENCE:]) > min(losses[:-_PATIENCE], default=np.inf) * enough:
            break
    kept = _ROUNDS_A_CHECK * int(np.argmin(losses)) * task.start.shape[1]
    return Forest.of([trees[:kept] for trees in grown]) if kept else None
