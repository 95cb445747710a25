"""Cycles of M-steps and partial E-steps, one wave of rows at a time, with T explicit."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add

import numpy as np

from misspa_dask._detection.detection import Detection
from misspa_dask._em.e_step import Regression, Share, partial_e_step
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.rows import Resident, Rows, Spread, wave_spans
from misspa_dask._records import record
from misspa_dask._statistics.moments import Moments

WAVES = 4
_STRICTEST_IN_SINGLE, FEWEST_CELLS_IN_SINGLE = 1e-5, 2**19
_ROWS_A_FEATURE = 8
_WARM_UP_ROWS, _MANY_ROWS = 2**14, 2**16
_CORRELATION_RIDGE = 0.05
_ORDINARY_VARIANCE, _STRICTEST = 0.05, 0.03
_SLOW, _DRIFT, _FEW_ENTRIES = 0.85, 10, 0.005


@record("history")
@dataclass(frozen=True)
class History:
    """What the stopping rule saw after each cycle."""

    changes: list[float] = field(default_factory=list)
    log_likelihood: list[float] = field(default_factory=list)
    converged: bool = True
    cut_short: bool = False
    """Whether held-out cells set the number of cycles. T may then lack what only a few rows show."""


@dataclass(frozen=True)
class Schedule:
    max_iter: int
    tol: float
    waves: int | None = None
    centred: bool = False
    bootstrap: tuple[int, ...] | None = None
    """The seed of the rows' bootstrap weights, if they have any."""
    for_fills: bool = False
    """Whether only the fills matter, and not the estimate itself."""
    detection: Detection | None = None
    inverts_roughly: bool = False
    """For a trial on float32 data."""

    def rough(self, max_iter: int, tol: float) -> "Schedule":
        """For a start from a sample of the rows."""
        return Schedule(
            max_iter, tol, None, self.centred, detection=self.detection and self.detection.for_any_rows()
        )

    def is_met(self, changes: list[float], share: Share, before: Moments, after: Moments) -> bool:
        if not self.for_fills or not share.gaps:
            return changes[-1] <= self.tol
        # The changes shrink at a steady rate, which gives the sum of those to come.
        rate = (
            max(changes[-1] / changes[-2], share.gaps / share.weight / share.total.size) if changes[1:] else 1
        )
        to_come = changes[-1] * (rate / (1 - rate) if rate < 0.5 else 1.0)
        # Where gaps can be filled almost exactly, a small change in T is a large one in their error.
        variance = np.exp(-share.log_determinant / share.gaps)
        tolerance = self.tol * float(np.clip(variance / _ORDINARY_VARIANCE, _STRICTEST, 1.0))
        return bool(to_come <= tolerance) or _only_drifting(changes, tolerance, before, after)

    def count(self, n: int, p: int) -> int:
        """Several waves pay only where a wave's rows outweigh its M-step, which costs p cubed."""
        if self.waves is not None:
            return min(self.waves, n)
        return WAVES if n >= WAVES * max(_ROWS_A_FEATURE * p, 256) else 1


def independent(n: int, p: int) -> Moments:
    """The start from which the first E-step fills each gap with its feature's mean and variance."""
    return Moments.of(np.zeros(p), np.eye(p), n)


def _warmed_up(rows: Rows, fit: Callable[[Resident], tuple[Moments, History]]) -> Moments:
    """With many rows, cycles over a few of them give a start that saves whole passes."""
    n, p = rows.shape
    size = max(_WARM_UP_ROWS, 2 * p)
    if n < 4 * size or not rows.are_read:
        return independent(n, p)
    moments = rows.on_sample("warm-up", fit, size)[0]
    # A sample can miss a rare direction, which EM would be slow to recover from a variance of zero.
    return moments * (n / moments.weight) + independent(n, p) * (p / size / 100)


def _only_drifting(changes: list[float], tolerance: float, before: Moments, after: Moments) -> bool:
    """Whether all has settled but a slow drift among a few features.

    The indicators of rare levels do that for scores of cycles, where the few rows that have one lack another.
    """
    if len(changes) < 2 or not _SLOW * changes[-2] < changes[-1] <= _DRIFT * tolerance:
        return False
    moving = np.abs(after.parameters(False)[1] - before.parameters(False)[1]) > tolerance
    return bool(moving.mean() < _FEW_ENTRIES)


def relative_change(before: np.ndarray, after: np.ndarray, observed_square: float) -> float:
    """The paper's stopping rule: squared change in the fills over the filled matrix's squared norm."""
    return float(np.sum((after - before) ** 2) / max(observed_square + np.sum(after**2), 1e-300))


def in_precision_for(gaussian: Gaussian, rows: Rows, tol: float) -> Rows:
    """Single precision where the data have no more, and its rounding neither shows nor keeps cycles going."""
    if tol < _STRICTEST_IN_SINGLE or math.prod(rows.shape) < FEWEST_CELLS_IN_SINGLE:
        return rows
    return (gaussian.bears_single_precision and rows.single) or rows


def misspa(
    rows: Rows, ridge: float, schedule: Schedule, start: Moments | None = None
) -> tuple[Moments, History]:
    """Algorithm 1 with M-Step2. Each wave's share of T replaces its last one; one wave is standard EM.

    With many rows a cycle is counted from any wave, so the last one can end early.
    """
    n, p = rows.shape
    waves = schedule.count(n, p)
    if start is None:
        rough = schedule.rough(10, 1e-3)
        start = _warmed_up(rows, partial(misspa, ridge=ridge, schedule=rough))
    # Once the first waves hold enough rows to stand alone, the start would only hold them back.
    shares = [start * (min(n / waves, 2 * p) / start.weight)] * waves
    total = start
    changes: list[float] = []
    likelihoods, by_wave = [], np.zeros(waves)
    earlier: dict[int, Moments] = {waves - 1: start}
    for cycle in range(1, schedule.max_iter + 1):
        for wave in range(waves):
            gaussian = Gaussian(*total.parameters(schedule.centred), ridge, schedule.inverts_roughly)
            censored = (schedule.detection, gaussian.precision, ridge) if schedule.detection else None
            work = partial(partial_e_step, gaussian, schedule.bootstrap, False, censored=censored)
            spans = wave_spans(n, p, wave, waves)
            read = rows if censored else in_precision_for(gaussian, rows, schedule.tol)
            share = read.reduce(f"cycle-{cycle}/wave-{wave}", work, spans, f"cycle {cycle}")
            by_wave[wave] = np.nan if censored else gaussian.log_likelihood(share)
            shares[wave] = share.moments(gaussian.mean)
            total = reduce(add, shares)
            if wave in earlier:
                before, change = earlier[wave], total.distance(earlier[wave], schedule.centred)
                if change <= schedule.tol:
                    break
            if not schedule.for_fills and n >= _MANY_ROWS:
                earlier[wave] = total
        earlier[waves - 1] = total
        changes.append(change)
        likelihoods.append(float(by_wave.sum()))
        if converged := schedule.is_met(changes, share, before, total):
            break
    return total, History(changes, likelihoods, converged)


def misspa_lasso(
    rows: Rows,
    m_step: Callable[[np.ndarray, np.ndarray, Spread], Regression],
    schedule: Schedule,
    start: Moments | None = None,
) -> tuple[Moments, History]:
    """Algorithm 2, decaying T once a wave. Complete rows take part in their waves, so none is forgotten.

    The T returned is the last cycle's plain sum, in which no row counts for more than another.
    """
    n, p = rows.shape
    waves = schedule.count(n, p)
    if start is None:
        # A copy, since an M-step may keep a warm start, and the warm-up may run in another process.
        rough = schedule.rough(5, schedule.tol)
        start = _warmed_up(rows, partial(misspa_lasso, m_step=copy(m_step), schedule=rough))
    total = start * (n / start.weight)
    fills: np.ndarray | None = None
    changes = []
    for cycle in range(1, schedule.max_iter + 1):
        whole: Moments | None = None
        sketches = []
        for wave in range(waves):
            parameters = total.parameters(schedule.centred)
            regression, detection = m_step(*parameters, rows.spread), schedule.detection
            censored = (
                (detection, Gaussian(*parameters, _CORRELATION_RIDGE).precision, 0.0) if detection else None
            )
            work = partial(partial_e_step, regression, schedule.bootstrap, True, censored=censored)
            spans = wave_spans(n, p, wave, waves)
            share = rows.reduce(f"cycle-{cycle}/wave-{wave}", work, spans, f"cycle {cycle}")
            moments = share.moments(regression.mean)
            whole = moments if whole is None else whole + moments
            sketches.append(share.sketch)
            # Decay would keep a third of the start, so the first cycle drops it as in `misspa`.
            if cycle == 1:
                total = whole + start * (min(n / waves, 2 * p) * (waves - 1 - wave) / start.weight)
            else:
                total = total.decayed(moments, n)
        assert whole is not None
        sketch = np.sum(sketches, axis=0)
        previous = np.zeros_like(sketch) if fills is None else fills
        change = relative_change(previous, sketch, max(float(np.trace(whole.gram) - sketch @ sketch), 0.0))
        changes.append(change)
        fills = sketch
        if converged := cycle > 1 and change <= schedule.tol:
            break
    assert whole is not None
    return whole, History(changes, [], converged)
