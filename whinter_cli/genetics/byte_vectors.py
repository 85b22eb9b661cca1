"""Vector steps of the products with genotypes, which multiply bytes and add up whole numbers.

A panel is (step, register, byte), with one genotype in each byte. The other factor is rows of
signed digits. Each four neighbouring products go to one lane of a patch of sums, which stays in
registers for all the steps of a panel.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from whinter_cli.packed.bits import HAS_MASKS
from whinter_cli.packed.llvm import I32, I64, Array, broadcast, call_llvm, intrinsic, pick_lanes
from whinter_cli.runtime.jit import cpu_has

REGISTER_BYTES = 64 if HAS_MASKS else 32
LANE_BYTES = 4
LANES = REGISTER_BYTES // LANE_BYTES
#: A register for each bit of a packed byte. The panel fits the L1 cache, and its sums 16 bits.
STEPS = 2048 // REGISTER_BYTES
REGISTERS = 8
PANEL_SHAPE = (STEPS, REGISTERS, REGISTER_BYTES)
PANEL_WORDS = STEPS * REGISTER_BYTES // 64
#: The words of a plane that are decoded at once.
DECODED_WORDS = REGISTER_BYTES // 8
PATCH_ROWS = 3
PATCH_REGISTERS = 8 if HAS_MASKS else 4

_HAS_DOT = HAS_MASKS and cpu_has("avx512vnni")
_BYTES = ir.VectorType(ir.IntType(8), REGISTER_BYTES)
_SHORTS = ir.VectorType(ir.IntType(16), REGISTER_BYTES // 2)
_SUMS = ir.VectorType(I32, LANES)


def address_of(builder: Any, array: Array, kind: Any, *places: Any) -> Any:
    """That of an entry of a contiguous array, as one of a value of this kind."""
    offset = I64(0)
    for axis, place in enumerate(places):
        length = builder.extract_value(array.shape, axis)
        place = I64(place) if isinstance(place, int) else place
        offset = builder.add(builder.mul(offset, length), place)
    return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())


def _in_panel(builder: Any, panel: Array, step: Any, register: Any) -> Any:
    number = builder.add(builder.mul(step, I64(REGISTERS)), register)
    return builder.gep(builder.bitcast(panel.data, _BYTES.as_pointer()), [number])


def load_words(builder: Any, bits: Array, row: Any, plane: int, word: Any, count: int) -> Any:
    """So many words of a plane, with zeros for any beyond its end."""
    kind = ir.VectorType(I64, count)
    address = address_of(builder, bits, kind, row, plane, word)
    if count == 1:
        return builder.load(address, align=8)
    left = broadcast(builder, builder.sub(builder.extract_value(bits.shape, 2), word), count)
    wanted = builder.icmp_signed("<", kind(list(range(count))), left)
    name = f"llvm.masked.load.v{count}i64.p0"
    return call_llvm(builder, name, kind, address, I32(8), wanted, ir.Constant(kind, None))


def _genotype_bytes(builder: Any, some: Any, two: Any, doubles: Any) -> Iterator[Any]:
    """For each bit of the planes' bytes, a register of counts. A missing call counts 0, and so does
    a homozygote unless all bits of `doubles` are set."""
    kind = some.type

    def repeated(byte: int) -> Any:
        return kind([int.from_bytes(bytes([byte]) * 8, signed=True)] * kind.count)

    counted = builder.and_(builder.and_(some, two), broadcast(builder, doubles, kind.count))
    planes = builder.or_(builder.and_(some, builder.not_(two)), counted), counted
    fields = []
    for shift in (kind([0] * kind.count), kind([1] * kind.count)):
        first, second = (builder.and_(builder.lshr(each, shift), repeated(0x55)) for each in planes)
        fields.append(builder.add(first, second))
    for bit in range(REGISTERS):
        shifted = builder.lshr(fields[bit % 2], kind([bit - bit % 2] * kind.count))
        yield builder.bitcast(builder.and_(shifted, repeated(3)), _BYTES)


def _words_with_missing(builder: Any, some: Any, two: Any) -> Any:
    missing = builder.and_(two, builder.not_(some))
    flags = builder.icmp_unsigned("!=", missing, ir.Constant(missing.type, None))
    return builder.zext(builder.bitcast(flags, ir.IntType(missing.type.count)), I64)


def _prefetch(builder: Any, bits: Array, row: Any, plane: int, word: Any) -> None:
    """The processor cannot follow so many rows by itself. `word` may lie beyond the array."""
    address = address_of(builder, bits, ir.IntType(8), row, plane, word)
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))


@intrinsic("i8(Any, i8, i8, i8, Any, i8, i8)")
def decode_snp(
    builder: Any, bits: Array, row: Any, word: Any, doubles: Any, panel: Array, step: Any, at: Any
) -> Any:
    """Fill one register of eight steps: byte i of the b-th has sample 8 i + b from `word` on. The
    result has a bit for each of those words that has a missing call."""
    some, two = (load_words(builder, bits, row, plane, word, DECODED_WORDS) for plane in (0, 1))
    for plane in (0, 1):
        _prefetch(builder, bits, row, plane, builder.add(word, I64(2 * PANEL_WORDS)))
    for bit, counts in enumerate(_genotype_bytes(builder, some, two, doubles)):
        target = _in_panel(builder, panel, builder.add(step, I64(bit)), at)
        builder.store(counts, target, align=REGISTER_BYTES)
    return _words_with_missing(builder, some, two)


@intrinsic("i8(Any, Any, i8, Any, i8)")
def decode_four_snps(
    builder: Any, bits: Array, rows: Array, word: Any, panel: Array, step: Any
) -> Any:
    """Fill one step: lane i of its register b has the SNPs' sample 8 i + b from `word` on. The
    result has a bit for each SNP and each of those words that has a missing call."""
    words = DECODED_WORDS // LANE_BYTES
    numbers = [builder.load(builder.gep(rows.data, [I64(at)])) for at in range(LANE_BYTES)]
    # The four SNPs take turns to fetch their next cache lines.
    turn = builder.and_(builder.udiv(word, I64(words)), I64(LANE_BYTES - 1))
    fetched = builder.load(builder.gep(rows.data, [turn]))
    planes = []
    for plane in (0, 1):
        _prefetch(builder, bits, fetched, plane, builder.add(word, I64(16)))
        parts = [load_words(builder, bits, row, plane, word, words) for row in numbers]
        halves = [pick_lanes(builder, parts[at], range(2 * words), parts[at + 1]) for at in (0, 2)]
        planes.append(pick_lanes(builder, halves[0], range(DECODED_WORDS), halves[1]))
    order = [snp * LANES + lane for lane in range(LANES) for snp in range(LANE_BYTES)]
    mixed = (pick_lanes(builder, builder.bitcast(each, _BYTES), order) for each in planes)
    some, two = (builder.bitcast(each, planes[0].type) for each in mixed)
    for bit, counts in enumerate(_genotype_bytes(builder, some, two, I64(-1))):
        builder.store(counts, _in_panel(builder, panel, step, I64(bit)), align=REGISTER_BYTES)
    return _words_with_missing(builder, planes[0], planes[1])


def _add_neighbours(builder: Any, *vectors: Any) -> Any:
    """The sums of each two neighbouring lanes, of one vector or of two in a row."""
    count = len(vectors) * vectors[0].type.count
    even, odd = (pick_lanes(builder, vectors[0], range(at, count, 2), vectors[-1]) for at in (0, 1))
    return builder.add(even, odd)


def _multiply_add(builder: Any, total: Any, counts: Any, digits: Any) -> Any:
    if _HAS_DOT:
        factors = (builder.bitcast(each, _SUMS) for each in (counts, digits))
        return call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", _SUMS, total, *factors)
    if cpu_has("avx2"):
        name = "llvm.x86.avx512.pmaddubs.w.512" if HAS_MASKS else "llvm.x86.avx2.pmadd.ub.sw"
        return builder.add(total, call_llvm(builder, name, _SHORTS, counts, digits))
    wide = ir.VectorType(_SHORTS.element, REGISTER_BYTES)
    products = builder.mul(builder.zext(counts, wide), builder.sext(digits, wide))
    return builder.add(total, _add_neighbours(builder, products))


def _widened(builder: Any, total: Any) -> Any:
    if _HAS_DOT:
        return total
    both = builder.bitcast(total, _SUMS)
    half = _SUMS([16] * LANES)
    return builder.add(builder.ashr(builder.shl(both, half), half), builder.ashr(both, half))


def _patches(
    builder: Any, panel: Array, steps: Any, digits_at: Callable[[int, Any], Any]
) -> Iterator[tuple[int, int, list[Any]]]:
    """For each row of digits and each patch of the panel: the row, the patch's first register, and
    its sums. `digits_at` gives a row's register for a step."""
    zeros = ir.Constant(_SUMS if _HAS_DOT else _SHORTS, None)
    for first in range(0, REGISTERS, PATCH_REGISTERS):
        sums = [
            [cgutils.alloca_once_value(builder, zeros) for _ in range(PATCH_REGISTERS)]
            for _ in range(PATCH_ROWS)
        ]
        with cgutils.for_range(builder, steps) as loop:
            digits = [digits_at(row, loop.index) for row in range(PATCH_ROWS)]
            for at in range(PATCH_REGISTERS):
                address = _in_panel(builder, panel, loop.index, I64(first + at))
                counts = builder.load(address, align=REGISTER_BYTES)
                for row, totals in enumerate(sums):
                    more = _multiply_add(builder, builder.load(totals[at]), counts, digits[row])
                    builder.store(more, totals[at])
        for row, totals in enumerate(sums):
            yield row, first, [_widened(builder, builder.load(total)) for total in totals]


def _add_to(builder: Any, address: Any, more: Any) -> None:
    builder.store(builder.add(builder.load(address, align=4), more), address, align=4)


@intrinsic("void(Any, i8, Any, i8, Any, i8)")
def add_dots(
    builder: Any, panel: Array, steps: Any, digits: Array, start: Any, sums: Array, snp: Any
) -> None:
    """For a panel from `decode_snp`: sums[row, snp + r] += register r . digits[row, start:]."""

    def digits_at(row: int, step: Any) -> Any:
        place = builder.add(start, builder.mul(step, I64(REGISTER_BYTES)))
        return builder.load(address_of(builder, digits, _BYTES, row, place), align=REGISTER_BYTES)

    kind = ir.VectorType(I64, PATCH_REGISTERS)
    for row, first, totals in _patches(builder, panel, steps, digits_at):
        while len(totals) > 1 or totals[0].type.count > PATCH_REGISTERS:
            twos = range(0, len(totals), 2)
            totals = [_add_neighbours(builder, *totals[at : at + 2]) for at in twos]
        address = address_of(builder, sums, kind, row, builder.add(snp, I64(first)))
        _add_to(builder, address, builder.sext(totals[0], kind))


@intrinsic("void(Any, i8, Any, i8, Any, i8)")
def add_multiples(
    builder: Any, panel: Array, steps: Any, digits: Array, snp: Any, sums: Array, start: Any
) -> None:
    """For a panel from `decode_four_snps`: sums[row, start:] += digits[row, snp:] @ its SNPs, in
    the panel's order of the samples."""

    def digits_at(row: int, step: Any) -> Any:
        place = builder.add(snp, builder.mul(step, I64(LANE_BYTES)))
        four = builder.load(address_of(builder, digits, I32, row, place), align=LANE_BYTES)
        return builder.bitcast(broadcast(builder, four, LANES), _BYTES)

    for row, first, totals in _patches(builder, panel, steps, digits_at):
        for register, total in enumerate(totals, first):
            place = builder.add(start, I64(register * LANES))
            _add_to(builder, address_of(builder, sums, _SUMS, row, place), total)
