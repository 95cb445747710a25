"""Tables that mix every kind of column, with the options that go with them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Column(NamedTuple):
    values: Any
    options: dict[str, Any]
    """By the name of an option, this column's entry."""


def _hidden(values, random, share=0.15):
    return pd.Series(values).mask(random.random(len(values)) < share)


def _below(values, share):
    limit = np.quantile(values, share)
    return Column(np.where(values < limit, np.nan, values), {"lower_limit": limit})


KINDS = {
    "number": lambda z, r: Column(_hidden(z, r), {}),
    "large": lambda z, r: Column(_hidden(1e9 + 1e7 * z, r), {}),
    "bounded": lambda z, r: Column(_hidden(z, r), {"min_value": -1.0, "max_value": 1.0}),
    "lognormal": lambda z, r: Column(_hidden(np.exp(z), r), {}),
    "logged": lambda z, r: Column(_hidden(np.exp(8 + z), r), {"scale": "log"}),
    "proportion": lambda z, r: Column(_hidden(1 / (1 + np.exp(-z)), r), {"scale": "logit"}),
    "count": lambda z, r: Column(_hidden(r.poisson(np.exp(z)).astype(float), r), {}),
    "rating": lambda z, r: Column(_hidden(np.digitize(z, [-1, 0, 1]) + 1.0, r), {}),
    "level": lambda z, r: Column(_hidden(np.array(list("abc"))[np.digitize(z, [-0.5, 0.5])], r), {}),
    "below": lambda z, r: _below(z, 0.3),
    "assay": lambda z, r: _below(np.exp(z), 0.3),
    "low count": lambda z, r: _below(np.round(20 + 4 * z), 0.3),
    "above": lambda z, r: Column(np.where(z > 1, np.nan, z), {"upper_limit": 1.0}),
    "cut": lambda z, r: Column(np.where(z < -0.5, np.nan, z), {}),
    "rare": lambda z, r: Column(np.where(np.arange(z.size) < 2, z, np.nan), {}),
    "constant": lambda z, r: Column(_hidden(0 * z + 7, r), {}),
    "empty": lambda z, r: Column(np.full(z.size, np.nan), {}),
}
"""Each makes a column from standard normal values and a generator."""


def with_columns(table, columns):
    """The table with more columns, and the options that these need."""
    options = {}
    for name, column in columns.items():
        for option, entry in column.options.items():
            options.setdefault(option, {})[name] = entry
    more = pd.DataFrame({name: column.values for name, column in columns.items()})
    return pd.concat([table, more], axis=1), options


def any_table(seed):
    """A table, an estimator's arguments, and those of its fit."""
    random = np.random.default_rng(seed)
    n, p = [(12, 40), (8, 90), (30, 6), (90, 9), (330, 5)][seed % 5]
    z = random.normal(size=(n, 2)) @ random.normal(size=(2, p)) + 0.6 * random.normal(size=(n, p))
    z /= z.std(axis=0)
    z[:, 0] = np.abs(z[:, 1]) - 0.8 + 0.3 * z[:, 0]
    kinds = random.choice(random.choice(list(KINDS), random.integers(2, 9)), p)
    columns = {f"{kind} {j}": KINDS[kind](z[:, j], random) for j, kind in enumerate(kinds)}
    if n < p and random.random() < 0.5:
        logs = random.normal(16, 2, p) + 0.4 * z
        faint = np.where(logs + random.normal(size=z.shape) < 14, np.nan, np.exp(logs))
        columns |= {f"protein {j}": Column(faint[:, j], {}) for j in range(p)}
        columns = dict(list(columns.items())[p - random.integers(6) :])
    table, options = with_columns(pd.DataFrame(index=range(n)), columns)
    if random.random() < 0.4:
        table.iloc[: n // 2, -2:] = np.nan
    if random.random() < 0.3:
        table.iloc[n // 2 :, 0] = np.nan
    options |= {
        "categorical": True,
        "mechanism": random.choice(["auto", "auto", "censored", "random"]).item(),
    }
    return table, options, {"groups": np.arange(n) % 2} if random.random() < 0.3 else {}
