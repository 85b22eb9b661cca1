"""The vector step of a regression that visits one SNP at a time, straight from the packed bits."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from whinter_cli.arrays import Singles
from whinter_cli.genetics.byte_vectors import DECODED_WORDS, LANES, address_of, load_words
from whinter_cli.packed.bits import WORD_BITS, aligned_zeros
from whinter_cli.packed.llvm import I32, I64, Array, call_llvm, intrinsic, load_vector, pick_lanes
from whinter_cli.runtime.jit import cpu_has

_LANE_BITS = 32
_CHUNK = LANES * _LANE_BITS
_CODES = ir.VectorType(I32, LANES)
_VALUES = ir.VectorType(ir.FloatType(), LANES)


def by_lane(values: np.ndarray) -> Singles:
    """The samples' values in the order that `swap_snp` takes, with zeros up to whole registers."""
    whole = np.pad(values, (0, -len(values) % _CHUNK))
    result = aligned_zeros((len(whole) // _CHUNK, _LANE_BITS, LANES), np.float32)
    result[:] = whole.reshape(-1, LANES, _LANE_BITS).swapaxes(1, 2)
    return result.ravel()


def from_lanes(values: Singles, samples: int) -> Singles:
    return values.reshape(-1, _LANE_BITS, LANES).swapaxes(1, 2).ravel()[:samples]


def _look_up(builder: Any, table: Any, codes: Any) -> Any:
    """By each lane's lowest two bits, from a table that repeats four values."""
    if cpu_has("avx2"):
        name = "avx512.vpermilvar.ps.512" if LANES == 16 else "avx.vpermilvar.ps.256"
        return call_llvm(builder, f"llvm.x86.{name}", _VALUES, table, codes)
    low, high = (
        builder.icmp_unsigned("!=", builder.and_(codes, _CODES([bit] * LANES)), _CODES(None))
        for bit in (1, 2)
    )
    choices = [pick_lanes(builder, table, [code] * LANES) for code in range(4)]
    halves = [builder.select(low, choices[at + 1], choices[at]) for at in (0, 2)]
    return builder.select(high, halves[1], halves[0])


def _codes(builder: Any, bits: Array, row: Any, word: Any) -> list[Any]:
    """For the even and the odd samples of each lane, both bits of each genotype side by side."""
    planes = (load_words(builder, bits, row, plane, word, DECODED_WORDS) for plane in (0, 1))
    some, two = (builder.bitcast(plane, _CODES) for plane in planes)
    even = _CODES([0x55555555] * LANES)
    one = _CODES([1] * LANES)
    pairs = ((some, builder.shl(two, one)), (builder.lshr(some, one), two))
    odd = builder.not_(even)
    return [builder.or_(builder.and_(low, even), builder.and_(high, odd)) for low, high in pairs]


@intrinsic("void(Any, i8, i8, Any, Any, Any, Any)")
def swap_snp(
    builder: Any,
    bits: Array,
    last: Any,
    coming: Any,
    values: Array,
    weights: Array,
    residual: Array,
    sums: Array,
) -> None:
    """Subtract the `last` row from the residual, and then put the `coming` row's weighted products
    with the residual and with itself in `sums`. `values` has both rows' values by the two bits of a
    genotype. Doing both at once halves the traffic with the cache."""
    four = ir.VectorType(ir.FloatType(), 4)
    repeated = [lane % 4 for lane in range(LANES)]
    tables = [load_vector(builder, values.data, start, four) for start in (0, 4)]
    tables = [pick_lanes(builder, table, repeated) for table in tables]
    totals = [cgutils.alloca_once_value(builder, _VALUES(None)) for _ in range(4)]
    words = builder.extract_value(bits.shape, 2)
    with cgutils.for_range_slice(builder, I64(0), words, I64(DECODED_WORDS)) as (word, _):
        codes = [_codes(builder, bits, row, word) for row in (last, coming)]
        for bit in range(_LANE_BITS):
            shift = _CODES([bit - bit % 2] * LANES)
            gone, row = (
                _look_up(builder, table, builder.lshr(each[bit % 2], shift))
                for table, each in zip(tables, codes, strict=True)
            )
            place = builder.add(builder.mul(word, I64(WORD_BITS)), I64(bit * LANES))
            address = address_of(builder, residual, _VALUES, place)
            left = builder.fsub(builder.load(address), gone)
            builder.store(left, address)
            weight = builder.load(address_of(builder, weights, _VALUES, place))
            weighted = builder.fmul(weight, row)
            for total, factor in zip(totals[bit % 2 :: 2], (left, row), strict=True):
                product = builder.fmul(weighted, factor, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for at in (0, 1):
        total = builder.fadd(builder.load(totals[2 * at]), builder.load(totals[2 * at + 1]))
        while (half := total.type.count // 2) > 0:
            halves = (pick_lanes(builder, total, range(each, each + half)) for each in (0, half))
            total = builder.fadd(*halves)
        builder.store(builder.extract_element(total, I64(0)), builder.gep(sums.data, [I64(at)]))
