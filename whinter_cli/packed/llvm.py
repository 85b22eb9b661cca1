"""Declares the intrinsics that kernels call, and has the vector steps that they share."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, sigutils

I32 = ir.IntType(32)
I64 = ir.IntType(64)


class Array(NamedTuple):
    """An array as an intrinsic sees it. All are LLVM values but `bits`, the width of an entry."""

    data: Any
    nitems: Any
    shape: Any
    bits: int


def intrinsic(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Mark a function that emits LLVM code where a kernel calls it, given a builder and arguments.

    In the signature, `Any` stands for an array of any type, which arrives as an `Array`.
    """
    declared, result = sigutils.normalize_signature(signature)

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
            def opened(kind: Any, value: Any) -> Any:
                if not isinstance(kind, types.Array):
                    return value
                array = context.make_array(kind)(context, builder, value)
                return Array(array.data, array.nitems, array.shape, kind.dtype.bitwidth)

            return emit(builder, *map(opened, call.args, values))

        @functools.wraps(emit)
        def typed(_: Any, *given: Any) -> Any:
            pairs = zip(declared, given, strict=True)
            kinds = (actual if kind == types.Any else kind for kind, actual in pairs)
            return result(*kinds), generate

        return extending.intrinsic(typed)

    return decorate


def pick_lanes(builder: Any, vector: Any, lanes: Iterable[int], more: Any = None) -> Any:
    """Some lanes of a vector, which `more` continues."""
    chosen = list(lanes)
    order = ir.Constant(ir.VectorType(I32, len(chosen)), chosen)
    return builder.shuffle_vector(vector, vector if more is None else more, order)


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """A vector of copies of one value."""
    zeros = ir.Constant(ir.VectorType(value.type, lanes), None)
    return pick_lanes(builder, builder.insert_element(zeros, value, I64(0)), [0] * lanes)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """One of LLVM's own functions, which returns the type `result`."""
    kind = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def load_vector(builder: Any, start: Any, offset: int, kind: Any) -> Any:
    address = builder.bitcast(builder.gep(start, [I64(offset)]), kind.as_pointer())
    return builder.load(address, align=2)
