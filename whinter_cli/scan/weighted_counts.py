"""The inner step of the counting scan: weighted counts of shared bits, one lane a partner."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from whinter_cli.packed.bits import HAS_MASKS
from whinter_cli.packed.llvm import I32, I64, Array, broadcast, call_llvm, intrinsic, pick_lanes
from whinter_cli.runtime.jit import cpu_has
from whinter_cli.scan.rounding import CHUNK_RUNS
from whinter_cli.scan.transposed import GROUP, STRIP

#: A patch of pairs, whose sums all stay in registers.
PATCH_ROWS = 4
PATCH_PARTNERS = 64 if HAS_MASKS else 16


def _count_directly(builder: Any, first: Any, second: Any, level: Any) -> Any:
    """In each 32-bit lane, the bits that are set in both, times an int16 `level`."""
    kind = first.type
    counts = call_llvm(builder, f"llvm.ctpop.v{kind.count}i32", kind, builder.and_(first, second))
    return builder.mul(counts, broadcast(builder, builder.sext(level, I32), kind.count))


def _count_by_nibbles(builder: Any, first: Any, second: Any, level: Any) -> Any:
    """The same, for x86 vectors that cannot count bits. LLVM's own way takes half as long again."""
    lanes = 8
    names = ("avx2.pshuf.b", "avx2.pmadd.ub.sw", "avx2.pmadd.wd")
    if HAS_MASKS:
        lanes = 16
        names = ("avx512.pshuf.b.512", "avx512.pmaddubs.w.512", "avx512.pmaddw.d.512")
    look_up, multiply_bytes, multiply_shorts = (f"llvm.x86.{name}" for name in names)
    words = ir.VectorType(I32, lanes)
    octets = ir.VectorType(ir.IntType(8), 4 * lanes)
    shorts = ir.VectorType(level.type, 2 * lanes)
    table = octets([nibble.bit_count() for nibble in range(16)] * (lanes // 4))
    four = words([4] * lanes)
    low = words([0x0F0F0F0F] * lanes)
    partners = pick_lanes(builder, second, range(lanes))
    pieces = []
    for start in range(0, first.type.count, lanes):
        bits = pick_lanes(builder, first, range(start, start + lanes))
        counts = []
        for a, b in ((bits, partners), (builder.lshr(bits, four), builder.lshr(partners, four))):
            nibbles = builder.bitcast(builder.and_(builder.and_(a, low), b), octets)
            counts.append(call_llvm(builder, look_up, octets, table, nibbles))
        by_byte = builder.add(*counts)
        ones = octets([1] * octets.count)
        by_short = call_llvm(builder, multiply_bytes, shorts, by_byte, ones)
        weight = broadcast(builder, level, shorts.count)
        pieces.append(call_llvm(builder, multiply_shorts, words, by_short, weight))
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [pick_lanes(builder, low, range(2 * low.type.count), high) for low, high in pairs]
    return pieces[0]


_NEEDS_NIBBLES = cpu_has("avx2") and not cpu_has("avx512vpopcntdq")
_weighted_counts = _count_by_nibbles if _NEEDS_NIBBLES else _count_directly


@intrinsic("void(Any, Any, Any, Any)")
def add_patch(builder: Any, rows: Array, partners: Array, levels: Array, sums: Array) -> None:
    """Add a chunk's weighted counts for the patch at which each array's data starts."""
    kind, wide = (ir.VectorType(lane, PATCH_PARTNERS) for lane in (I32, I64))
    totals = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(PATCH_ROWS)]
    with cgutils.for_range(builder, I64(CHUNK_RUNS)) as loop:
        run = builder.mul(loop.index, I64(GROUP))
        level = builder.load(builder.gep(levels.data, [loop.index]))
        address = builder.bitcast(builder.gep(partners.data, [run]), kind.as_pointer())
        bits = builder.load(address, align=64)
        for row, total in enumerate(totals):
            word = builder.load(builder.gep(rows.data, [builder.add(run, I64(row))]))
            more = _weighted_counts(builder, bits, broadcast(builder, word, kind.count), level)
            builder.store(builder.add(builder.load(total), more), total)
    for row, total in enumerate(totals):
        place = builder.bitcast(builder.gep(sums.data, [I64(row * STRIP)]), wide.as_pointer())
        more = builder.sext(builder.load(total), wide)
        builder.store(builder.add(builder.load(place, align=8), more), place, align=8)
