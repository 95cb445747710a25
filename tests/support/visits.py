"""Simulated subjects with several visits each."""

import numpy as np
import pandas as pd


def cohort(subjects=60, visits=8, features=4, level=1.0, wander=0.8, noise=0.3, seed=0):
    """A table with `id` and `t`, whose features each have a level, an autoregression and noise.

    All three share a factor. `visits` is a number, or one for each subject.
    """
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), visits)
    steps = rng.uniform(0.5, 1.5, subject.size)

    def normal(rows):
        return 0.6 * rng.normal(size=(rows, 1)) + 0.8 * rng.normal(size=(rows, features))

    wandering = normal(subject.size)
    for i in np.flatnonzero(np.diff(subject) == 0) + 1:
        kept = np.exp(-0.2 * steps[i])
        wandering[i] = kept * wandering[i - 1] + np.sqrt(1 - kept**2) * wandering[i]
    values = level * normal(subjects)[subject] + wander * wandering + noise * normal(subject.size)
    table = pd.DataFrame(values, columns=[f"x{j}" for j in range(features)])
    table.insert(0, "t", pd.Series(steps).groupby(subject).cumsum())
    table.insert(0, "id", [f"patient-{number}" for number in subject])
    return table


def with_gaps(table, cells=0.15, rows=0.05, seed=1):
    rng, names = np.random.default_rng(seed), table.columns.drop(["id", "t"])
    lost = (rng.random((len(table), names.size)) < cells) | (rng.random((len(table), 1)) < rows)
    return table.assign(**{name: table[name].mask(own) for name, own in zip(names, lost.T, strict=True)})


def rmse(filled, truth, gappy):
    names = [name for name in truth.columns if name.startswith("x")]
    errors = (filled.loc[truth.index, names] - truth[names]).to_numpy()
    return float(np.sqrt(np.mean(errors[gappy.loc[truth.index, names].isna().to_numpy()] ** 2)))
