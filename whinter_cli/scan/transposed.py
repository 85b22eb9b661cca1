"""Packed bits kept by sample, from which any order of the samples is quick to gather."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from whinter_cli.arrays import Ints, Words
from whinter_cli.packed import scratch
from whinter_cli.packed.llvm import I32, I64, Array, intrinsic
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.rounding import CHUNK_RUNS, RUN_SAMPLES

#: Rows that are transposed together. A sample's bits of them fill LANES 32-bit lanes.
STRIP = 512
LANES = 16
#: A gathered chunk is (group of rows, run, row), so that a group's runs are contiguous.
GROUP = 64
CHUNK_SHAPE = STRIP // GROUP, CHUNK_RUNS, GROUP
_TASK_RUNS = 2048


def by_sample(rows: Words, chosen: Ints, workers: Workers) -> np.ndarray:
    """(strip, sample, lane) for the `chosen` rows. The sample after the last has no bit set."""
    runs = rows.view(np.uint32)
    strips = spans(len(chosen), STRIP)
    shape = len(strips), RUN_SAMPLES * runs.shape[1] + 1, LANES
    result = scratch.zeros(shape, np.uint32, scratch.place_of(rows) if len(strips) > 1 else None)
    in_turn = np.arange(RUN_SAMPLES, dtype=np.uint32)

    def transpose(task: tuple[slice, slice]) -> None:
        strip, part = task
        gathered = np.zeros((LANES, STRIP), np.uint32)
        target = result[strip.start // STRIP]
        _to_samples(runs, chosen[strip], part.start, part.stop, in_turn, gathered, target)

    parts = spans(runs.shape[1], _TASK_RUNS)
    list(workers.map(transpose, [(strip, part) for strip in strips for part in parts]))
    return result


@intrinsic("void(Any, Any, Any, i8)")
def _transpose(builder: Any, source: Array, picks: Array, target: Array, stride: Any) -> None:
    """Transpose the 32 x 32 bits in each lane of the 32 vectors of `source` that `picks` numbers.

    The results go to `target` in groups, each of which starts `stride` lanes after the last.
    """
    kind = ir.VectorType(I32, LANES)

    def vector_at(array: Array, lane: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [lane]), kind.as_pointer())

    vectors = []
    for at in range(32):
        number = builder.zext(builder.load(builder.gep(picks.data, [I64(at)])), I64)
        vectors.append(builder.load(vector_at(source, builder.mul(number, I64(LANES))), align=4))
    for at, vector in enumerate(transposed_bits(builder, vectors)):
        group, lane = divmod(at * LANES, GROUP)
        place = builder.add(builder.mul(stride, I64(group)), I64(lane))
        builder.store(vector, vector_at(target, place), align=4)


def transposed_bits(builder: Any, vectors: list[Any]) -> Iterator[Any]:
    """For an intrinsic: transpose the square of bits that the vectors hold in each lane. One half
    is finished before the other starts, or the vectors would not fit the registers."""
    reach = len(vectors) // 2
    if not reach:
        yield from vectors
        return
    kind = vectors[0].type
    shift = kind([reach] * kind.count)
    kept = sum(1 << bit for bit in range(kind.element.width) if not bit & reach)
    mask = kind([kept] * kind.count)
    first = []
    second = []
    for upper, lower in zip(vectors[:reach], vectors[reach:], strict=True):
        first.append(_blend(builder, mask, upper, builder.shl(lower, shift)))
        second.append(_blend(builder, mask, builder.lshr(upper, shift), lower))
    yield from transposed_bits(builder, first)
    yield from transposed_bits(builder, second)


def _blend(builder: Any, mask: Any, inside: Any, outside: Any) -> Any:
    return builder.or_(builder.and_(inside, mask), builder.and_(outside, builder.not_(mask)))


@kernel("void(u4[:,::1], i8[::1], i8, i8, u4[::1], u4[:,::1], u4[:,::1])")
def _to_samples(
    runs: np.ndarray,
    chosen: Ints,
    start: int,
    stop: int,
    in_turn: np.ndarray,
    gathered: np.ndarray,
    target: np.ndarray,
) -> None:
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for row in range(len(chosen)):
            source = runs[chosen[row], first:]
            for run in range(count):
                gathered[run, row] = source[run]
        for run in range(count):
            _transpose(gathered[run], in_turn, target[RUN_SAMPLES * (first + run) :], GROUP)


@helper
def gather_chunk(strip: np.ndarray, order: np.ndarray, chunk: np.ndarray) -> None:
    """Fill a chunk with the strip's rows, their samples in `order`."""
    for run in range(CHUNK_RUNS):
        _transpose(strip, order[run * RUN_SAMPLES :], chunk[0, run], CHUNK_RUNS * GROUP)
