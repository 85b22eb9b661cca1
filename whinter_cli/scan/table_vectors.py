"""Vector steps of the scan, as LLVM vector types that name no instruction set.

A table row is 64 bytes: one lane a branch, 64 lanes of 8 bits or 32 lanes of 16. Running totals
are twice as wide. They hold the even lanes first and the odd lanes after.
"""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from whinter_cli.packed.llvm import I64, Array, broadcast, intrinsic

ROW_BYTES = 64
GROUP_SAMPLES = 5
CHUNK_GROUPS = 8
GROUP_ROWS = 1 << GROUP_SAMPLES
CHUNK_SAMPLES = GROUP_SAMPLES * CHUNK_GROUPS
#: Swaps come in whole batches. Most near copies then have one, and the CPU predicts their loop.
SWAP_BATCH = 4


def _vector(bits: int, size: int = ROW_BYTES) -> Any:
    return ir.VectorType(ir.IntType(bits), size * 8 // bits)


def _splat(vector: Any, value: int) -> Any:
    return ir.Constant(vector, [value] * vector.count)


def _broadcast(builder: Any, vector: Any, value: Any) -> Any:
    return broadcast(builder, builder.trunc(value, vector.element), vector.count)


class _Rows:
    """An array argument seen as consecutive vectors."""

    def __init__(self, builder: Any, array: Array):
        self.builder = builder
        self.bits = array.bits
        self.vector = _vector(self.bits)
        self.start = builder.bitcast(array.data, ir.IntType(8).as_pointer())

    def at_byte(self, *offsets: Any) -> Any:
        address = self.start
        for offset in offsets:
            address = self.builder.gep(address, [offset], inbounds=True)
        return self.builder.bitcast(address, self.vector.as_pointer())

    def at(self, row: Any, part: int = 0) -> Any:
        return self.at_byte(self.builder.mul(row, I64(ROW_BYTES)), I64(part * ROW_BYTES))

    def load(self, row: Any, part: int = 0) -> Any:
        return self.builder.load(self.at(row, part), align=ROW_BYTES)

    def store(self, value: Any, row: Any, part: int = 0) -> None:
        self.builder.store(value, self.at(row, part), align=ROW_BYTES)


@intrinsic("void(Any, i8, i8, Any, i8)")
def spread_level(
    builder: Any, gathered: Array, bit: Any, level: Any, samples: Array, sample: Any
) -> None:
    """Write a sample's row: `level` for each of the two planes in which a lane has `bit` set."""
    rows = _Rows(builder, samples)
    planes = _Rows(builder, gathered)
    lanes = rows.vector.count
    zero = _splat(rows.vector, 0)
    mask = _broadcast(builder, rows.vector, builder.shl(I64(1), bit))
    addend = _broadcast(builder, rows.vector, level)
    total = zero
    for plane in range(2):
        address = builder.bitcast(planes.at(I64(plane)), _vector(8, lanes).as_pointer())
        packed = builder.load(address, align=1)
        packed = builder.zext(packed, rows.vector) if rows.bits > 8 else packed
        unset = builder.icmp_unsigned("==", builder.and_(packed, mask), zero)
        total = builder.add(total, builder.select(unset, zero, addend))
    rows.store(total, sample)


@intrinsic("void(Any, i8, Any, i8)")
def tabulate_group(builder: Any, table: Array, group: Any, samples: Array, first: Any) -> None:
    """Fill a group's table with all subset sums of its sample rows, on top of its row 0."""
    rows = _Rows(builder, table)
    source = _Rows(builder, samples)
    start = builder.mul(group, I64(GROUP_ROWS))
    addends = [source.load(first, bit) for bit in range(GROUP_SAMPLES)]
    total = rows.load(start)
    # In Gray-code order each subset is one addition or subtraction from the last.
    for count in range(1, GROUP_ROWS):
        subset = count ^ (count >> 1)
        bit = (count & -count).bit_length() - 1
        total = (builder.add if subset >> bit & 1 else builder.sub)(total, addends[bit])
        rows.store(total, start, subset)


@intrinsic("void(Any, u8, Any, i8)")
def accumulate(builder: Any, table: Array, code: Any, totals: Array, partner: Any) -> None:
    """Add to a partner's totals the table row that each byte of its code picks.

    A byte holds a row number times 8, which one scaled address turns into an offset in bytes.
    """
    rows = _Rows(builder, table)
    wide = _Rows(builder, totals)
    picked = []
    for group in range(CHUNK_GROUPS):
        byte = builder.and_(builder.lshr(code, I64(8 * group)), I64(255))
        offset = builder.shl(byte, I64(3))
        address = rows.at_byte(offset, I64(group * GROUP_ROWS * ROW_BYTES))
        picked.append(builder.load(address, align=ROW_BYTES))
    chunk = reduce(builder.add, picked)
    # Widen without a shuffle: add lane pairs whole, and the odd lanes again on their own.
    both = builder.bitcast(chunk, wide.vector)
    odd = builder.lshr(both, _splat(wide.vector, rows.bits))
    at = builder.shl(partner, I64(1))
    for part, addend in enumerate((both, odd)):
        wide.store(builder.add(wide.load(at, part), addend), at, part)


@intrinsic("void(Any, i8, i8, Any, i8)")
def settle(builder: Any, totals: Array, root: Any, bias: Any, recent: Array, slot: Any) -> None:
    """Turn a root's totals into signed scores in a slot of `recent`, and clear them."""
    wide = _Rows(builder, totals)
    scores = _Rows(builder, recent)
    at = builder.shl(root, I64(1))
    bias = _broadcast(builder, wide.vector, bias)
    odd = wide.load(at, 1)
    even = builder.sub(wide.load(at), builder.shl(odd, _splat(wide.vector, wide.bits // 2)))
    for part, total in enumerate((even, odd)):
        wide.store(_splat(wide.vector, 0), at, part)
        scores.store(builder.sub(total, bias), builder.shl(slot, I64(1)), part)


@intrinsic("void(Any, i8, i8, i8)")
def subtract_slots(builder: Any, recent: Array, whole: Any, part: Any, slot: Any) -> None:
    """recent[slot] = recent[whole] - recent[part]."""
    scores = _Rows(builder, recent)
    first, second, target = (builder.shl(row, I64(1)) for row in (whole, part, slot))
    for half in range(2):
        difference = builder.sub(scores.load(first, half), scores.load(second, half))
        scores.store(difference, target, half)


@intrinsic("void(Any, i8, i8, Any, Any, Any, i8)")
def follow(
    builder: Any,
    recent: Array,
    parent: Any,
    slot: Any,
    samples: Array,
    swaps: Array,
    starts: Array,
    partner: Any,
) -> None:
    """recent[slot] = recent[parent], plus one sample's row and minus another's for each of the
    partner's swaps."""
    scores = _Rows(builder, recent)
    rows = _Rows(builder, samples)
    ends = (builder.gep(starts.data, [builder.add(partner, I64(at))]) for at in range(2))
    first, stop = map(builder.load, ends)
    source, target = (builder.shl(row, I64(1)) for row in (parent, slot))
    sums = [cgutils.alloca_once_value(builder, _splat(scores.vector, 0)) for _ in range(2)]
    shift = _splat(scores.vector, rows.bits)
    with cgutils.for_range_slice(builder, first, stop, I64(SWAP_BATCH)) as (batch, _):
        numbers = builder.gep(swaps.data, [builder.shl(batch, I64(1))])
        for swap in range(0, 2 * SWAP_BATCH, 2):
            pair = (builder.load(builder.gep(numbers, [I64(at)])) for at in (swap, swap + 1))
            gained, lost = (rows.load(builder.zext(sample, I64)) for sample in pair)
            both = builder.bitcast(builder.sub(gained, lost), scores.vector)
            for total, lanes in zip(sums, (builder.shl(both, shift), both), strict=True):
                more = builder.ashr(lanes, shift)
                builder.store(builder.add(builder.load(total), more), total)
    for half, total in enumerate(sums):
        scores.store(builder.add(scores.load(source, half), builder.load(total)), target, half)


def _as_flags(builder: Any, over: Any, first_lane: int) -> Any:
    mask = builder.zext(builder.bitcast(over, ir.IntType(over.type.count)), I64)
    return builder.shl(mask, I64(first_lane))


@intrinsic("u8(Any, i8, Any)")
def flag_scores(builder: Any, recent: Array, slot: Any, state: Array) -> Any:
    """Flag the lanes whose absolute score is over their limit.

    The rows of `state` are each lane's limit, and its largest score so far among those within
    the limit (-1 for none).
    """
    wide = _Rows(builder, recent)
    lanes = _Rows(builder, state)
    at = builder.shl(slot, I64(1))
    zero = _splat(wide.vector, 0)
    flags = I64(0)
    for part in range(2):
        limit, top = (lanes.load(I64(2 * row), part) for row in range(2))
        score = wide.load(at, part)
        score = builder.select(builder.icmp_signed("<", score, zero), builder.neg(score), score)
        over = builder.icmp_signed(">", score, limit)
        within = builder.select(over, _splat(wide.vector, -1), score)
        top = builder.select(builder.icmp_signed(">", within, top), within, top)
        lanes.store(top, I64(2), part)
        flags = builder.or_(flags, _as_flags(builder, over, part * wide.vector.count))
    return flags


#: The float32 rows of a screen's `lanes`. A partner's rows have the first four as columns.
MEAN, SCORE, SCALE, LEAN, LIMIT = range(5)


def _flagger(span: int) -> Any:
    """For SNPs of `span` rows, an intrinsic that flags the lanes whose chi-square is over their
    limit. With two, a branch's second row is in the second half of the lanes."""

    @intrinsic("u8(Any, i8, Any, Any)")
    def flag(builder: Any, recent: Array, slot: Any, lanes: Array, partner: Array) -> Any:
        wide = _Rows(builder, recent)
        count = wide.vector.count
        singles = ir.VectorType(ir.FloatType(), count)
        steps = builder.fadd, builder.fsub, builder.fmul
        add, subtract, times = (partial(step, flags=["contract"]) for step in steps)

        def of_branch(half: int, moment: int) -> Any:
            address = builder.gep(lanes.data, [I64((2 * moment + half) * count)])
            return builder.load(builder.bitcast(address, singles.as_pointer()), align=4)

        def of_partner(row: int, moment: int) -> Any:
            address = builder.gep(partner.data, [I64(LIMIT * row + moment)])
            return broadcast(builder, builder.load(address), count)

        def centred(half: int, row: int) -> Any:
            score = builder.sitofp(wide.load(builder.shl(slot, I64(1)), 2 * row + half), singles)
            score = subtract(score, times(of_branch(half, SCORE), of_partner(row, MEAN)))
            return subtract(score, times(of_branch(half, MEAN), of_partner(row, SCORE)))

        def standardised(scores: Any, moments: Any) -> list[Any]:
            result = [times(score, moments(row, SCALE)) for row, score in enumerate(scores)]
            if span == 2:
                result[1] = subtract(result[1], times(scores[0], moments(1, LEAN)))
            return result

        products = ([centred(half, row) for row in range(span)] for half in range(2))
        halves = [standardised(scores, of_partner) for scores in products]
        z = [standardised(column, of_branch) for column in zip(*halves, strict=True)]
        squares = [times(each, each) for column in z for each in column]
        totals = squares if span == 1 else [reduce(add, squares)]
        flags = I64(0)
        for half, total in enumerate(totals):
            over = builder.fcmp_ordered(">", total, of_branch(half, LIMIT))
            flags = builder.or_(flags, _as_flags(builder, over, half * count))
        return flags

    return flag


flag_products = _flagger(1)
flag_tables = _flagger(2)
