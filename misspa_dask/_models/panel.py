"""Fitting one panel with the settings that tuning chose."""

from dataclasses import replace

import numpy as np

from misspa_dask._em.rows import Resident, Rows
from misspa_dask._em.waves import History
from misspa_dask._models.blend import Bench, Blend
from misspa_dask._models.method import Choice, Method
from misspa_dask._models.tall import TallBench
from misspa_dask._models.wide import WideBench


def for_all_rows(choice: Choice, method: Method, sample: int, n: int) -> Choice:
    """Carry tuned penalties from the sample to n rows: a ridge falls as 1/n, a lasso penalty as its root."""
    if method.kind == "misspa" or method.penalties or sample >= n:
        return choice
    settings = {name: dict(values) for name, values in choice.settings.items()}
    if "dense" in settings:
        settings["dense"]["ridge"] *= sample / n
    for name in settings.keys() & {"sparse", "lasso"}:
        settings[name]["penalty"] *= (sample / n) ** 0.5
    return replace(choice, settings=settings)


def fit_panel(
    offsets: np.ndarray,
    method: Method,
    choice: Choice,
    bootstrap: tuple[int, ...] | None,
    start: Blend | None,
    rows: Rows,
) -> Blend:
    """`start` is a model of the same rows, from which the cycles can begin."""
    if rows.shape[1] == 0:
        return Blend({}, {}, {}, History())
    bench: Bench
    if choice.wide:
        assert isinstance(rows, Resident)
        bench = WideBench(rows.z, offsets, method, None, bootstrap, start)
    else:
        bench = TallBench(rows, method, bootstrap, start)
    for name, settings in choice.settings.items():
        bench.adopt(name, settings, choice.guide)
    return bench.finish(choice)
