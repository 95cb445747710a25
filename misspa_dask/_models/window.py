"""Fitting one window with the settings that tuning chose."""

from dataclasses import replace

import numpy as np

from misspa_dask._em.enough_rows import enough_rows
from misspa_dask._em.pattern_sums import SummedRows
from misspa_dask._em.rows import Resident, Rows
from misspa_dask._em.waves import History
from misspa_dask._models.blend import Blend
from misspa_dask._models.catalogue import model_named
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.fitter import Fitter, TallFitter, WideFitter
from misspa_dask._models.method import Choice, Method


def for_all_rows(choice: Choice, method: Method, sample: int, n: int) -> Choice:
    """Carry a choice from the sample on which it was tuned to n rows."""
    if sample >= n:
        return choice
    settings = {
        name: model_named(name, values).for_all_rows(values, method, sample / n)
        for name, values in choice.settings.items()
    }
    return replace(choice, settings=settings)


def fit_window(
    offsets: np.ndarray,
    targets: np.ndarray,
    method: Method,
    choice: Choice,
    bootstrap: tuple[int, ...] | None,
    start: Blend | None,
    rows: Rows,
    censoring: Censoring | None = None,
) -> Blend:
    """`targets` are the features that the window fills. `start` is an earlier fit to the same rows."""
    if targets.size == 0:
        return Blend({}, {}, {}, History())
    fitter: Fitter
    if choice.wide:
        assert isinstance(rows, Resident)
        units = None if censoring is None else censoring.units
        fitter = WideFitter(rows.z, offsets, method, targets, bootstrap, start, units, censoring)
    else:
        if method.blends:
            rows = enough_rows(rows, not bootstrap and choice.patterns is None)
        # A censored row's share of T is not linear in its values, so a pattern's sums do not give it.
        if choice.patterns is not None and not method.literal and censoring is None:
            rows = SummedRows(rows, choice.patterns, bootstrap)
        fitter = TallFitter(rows, method, targets, bootstrap, start, in_blocks=choice.in_blocks)
        if censoring is not None:
            detection = (start and start.detection) or censoring.detect(rows, choice)
            fitter.schedule = replace(fitter.schedule, detection=replace(detection, known=censoring.known))
    for name, settings in choice.settings.items():
        model_named(name, settings, choice.wide, censoring is not None).adopt(fitter, settings, choice.guide)
    blend = fitter.finish(choice)
    return blend if choice.wide or censoring is None else replace(blend, censored=censoring.censored)
