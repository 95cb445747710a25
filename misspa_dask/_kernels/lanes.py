"""A vector of 8 doubles or 16 floats for Numba, so that one instruction advances several small systems.

A pattern's system is too small for LAPACK or for the loop vectoriser, but many can be solved side by
side. LLVM lowers the vector to whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Untyped, because callers leave out the typing context that each definition takes first.
intrinsic: Any = extending.intrinsic

VECTOR_BYTES = 64
LANES = VECTOR_BYTES // 8
"""The rows that are solved side by side in double precision."""


def lanes_of(dtype: np.dtype) -> int:
    return VECTOR_BYTES // dtype.itemsize


def vectors(count: int, dtype: np.dtype) -> np.ndarray:
    """An empty array (count, lanes) in which no vector straddles two cache lines."""
    raw = np.empty((count + 1) * VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + count * VECTOR_BYTES].view(dtype).reshape(count, lanes_of(dtype))


def aligned(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """Zeros, in rows that are widened to whole vectors."""
    across = -(-columns // lanes_of(dtype))
    matrix = vectors(rows * across, dtype).reshape(rows, -1)
    matrix.fill(0)
    return matrix


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _vector(dtype: Any) -> Any:
    element = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
    return ir.VectorType(element, 8 * VECTOR_BYTES // dtype.bitwidth)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _vector(front_type.dtype))


def repeated(builder: Any, value: Any, count: int) -> Any:
    """For code generators: a vector that has `value` in every lane."""
    blank = ir.Constant(ir.VectorType(value.type, count), None)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


def gathered(builder: Any, data: Any, cells: Any, mask: Any, vector: Any) -> Any:
    """For code generators: data[cells] as a `vector`, with zero outside the mask if there is one."""
    wide, flags = (ir.VectorType(ir.IntType(bits), vector.count) for bits in (64, 1))
    size = 4 if vector.element == ir.FloatType() else 8
    offsets = builder.mul(builder.sext(cells, wide), wide([size] * vector.count))
    addresses = builder.add(repeated(builder, builder.ptrtoint(data, wide.element), vector.count), offsets)
    pointers = builder.inttoptr(addresses, ir.VectorType(data.type, vector.count))
    operands = (
        pointers,
        ir.IntType(32)(size),
        flags([1] * vector.count) if mask is None else mask,
        vector(None),
    )
    kind = ir.FunctionType(vector, [operand.type for operand in operands])
    name = f"llvm.masked.gather.v{vector.count}f{8 * size}.v{vector.count}p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _vector(signature.args[0].dtype).as_pointer()), [args[1]])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of a C-ordered array (rows, lanes)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def load_four(_: Any, array: Any, row: Any) -> Any:
    """That row and the next three."""
    four = types.UniTuple(_Lanes(array.dtype), 4)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args)
        rows = [builder.load(builder.gep(first, [ir.IntType(32)(k)]), align=4) for k in range(4)]
        return context.make_tuple(builder, four, rows)

    return four(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector to one row, or a number to all its lanes."""
    is_vector = isinstance(value, _Lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[2] if is_vector else repeated(builder, args[2], _vector(array.dtype).count)
        builder.store(vector, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _Lanes(array.dtype) if is_vector else array.dtype), generate


@intrinsic
def reciprocal(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fdiv(ir.Constant(args[0].type, [1.0] * args[0].type.count), args[0])

    return value(value), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def find_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Lanes) and left == right else None

    @lower_builtin(symbol, _Lanes, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _cells(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The start of a C-ordered matrix, and for each lane how far matrix[table[r], table[c]] lies from it."""
    matrix, table = (context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1))
    count = _vector(signature.args[0].dtype).count
    start = builder.bitcast(table.data, ir.VectorType(ir.IntType(32), count).as_pointer())
    rows, columns = (builder.load(builder.gep(start, [at]), align=4) for at in args[2:4])
    stride = repeated(builder, builder.trunc(builder.extract_value(matrix.shape, 1), ir.IntType(32)), count)
    return matrix.data, builder.add(builder.mul(rows, stride), columns)


@intrinsic
def gather(_: Any, matrix: Any, table: Any, r: Any, c: Any) -> Any:
    """matrix[table[r], table[c]], for a uint32 table (rows, lanes)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return gathered(builder, *_cells(context, builder, signature, args), None, _vector(matrix.dtype))

    return _Lanes(matrix.dtype)(matrix, table, types.intp, types.intp), generate


@intrinsic
def subtract_at(_: Any, matrix: Any, table: Any, r: Any, c: Any, value: Any) -> Any:
    """matrix[table[r], table[c]] -= value, one lane after another, since several may name the same cell."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, cells = _cells(context, builder, signature, args)
        lanes = [ir.IntType(32)(lane) for lane in range(cells.type.count)]
        places = [builder.zext(builder.extract_element(cells, lane), ir.IntType(64)) for lane in lanes]
        for lane, place in zip(lanes, places, strict=True):
            at = builder.gep(data, [place])
            builder.store(builder.fsub(builder.load(at), builder.extract_element(args[4], lane)), at)
        return context.get_dummy_value()

    return types.none(matrix, table, types.intp, types.intp, _Lanes(matrix.dtype)), generate
