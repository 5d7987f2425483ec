"""Transpose squares whose side is half a vector, which is what fits in the registers."""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from diagres_kernels.cpu import half
from diagres_kernels.cpu.codegen import (
    INT64,
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    address_of,
    indices,
)
from diagres_kernels.cpu.simd import Vector

_SHUFFLE_BITS = 128  # x86 shuffles cheaply only within pieces of this size


@intrinsic
def transpose(
    typing: Typing,
    source: types.Array,
    row: types.Integer,
    column: types.Integer,
    target: types.Array,
    target_row: types.Integer,
    target_column: types.Integer,
) -> Lowering:
    """Copy a square from ``source`` to ``target``, transposed."""
    side = Vector(source.dtype).lanes // 2

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        def address(array: int, i: int) -> ir.Value:
            where = [args[array], builder.add(args[array + 1], INT64(i)), args[array + 2]]
            start = address_of(context, builder, signature.args[array], where)
            row_type = ir.VectorType(context.get_value_type(source.dtype), side)
            return builder.bitcast(start, row_type.as_pointer())

        rows = [builder.load(address(0, i), align=1) for i in range(side)]
        for i, values in enumerate(_transposed(builder, rows, source.dtype)):
            builder.store(values, address(3, i), align=1)

    place = (types.int64, types.int64)
    return types.void(source, *place, target, *place), generate


@intrinsic
def transpose_in(
    typing: Typing,
    array: types.Array,
    starts: types.Array,
    lane: types.Integer,
    offset: types.Integer,
    buffer: types.Array,
    row: types.Integer,
) -> Lowering:
    """Set ``buffer[row + j, lane + i] = array.flat[starts[lane + i] + offset + j]``."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        runs, rows = _addresses(context, builder, signature, args)
        values = [half.widen(builder, builder.load(run, align=1), array.dtype) for run in runs]
        for address, value in zip(rows, _transposed(builder, values, buffer.dtype), strict=True):
            builder.store(value, address, align=1)

    return types.void(array, starts, types.int64, types.int64, buffer, types.int64), generate


@intrinsic
def transpose_out(
    typing: Typing,
    array: types.Array,
    starts: types.Array,
    lane: types.Integer,
    offset: types.Integer,
    buffer: types.Array,
    row: types.Integer,
) -> Lowering:
    """Undo `transpose_in`."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        runs, rows = _addresses(context, builder, signature, args)
        values = [builder.load(address, align=1) for address in rows]
        for run, value in zip(runs, _transposed(builder, values, buffer.dtype), strict=True):
            builder.store(half.narrow(builder, value, array.dtype), run, align=1)

    return types.void(array, starts, types.int64, types.int64, buffer, types.int64), generate


def _transposed(builder: Builder, rows: list[ir.Value], dtype: types.Float) -> list[ir.Value]:
    """Transpose small squares within each piece of a register, and then the pieces."""
    side = len(rows)
    piece = _SHUFFLE_BITS // dtype.bitwidth
    rows = list(rows)
    for top in range(0, side, piece):
        rows[top : top + piece] = _shuffled(builder, rows[top : top + piece], 1)
    for top in range(piece):
        rows[top::piece] = _shuffled(builder, rows[top::piece], piece)
    return rows


def _shuffled(builder: Builder, rows: list[ir.Value], unit: int) -> list[ir.Value]:
    """Transpose each square of ``len(rows)`` units a side, a unit being so many adjacent lanes."""
    count, lanes = len(rows), rows[0].type.count

    def zipped(upper: int) -> ir.Value:
        """Alternate the units of two rows, from the lower or the upper half of each square."""
        order = []
        for lane in range(lanes):
            square, place = divmod(lane // unit, count)
            source = square * count + upper * count // 2 + place // 2
            order.append(place % 2 * lanes + source * unit + lane % unit)
        return indices(order)

    for _ in range(count.bit_length() - 1):  # each perfect shuffle moves one bit of the index
        rows = [
            builder.shuffle_vector(rows[i], rows[i + count // 2], zipped(upper))
            for i in range(count // 2)
            for upper in (0, 1)
        ]
    return rows


def _addresses(
    context: Context, builder: Builder, signature: Signature, args: Values
) -> tuple[list[ir.Value], list[ir.Value]]:
    """Where the square's runs lie in the array, and its rows in the buffer."""
    array, starts, lane, offset, buffer, row = args
    array_type, starts_type, _, _, buffer_type, _ = signature.args
    side = Vector(buffer_type.dtype).lanes // 2
    data = context.make_array(array_type)(context, builder, array).data
    table = context.make_array(starts_type)(context, builder, starts)

    def as_vector(address: ir.Value) -> ir.Value:
        return builder.bitcast(address, ir.VectorType(address.type.pointee, side).as_pointer())

    runs, rows = [], []
    for i in range(side):
        index = [builder.add(lane, INT64(i))]
        start = builder.load(cgutils.get_item_pointer(context, builder, starts_type, table, index))
        runs.append(as_vector(builder.gep(builder.gep(data, [offset]), [start])))
        place = [buffer, builder.add(row, INT64(i)), lane]
        rows.append(as_vector(address_of(context, builder, buffer_type, place)))
    return runs, rows
