"""Simulated tables whose true probabilities are known."""

import numpy as np
import pandas as pd
from scipy.special import softmax

SITES = np.array(["east", "north", "west"])
CENTRES = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]])
SHARES = np.array([0.5, 0.3, 0.2])


def cohort(n, seed=0):
    """`a` and `b` are normal about their site's centre, `smoker` shifts `c`, and `visits` is a count."""
    rng = np.random.default_rng(seed)
    site, smoker = rng.choice(3, n, p=SHARES), rng.random(n) < 0.4
    a, b = (CENTRES[site] + rng.normal(size=(n, 2))).T
    c = 3 * smoker + rng.normal(size=n)
    columns = {"site": pd.Categorical(SITES[site]), "smoker": pd.array(smoker, "boolean")}
    return pd.DataFrame({"a": a, **columns, "b": b, "c": c, "visits": rng.poisson(3, n).astype(float)})


def site_probabilities(table):
    """By Bayes's rule, from whichever of `a` and `b` are observed."""
    squares = np.nansum((table[["a", "b"]].to_numpy()[:, None] - CENTRES) ** 2, axis=2)
    return softmax(np.log(SHARES) - squares / 2, axis=1)


def with_gaps(table, share=0.2, seed=1):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


def curved(n, seed=0):
    """Columns 3 and 4 are a square and a product of others, which no linear model sees."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 6))
    x[:, 3] = x[:, 0] ** 2 + 0.2 * x[:, 3]
    x[:, 4] = x[:, 1] * x[:, 2] + 0.2 * x[:, 4]
    return x
