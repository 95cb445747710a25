"""Loops along a row of a C-ordered array, written out a vector at a time.

Numba's own loops come to several versions of each, for the vectoriser to choose from at run time. These
compile in a fraction of that time, and need no scalar loop for the end of a short row. A vector counts
as a matrix whose only row is row 0.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from misspa_dask._kernels.lanes import VECTOR_BYTES, gathered, intrinsic, repeated

WORD = 64
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_CONTRACT = ("contract",)


class Row:
    """Reads and writes `width` cells at a time, or those under a mask. It is for code generators."""

    def __init__(self, context: Any, builder: Any, width: int, kind: Any, array: Any, row: Any) -> None:
        fields = context.make_array(kind)(context, builder, array)
        self.builder, self.size = builder, builder.extract_value(fields.shape, kind.ndim - 1)
        self.data = builder.gep(fields.data, [builder.mul(row, self.size)])
        self.vector = ir.VectorType(context.get_data_type(kind.dtype), width)
        self.suffix = f"v{width}{'f' if isinstance(kind.dtype, types.Float) else 'i'}{kind.dtype.bitwidth}.p0"

    def _at(self, start: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [start]), self.vector.as_pointer())

    def _masked(self, action: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        name = f"llvm.masked.{action}.{self.suffix}"
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), args)

    def read(self, start: Any, mask: Any, wanted: Any) -> Any:
        if mask is None:
            cells = self.builder.load(self._at(start), align=4)
        else:
            cells = self._masked("load", self.vector, self._at(start), _LANE(4), mask, self.vector(None))
        return cells if wanted == self.vector else self.builder.fpext(cells, wanted)

    def write(self, start: Any, mask: Any, cells: Any) -> None:
        cells = cells if cells.type == self.vector else self.builder.fptrunc(cells, self.vector)
        if mask is None:
            self.builder.store(cells, self._at(start), align=4)
        else:
            self._masked("store", ir.VoidType(), cells, self._at(start), _LANE(4), mask)


def _first(builder: Any, count: Any, width: int) -> Any:
    """A mask of the first `count` lanes."""
    places = ir.Constant(ir.VectorType(_LANE, width), list(range(width)))
    return builder.icmp_signed("<", places, repeated(builder, builder.trunc(count, _LANE), width))


def along(builder: Any, size: Any, width: int, step: Callable[[Any, Any], None]) -> None:
    """Generate step(start, None) for each whole vector of a row, and step(start, mask) for the rest."""
    whole = builder.and_(size, _INDEX(-width))
    with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(width)) as (start, _):
        step(start, None)
    with builder.if_then(builder.icmp_signed("<", whole, size)):
        step(whole, _first(builder, builder.sub(size, whole), width))


def _are_matrices(*arrays: Any) -> bool:
    return all(array.layout == "C" and isinstance(array.dtype, types.Float) for array in arrays)


@intrinsic
def dot(_: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """a[i] @ b[j], in the more precise of their types, over the length of a's rows."""
    dtype = max(a.dtype, b.dtype)
    # Two registers' worth, so that each addition need not wait for the last.
    width = 16 * VECTOR_BYTES // dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = Row(context, builder, width, a, *args[:2]), Row(context, builder, width, b, *args[2:])
        vector = ir.VectorType(context.get_data_type(dtype), width)
        total = cgutils.alloca_once_value(builder, vector(None))

        def step(start: Any, mask: Any) -> None:
            product = builder.fmul(*(row.read(start, mask, vector) for row in rows), flags=_CONTRACT)
            builder.store(builder.fadd(builder.load(total), product, flags=_CONTRACT), total)

        along(builder, rows[0].size, width, step)
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        name = f"llvm.vector.reduce.fadd.v{width}f{dtype.bitwidth}"
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add_up, [vector.element(-0.0), builder.load(total)], fastmath=("reassoc",))

    return (dtype(a, types.intp, b, types.intp), generate) if _are_matrices(a, b) else None


def _scaled_row(accumulate: bool, a: Any, b: Any) -> Any:
    dtype = max(a.dtype, b.dtype)
    width = 8 * VECTOR_BYTES // dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, source = Row(context, builder, width, a, *args[:2]), Row(context, builder, width, b, *args[3:])
        factor = repeated(builder, args[2], width)

        def step(start: Any, mask: Any) -> None:
            cells = builder.fmul(factor, source.read(start, mask, factor.type), flags=_CONTRACT)
            if accumulate:
                cells = builder.fadd(out.read(start, mask, factor.type), cells, flags=_CONTRACT)
            out.write(start, mask, cells)

        along(builder, out.size, width, step)
        return context.get_dummy_value()

    return (types.none(a, types.intp, dtype, b, types.intp), generate) if _are_matrices(a, b) else None


@intrinsic
def add_row(_: Any, a: Any, i: Any, factor: Any, b: Any, j: Any) -> Any:
    """a[i] += factor * b[j], over the length of a's rows."""
    return _scaled_row(True, a, b)


@intrinsic
def set_row(_: Any, a: Any, i: Any, factor: Any, b: Any, j: Any) -> Any:
    """a[i] = factor * b[j], over the length of a's rows."""
    return _scaled_row(False, a, b)


@intrinsic
def take_row(_: Any, a: Any, i: Any, factor: Any, b: Any, j: Any, table: Any, k: Any, count: Any) -> Any:
    """a[i, :count] = factor * b[j, table[k, :count]], for a uint32 table. a is as precise as b, or more."""
    width, index = 8 * VECTOR_BYTES // a.dtype.bitwidth, types.intp

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = (a, *args[:2]), (b, *args[3:5]), (table, *args[5:7])
        out, source, places = (Row(context, builder, width, *row) for row in rows)
        factors = repeated(builder, args[2], width)

        def step(start: Any, mask: Any) -> None:
            cells = gathered(
                builder, source.data, places.read(start, mask, places.vector), mask, source.vector
            )
            out.write(start, mask, builder.fmul(factors, builder.fpext(cells, out.vector)))

        along(builder, args[7], width, step)
        return context.get_dummy_value()

    fits = _are_matrices(a, b) and table.dtype == types.uint32 and table.layout == "C"
    return (types.none(a, index, a.dtype, b, index, table, index, index), generate) if fits else None


@intrinsic
def prefetch_row(_: Any, a: Any, i: Any) -> Any:
    """Start to bring a[i] into the cache."""
    width = 8 * VECTOR_BYTES // a.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, kind = (
            Row(context, builder, width, a, *args),
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_LANE] * 3]),
        )
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, _INDEX(0), row.size, _INDEX(width)) as (start, _):
            address = builder.bitcast(builder.gep(row.data, [start]), cgutils.voidptr_t)
            builder.call(fetch, [address, _LANE(0), _LANE(2), _LANE(1)])
        return context.get_dummy_value()

    return types.none(a, types.intp), generate


@intrinsic
def nan_bits(_: Any, a: Any, i: Any, start: Any) -> Any:
    """A bit for each NaN in a[i, start:start + WORD], the lowest first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = Row(context, builder, WORD, a, *args[:2])
        cells = row.read(args[2], _first(builder, builder.sub(row.size, args[2]), WORD), row.vector)
        return builder.bitcast(builder.fcmp_unordered("uno", cells, cells), _INDEX)

    return (types.uint64(a, types.intp, types.intp), generate) if _are_matrices(a) else None


@intrinsic
def bits_reaching(_: Any, a: Any, i: Any, start: Any, floor: Any, floors: Any) -> Any:
    """A bit for each of the same cells whose size reaches `floor`, or else its own among the `floors`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, own = (
            Row(context, builder, WORD, a, *args[:2]),
            Row(context, builder, WORD, floors, args[4], _INDEX(0)),
        )
        mask = _first(builder, builder.sub(row.size, args[2]), WORD)
        cells, least = (one.read(args[2], mask, row.vector) for one in (row, own))
        common = repeated(builder, args[3], WORD)
        least = builder.select(builder.fcmp_ordered("<", common, least), common, least)
        above, below = (builder.fcmp_ordered(">=", side, least) for side in (cells, builder.fneg(cells)))
        return builder.bitcast(builder.and_(builder.or_(above, below), mask), _INDEX)

    fits = _are_matrices(a, floors)
    return (types.uint64(a, types.intp, types.intp, a.dtype, floors), generate) if fits else None


@intrinsic
def centre_cells(_: Any, x: Any, z: Any, i: Any, start: Any, mean: Any) -> Any:
    """x[i] = z[i] - mean over the same cells, but zero for a NaN. Returns their `nan_bits`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = (x, args[0], args[2]), (z, args[1], args[2]), (mean, args[4], _INDEX(0))
        out, source, means = (Row(context, builder, WORD, *row) for row in rows)
        mask = _first(builder, builder.sub(out.size, args[3]), WORD)
        cells = source.read(args[3], mask, out.vector)
        gaps = builder.fcmp_unordered("uno", cells, cells)
        centred = builder.fsub(cells, means.read(args[3], mask, out.vector))
        out.write(args[3], mask, builder.select(gaps, out.vector(None), centred))
        return builder.bitcast(gaps, _INDEX)

    return (types.uint64(x, z, types.intp, types.intp, mean), generate) if _are_matrices(x, z, mean) else None


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.intp(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def one_at_a_time(_: Any) -> Any:
    """Keeps the vectoriser from a loop that is too short or too scattered to gain by it. It emits nothing."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), generate
