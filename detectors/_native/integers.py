"""Integer operations that Python cannot spell: saturation, bit tricks, atomics. For kernels only."""

import inspect
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from detectors._native.jit import Function, inline
from detectors._native.lowering import WORD, item_pointer, numba_type
from detectors._native.memory import Bytes, Int32s, Int64s

SATURATED = 2**63 - 1
"""Where a count stops: it means "at least this many"."""

LANES = 16
BLENDED = 64


def _emitted_by(emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give an annotated declaration the body `emit(context, builder, *arguments)`."""

    def declare(declaration: Function) -> Function:
        call = types.int64(*(numba_type(p.annotation) for p in inspect.signature(declaration).parameters.values()))
        typed = call, lambda context, builder, _, args: emit(context, builder, *args)
        by_arity = {1: lambda _, a: typed, 2: lambda _, a, b: typed, 3: lambda _, a, b, c: typed}
        by_arity |= {4: lambda _, a, b, c, d: typed, 5: lambda _, a, b, c, d, e: typed}
        return cast(Function, intrinsic(by_arity[len(call.args)]))

    return declare


def _saturating_sum(context: Any, builder: Any, a: Any, b: Any) -> Any:
    add = cgutils.get_or_insert_function(builder.module, ir.FunctionType(WORD, [WORD, WORD]), "llvm.sadd.sat.i64")
    return builder.call(add, [a, b])


def _saturating_product(context: Any, builder: Any, a: Any, b: Any) -> Any:
    result = builder.smul_with_overflow(a, b)
    return builder.select(builder.extract_value(result, 1), WORD(SATURATED), builder.extract_value(result, 0))


def _fetch_add(context: Any, builder: Any, vector: Any, index: Any, amount: Any) -> Any:
    pointer = item_pointer(context, builder, Int64s._numba_type_, vector, index)
    return builder.atomic_rmw("add", pointer, amount, "monotonic")


def _unaligned_word(context: Any, builder: Any, vector: Any, index: Any) -> Any:
    pointer = item_pointer(context, builder, Bytes._numba_type_, vector, index)
    return builder.load(builder.bitcast(pointer, WORD.as_pointer()), align=1)


def _unaligned_store(context: Any, builder: Any, vector: Any, index: Any, word: Any) -> Any:
    pointer = item_pointer(context, builder, Bytes._numba_type_, vector, index)
    builder.store(word, builder.bitcast(pointer, WORD.as_pointer()), align=1)
    return word


def _in_each_lane(builder: Any, lanes: Any, value: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(lanes(ir.Undefined), builder.trunc(value, lanes.element), index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, lanes.count)([0] * lanes.count))


def _lanes_within(context: Any, builder: Any, vector: Any, index: Any, low: Any, high: Any) -> Any:
    lanes = ir.VectorType(ir.IntType(32), LANES)
    pointer = builder.bitcast(item_pointer(context, builder, Int32s._numba_type_, vector, index), lanes.as_pointer())
    above = builder.sub(builder.load(pointer, align=4), _in_each_lane(builder, lanes, low))
    inside = builder.icmp_unsigned("<=", above, _in_each_lane(builder, lanes, builder.sub(high, low)))
    return builder.zext(builder.bitcast(inside, ir.IntType(LANES)), WORD)


def _faded_maximum(context: Any, builder: Any, vector: Any, target: Any, source: Any, fade: Any) -> Any:
    row = ir.VectorType(ir.IntType(8), BLENDED)
    into, out_of = (
        builder.bitcast(item_pointer(context, builder, Bytes._numba_type_, vector, at), row.as_pointer())
        for at in (target, source)
    )
    minus = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(row, [row, row]), f"llvm.usub.sat.v{BLENDED}i8"
    )
    held = builder.load(into, align=1)
    faded = builder.call(minus, [builder.load(out_of, align=1), _in_each_lane(builder, row, fade)])
    is_higher = builder.icmp_unsigned(">", faded, held)
    builder.store(builder.select(is_higher, faded, held), into, align=1)
    raised = builder.bitcast(is_higher, ir.IntType(BLENDED))
    return builder.zext(builder.icmp_unsigned("!=", raised, raised.type(0)), WORD)


def _byte_copy(context: Any, builder: Any, target: Any, at: Any, source: Any, start: Any, count: Any) -> Any:
    with builder.if_then(builder.icmp_signed(">", count, WORD(0))):
        places = []
        for vector, index in ((target, at), (source, start)):
            item_pointer(context, builder, Bytes._numba_type_, vector, builder.add(index, builder.sub(count, WORD(1))))
            places.append(item_pointer(context, builder, Bytes._numba_type_, vector, index))
        cgutils.raw_memcpy(builder, *places, count, WORD(1))
    return builder.add(at, count)


@_emitted_by(_lanes_within)
def within(vector: Int32s, index: int, low: int, high: int) -> int:
    """A bit for each of the `LANES` items from `index` on that is from `low` to `high`, which must not be less."""
    raise NotImplementedError


@_emitted_by(_faded_maximum)
def blend(vector: Bytes, target: int, source: int, fade: int) -> int:
    """Raise each of `BLENDED` bytes to its like at `source` less `fade`, a byte. Returns 1 if any rose, or else 0."""
    raise NotImplementedError


@_emitted_by(_byte_copy)
def copy_bytes(target: Bytes, at: int, source: Bytes, start: int, count: int) -> int:
    """The two stretches must not overlap. Returns where the copy ends."""
    raise NotImplementedError


@_emitted_by(_saturating_sum)
def plus(a: int, b: int) -> int:
    """`a + b`, stopping at `SATURATED`."""
    raise NotImplementedError


@_emitted_by(_saturating_product)
def times(a: int, b: int) -> int:
    """`a * b` for counts, stopping at `SATURATED`."""
    raise NotImplementedError


@_emitted_by(lambda context, builder, bits: builder.cttz(bits, cgutils.true_bit))
def lowest_bit(bits: int) -> int:
    """The index of the lowest set bit; `bits` must not be zero."""
    raise NotImplementedError


@_emitted_by(lambda context, builder, bits, count: builder.lshr(bits, count))
def shift_right(bits: int, count: int) -> int:
    """A shift that fills with zeros."""
    raise NotImplementedError


@_emitted_by(_fetch_add)
def fetch_add(vector: Int64s, index: int, amount: int) -> int:
    """Add atomically and return the value before."""
    raise NotImplementedError


@_emitted_by(_unaligned_word)
def word_at(vector: Bytes, index: int) -> int:
    """The eight bytes from `index` on, little-endian."""
    raise NotImplementedError


@_emitted_by(_unaligned_store)
def put_word(vector: Bytes, index: int, word: int) -> int:
    """The opposite of `word_at`. Only the first byte needs to have room."""
    raise NotImplementedError


@inline
def mix(state: int, word: int) -> int:
    """Fold `word` into a 64-bit hash."""
    state = (state ^ word) * 0x2545F4914F6CDD1D
    return state ^ shift_right(state, 29)
