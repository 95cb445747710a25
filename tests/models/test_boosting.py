"""The booster, against a greedy tree that is written from its definition."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from misspa_dask._models import boosting
from misspa_dask._models.boosting import Forest, Task, boost
from tests.support.mixed_tables import curved

FOLDS = np.arange(300) % 3


def task_of(classes, bins=255):
    x = np.round(curved(300), 1)
    target = np.digitize(x[:, 3], [0.5, 1.2][: classes - 1]) if classes else x[:, 3]
    start = np.random.default_rng(1).normal(size=(300, classes if classes > 2 else 1)) / 4
    return Task(x[:, :3], np.full(3, bins), target, start, classes, hasty=False)


def greedy(x, g, h, settings, depth=4):
    """Each row's step, from a tree that tries every split of every node."""

    def saving(side):
        return g[side].sum() ** 2 / (h[side].sum() + settings.penalty)

    sides = [column <= value for column in x.T for value in np.unique(column)[:-1]] if depth else []
    sides = [left for left in sides if min(h[left].sum(), h[~left].sum()) >= settings.least_weight]
    left = max(sides, key=lambda side: saving(side) + saving(~side), default=None)
    out = np.full(len(x), -settings.step * g.sum() / (h.sum() + settings.penalty))
    if left is not None and saving(left) + saving(~left) > saving(slice(None)):
        for side in left, ~left:
            out[side] = greedy(x[side], g[side], h[side], settings, depth - 1)
    return out


def walked(forest, x, outputs, fold):
    """One fold's sum of trees, a row and a node at a time."""
    out, (inputs, left) = np.zeros((len(x), outputs)), forest.nodes
    for root, output, _ in forest.trees.T[forest.trees[2] == fold]:
        for i, row in enumerate(x.astype(np.float32)):
            node = root
            while left[node] != node:
                node = left[node] + (row[inputs[node]] >= forest.numbers[node])
            out[i, output] += forest.numbers[node]
    return out


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_slopes_are_the_derivatives_of_the_loss(classes):
    task = task_of(classes)
    nudge = np.zeros_like(task.start)
    nudge[7, -1] = 1e-3
    below, at, above = (task.loss(task.start + sign * nudge) for sign in (-1, 0, 1))
    first, second = task.slopes(task.start.T)[-1, :, 7] * {0: (2, 2), 2: (1, 1), 3: (1, 0.5)}[classes]
    assert first == pytest.approx((above - below) / 2e-3, rel=1e-4)
    assert second == pytest.approx((above - 2 * at + below) / 1e-6, rel=1e-4)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_a_round_grows_the_greedy_trees_of_the_rows_that_it_is_given(classes):
    task, rows = task_of(classes), np.flatnonzero(FOLDS).astype(np.uint32)
    grower, margins = boosting._Grower(task), task.start.T.copy()
    grower._settings = settings = grower._settings._replace(input_share=1.0, row_share=1.0)
    trees = grower.round(rows, margins, np.random.default_rng(0))
    slopes = task.slopes(task.start.T)[..., rows].astype(float)
    steps = margins.T - task.start
    np.testing.assert_allclose(
        steps[rows].T, [greedy(task.x[rows], *own, settings) for own in slopes], atol=1e-6
    )
    np.testing.assert_allclose(Forest.of([trees]).predict(task.x, len(trees)), steps, atol=1e-6)


@pytest.mark.parametrize("classes", [0, 3])
def test_a_stored_forest_predicts_the_sum_of_its_trees(classes):
    task = task_of(classes, bins=8)
    forest, outputs, x = boost(task, FOLDS, 0), task.start.shape[1], task.x[:12]
    expected = np.array([walked(forest, x, outputs, fold) for fold in range(3)])
    np.testing.assert_allclose(forest.predict(x, outputs), expected.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(
        forest.predict(x, outputs, FOLDS[:12]), expected[FOLDS[:12], range(12)], atol=1e-5
    )
    assert task.loss(task.start + forest.predict(task.x, outputs, FOLDS)) < 0.7 * task.loss(task.start)
    splits_on_first = (forest.nodes[0] == 0) & (forest.nodes[1] != np.arange(forest.numbers.size))
    assert 1 < np.unique(forest.numbers[splits_on_first]).size < 8


def test_a_folds_trees_never_see_its_rows():
    task = task_of(0)
    other = task._replace(target=np.where(FOLDS == 0, task.target + 0.1, task.target))
    first, second = (boost(one, FOLDS, 0).numbers[:50] for one in (task, other))
    np.testing.assert_array_equal(first, second)


def test_there_is_no_forest_where_the_start_is_right():
    task = task_of(0)
    assert boost(task._replace(target=task.start[:, 0]), FOLDS, 0) is None


def test_constant_huge_and_adjacent_inputs_are_split_where_they_differ():
    high = np.arange(300) % 2 == 1
    for pair in (-1e300, 1e300), (1, np.nextafter(np.float32(1), np.float32(2))):
        x = np.column_stack([np.ones(300), np.where(high, pair[1], pair[0])])
        forest = boost(Task(x, np.full(2, 16), high * 1.0, np.zeros((300, 1)), 0, False), FOLDS, 0)
        np.testing.assert_allclose(forest.predict(x, 1)[:, 0], high, atol=0.2)


def test_threads_grow_the_same_trees():
    alone = boost(task_of(3), FOLDS, 5)
    with ThreadPoolExecutor(3) as pool:
        for forest in pool.map(lambda task: boost(task, FOLDS, 5), [task_of(3)] * 3):
            np.testing.assert_array_equal(forest.numbers, alone.numbers)
            np.testing.assert_array_equal(forest.nodes, alone.nodes)
