"""Vector steps of the scan, as LLVM vector types that name no instruction set.

A table row is 64 bytes: one lane a branch, 64 lanes of 8 bits or 32 lanes of 16. Running totals
are twice as wide. They hold the even lanes first and the odd lanes after.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

ROW_BYTES = 64
GROUP_SAMPLES = 5
CHUNK_GROUPS = 8
GROUP_ROWS = 1 << GROUP_SAMPLES
CHUNK_SAMPLES = GROUP_SAMPLES * CHUNK_GROUPS

_I64 = ir.IntType(64)


def _vector(bits: int, size: int = ROW_BYTES) -> Any:
    return ir.VectorType(ir.IntType(bits), size * 8 // bits)


def _splat(vector: Any, value: int) -> Any:
    return ir.Constant(vector, [value] * vector.count)


def _broadcast(builder: Any, vector: Any, value: Any) -> Any:
    zero = _splat(vector, 0)
    first = builder.insert_element(zero, builder.trunc(value, vector.element), _I64(0))
    return builder.shuffle_vector(first, zero, _splat(_vector(32, 4 * vector.count), 0))


class _Rows:
    """An array argument seen as consecutive vectors."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any):
        self.builder = builder
        self.bits = kind.dtype.bitwidth
        self.vector = _vector(self.bits)
        data = context.make_array(kind)(context, builder, array).data
        self.start = builder.bitcast(data, ir.IntType(8).as_pointer())

    def at_byte(self, *offsets: Any) -> Any:
        address = self.start
        for offset in offsets:
            address = self.builder.gep(address, [offset], inbounds=True)
        return self.builder.bitcast(address, self.vector.as_pointer())

    def at(self, row: Any, part: int = 0) -> Any:
        return self.at_byte(self.builder.mul(row, _I64(ROW_BYTES)), _I64(part * ROW_BYTES))

    def load(self, row: Any, part: int = 0) -> Any:
        return self.builder.load(self.at(row, part), align=ROW_BYTES)

    def store(self, value: Any, row: Any, part: int = 0) -> None:
        self.builder.store(value, self.at(row, part), align=ROW_BYTES)


@intrinsic
def spread_level(_: Any, gathered: Any, bit: Any, level: Any, samples: Any, sample: Any) -> Any:
    """Write a sample's row: `level` for each of the two planes in which a lane has `bit` set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _Rows(context, builder, signature.args[3], args[3])
        planes = _Rows(context, builder, signature.args[0], args[0])
        lanes = rows.vector.count
        zero = _splat(rows.vector, 0)
        mask = _broadcast(builder, rows.vector, builder.shl(_I64(1), args[1]))
        addend, total = _broadcast(builder, rows.vector, args[2]), zero
        for plane in range(2):
            address = builder.bitcast(planes.at(_I64(plane)), _vector(8, lanes).as_pointer())
            packed = builder.load(address, align=1)
            packed = builder.zext(packed, rows.vector) if rows.bits > 8 else packed
            unset = builder.icmp_unsigned("==", builder.and_(packed, mask), zero)
            total = builder.add(total, builder.select(unset, zero, addend))
        rows.store(total, args[4])

    return types.void(gathered, types.int64, types.int64, samples, types.int64), emit


@intrinsic
def tabulate_group(_: Any, table: Any, group: Any, samples: Any, first: Any) -> Any:
    """Fill a group's table with all subset sums of its sample rows, on top of its row 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _Rows(context, builder, signature.args[0], args[0])
        source = _Rows(context, builder, signature.args[2], args[2])
        start = builder.mul(args[1], _I64(GROUP_ROWS))
        addends = [source.load(args[3], bit) for bit in range(GROUP_SAMPLES)]
        total = rows.load(start)
        # In Gray-code order each subset is one addition or subtraction from the last.
        for count in range(1, GROUP_ROWS):
            subset, bit = count ^ (count >> 1), (count & -count).bit_length() - 1
            total = (builder.add if subset >> bit & 1 else builder.sub)(total, addends[bit])
            rows.store(total, start, subset)

    return types.void(table, types.int64, samples, types.int64), emit


@intrinsic
def accumulate(_: Any, table: Any, code: Any, totals: Any, partner: Any) -> Any:
    """Add to a partner's totals the table row that each byte of its code picks.

    A byte holds a row number times 8, which one scaled address turns into an offset in bytes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _Rows(context, builder, signature.args[0], args[0])
        wide = _Rows(context, builder, signature.args[2], args[2])
        picked = []
        for group in range(CHUNK_GROUPS):
            byte = builder.and_(builder.lshr(args[1], _I64(8 * group)), _I64(255))
            offset = builder.shl(byte, _I64(3))
            address = rows.at_byte(offset, _I64(group * GROUP_ROWS * ROW_BYTES))
            picked.append(builder.load(address, align=ROW_BYTES))
        chunk = picked[0]
        for row in picked[1:]:
            chunk = builder.add(chunk, row)
        # Widen without a shuffle: add lane pairs whole, and the odd lanes again on their own.
        both = builder.bitcast(chunk, wide.vector)
        odd = builder.lshr(both, _splat(wide.vector, rows.bits))
        at = builder.shl(args[3], _I64(1))
        for part, addend in enumerate((both, odd)):
            wide.store(builder.add(wide.load(at, part), addend), at, part)

    return types.void(table, types.uint64, totals, types.int64), emit


@intrinsic
def screen(_: Any, totals: Any, partner: Any, state: Any) -> Any:
    """Turn a partner's totals into absolute scores, clear them, and flag the lanes over limit.

    The rows of `state` are the bias to remove, each lane's limit, and its largest score so far
    among those within the limit (-1 for none).
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = _Rows(context, builder, signature.args[0], args[0])
        lanes = _Rows(context, builder, signature.args[2], args[2])
        at, zero = builder.shl(args[1], _I64(1)), _splat(wide.vector, 0)
        odd = wide.load(at, 1)
        even = builder.sub(wide.load(at), builder.shl(odd, _splat(wide.vector, wide.bits // 2)))
        flags = _I64(0)
        for part, total in enumerate((even, odd)):
            wide.store(zero, at, part)
            bias, limit, top = (lanes.load(_I64(2 * row), part) for row in range(3))
            score = builder.sub(total, bias)
            score = builder.select(builder.icmp_signed("<", score, zero), builder.neg(score), score)
            over = builder.icmp_signed(">", score, limit)
            within = builder.select(over, _splat(wide.vector, -1), score)
            top = builder.select(builder.icmp_signed(">", within, top), within, top)
            lanes.store(top, _I64(4), part)
            mask = builder.zext(builder.bitcast(over, ir.IntType(wide.vector.count)), _I64)
            flags = builder.or_(flags, builder.shl(mask, _I64(part * wide.vector.count)))
        return flags

    return types.uint64(totals, types.int64, state), emit
