"""Greedy coordinate descent for  -t'b + b'Tb/2 + penalty * |b|_1,  where T is a covariance matrix.

A problem's vectors are the rows of one array, `state`. Its SLOPE is t - Tb, the negative of the paper's
gradient S. RECIPROCAL is 1 / DIAGONAL, but zero for a predictor that must stay out, whose BETA must be zero.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from misspa_dask._kernels.compiling import subroutine
from misspa_dask._kernels.lanes import LANES, intrinsic, repeated
from misspa_dask._kernels.strips import Row, add_row, along, dot, set_row

DIAGONAL, RECIPROCAL, BETA, SLOPE, TARGET = range(5)
STATE_ROWS = 5

_PLACE_BITS = 2**20 - 1
_LEAST_VARIANCE = 1e-8
# A pattern starts from its feature's solution, so it has far less to gain than a feature has.
_FEATURE_STEPS = 20


def most_steps(tol: float) -> int:
    """A limit for nearly collinear predictors, which a stricter tolerance lifts."""
    return int(min(max(3e-3 / max(tol, 1e-300), 100.0), 1e5))


@intrinsic
def _step_and_search(_: Any, t: Any, state: Any, k: Any, step: Any, penalty: Any) -> Any:
    """SLOPE -= step * t[k]. In the same walk, find the greatest gain of a step, and its coordinate.

    A step to the soft-thresholded value gains (SLOPE - clip(DIAGONAL * BETA + SLOPE)) ** 2 * RECIPROCAL.
    """
    result = types.Tuple([types.float64, types.intp])

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, index = Row(context, builder, LANES, t, args[0], args[2]), ir.IntType(64)
        own = [
            Row(context, builder, LANES, state, args[1], index(r))
            for r in (DIAGONAL, RECIPROCAL, BETA, SLOPE)
        ]
        keys, fused = ir.VectorType(index, LANES), ("contract",)
        size, high, low = (repeated(builder, value, LANES) for value in (*args[3:], builder.fneg(args[4])))
        top = cgutils.alloca_once_value(builder, keys(None))

        def search(start: Any, mask: Any) -> None:
            diagonal, reciprocal, beta, slope = (one.read(start, mask, row.vector) for one in own)
            slope = builder.fsub(
                slope, builder.fmul(size, row.read(start, mask, row.vector), flags=fused), flags=fused
            )
            own[-1].write(start, mask, slope)
            pull = builder.fadd(builder.fmul(diagonal, beta, flags=fused), slope, flags=fused)
            pull = builder.select(builder.fcmp_ordered("<", pull, high), pull, high)
            change = builder.fsub(slope, builder.select(builder.fcmp_ordered(">", pull, low), pull, low))
            gain = builder.bitcast(builder.fmul(builder.fmul(change, change), reciprocal), keys)
            # Positive doubles order as their bits do, so the place can ride in the last of them.
            places = builder.add(repeated(builder, start, LANES), keys(list(range(LANES))))
            key, best = (
                builder.or_(builder.and_(gain, keys([~_PLACE_BITS] * LANES)), places),
                builder.load(top),
            )
            builder.store(builder.select(builder.icmp_signed(">", key, best), key, best), top)

        along(builder, row.size, LANES, search)
        greatest = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(index, [keys]), f"llvm.vector.reduce.smax.v{LANES}i64"
        )
        key = builder.call(greatest, [builder.load(top)])
        gain = builder.bitcast(builder.and_(key, index(~_PLACE_BITS)), ir.DoubleType())
        return context.make_tuple(builder, result, [gain, builder.and_(key, index(_PLACE_BITS))])

    return result(t, state, types.intp, types.float64, types.float64), generate


@subroutine
def descend(t: np.ndarray, state: np.ndarray, penalty: float, least_gain: float, steps: int) -> None:
    """Soft-threshold the coordinate that gains most, until none gains `least_gain`."""
    k, step = np.int64(0), 0.0
    while True:
        gain, k = _step_and_search(t, state, k, step, penalty)
        if (steps == 0) | (not gain > least_gain):
            return
        at = np.uint64(k)
        pull = state[DIAGONAL, at] * state[BETA, at] + state[SLOPE, at]
        above = pull if pull < penalty else penalty
        best = (pull - (above if above > -penalty else -penalty)) * state[RECIPROCAL, at]
        step, state[BETA, at] = best - state[BETA, at], best
        steps -= 1


@subroutine
def solve(t: np.ndarray, state: np.ndarray, total: float, penalty: float, tol: float, steps: int) -> float:
    """Solve for one feature, whose variance is `total`, from BETA. Returns the least gain worth a step.

    That is `tol` times the residual variance, so it is lowered for as long as the residual shrinks.
    """
    set_row(state, SLOPE, 1, state, TARGET)
    for k in range(len(t)):
        if state[BETA, k] != 0.0:
            add_row(state, SLOPE, -state[BETA, k], t, k)
    variance = np.inf
    while True:
        left = total - dot(state, BETA, state, TARGET) - dot(state, BETA, state, SLOPE)
        left = left if left > _LEAST_VARIANCE else _LEAST_VARIANCE
        if not left < variance / 2:
            return tol * variance
        variance = left
        descend(t, state, penalty, tol * variance, _FEATURE_STEPS * steps)
