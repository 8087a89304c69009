"""Two loops written as LLVM vectors, since Numba widens small integers to 64 bits. They compile for any CPU."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils
from numba.extending import intrinsic

SHORTS = 16  # 16-bit numbers in a vector
BYTES = 32  # in a vector
RUN = 2 * BYTES  # counts that `add_bits` raises at once
GROUP = 8  # lines that it adds in four bits
MOST_LINES = 31 * GROUP  # lines that it can add in a byte


def _vector(bits: int, lanes: int) -> Any:
    return ir.VectorType(ir.IntType(bits), lanes)


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_vector(32, len(lanes)), list(lanes)))


def _spread(builder: Any, number: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(None), builder.trunc(number, kind.element), ir.IntType(32)(0))
    return _pick(builder, first, [0] * kind.count)


def _start(context: Any, builder: Any, signature: Any, arguments: Any, place: int) -> Any:
    return context.make_array(signature.args[place])(context, builder, arguments[place]).data


def _sum_where(context: Any, weights: Any, flags: Any, bit: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shorts, wide, sums = _vector(16, SHORTS), _vector(32, SHORTS), _vector(32, SHORTS // 2)
        starts = [
            builder.bitcast(_start(context, builder, signature, arguments, at), shorts.as_pointer()) for at in (0, 1)
        ]
        shift, total = _spread(builder, arguments[2], shorts), cgutils.alloca_once_value(builder, sums(None))
        with cgutils.for_range(builder, builder.udiv(arguments[3], arguments[3].type(SHORTS))) as loop:
            terms, words = (builder.load(builder.gep(start, [loop.index]), align=2) for start in starts)
            chosen = builder.and_(builder.lshr(words, shift), shorts([1] * SHORTS))
            products = builder.mul(builder.sext(terms, wide), builder.sext(chosen, wide))
            pairs = builder.add(*(_pick(builder, products, range(first, SHORTS, 2)) for first in (0, 1)))
            builder.store(builder.add(builder.load(total), pairs), total)
        lanes = builder.zext(builder.load(total), _vector(64, SHORTS // 2))
        while half := lanes.type.count // 2:
            lanes = builder.add(_pick(builder, lanes, range(half)), _pick(builder, lanes, range(half, 2 * half)))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return numba.int64(weights, flags, numba.int64, numba.int64), emit


def _add_bits(
    context: Any, source: Any, target: Any, at: Any, lines: Any, bit: Any, offsets: Any, first: Any, size: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target, lines, offsets = (_start(context, builder, signature, arguments, at) for at in (0, 1, 3, 5))
        source, target = (builder.gep(counts, [arguments[2]]) for counts in (source, target))
        offsets, words, number = builder.gep(offsets, [arguments[6]]), _vector(32, BYTES // 4), arguments[7].type
        shift = _spread(builder, arguments[4], words)
        ones, nibbles, four = (words([each] * words.count) for each in (0x11111111, 0x0F0F0F0F, 4))
        totals = [cgutils.alloca_once_value(builder, words(None)) for _ in range(2)]
        with cgutils.for_range_slice(builder, number(0), arguments[7], number(GROUP)) as (first, _):
            group = words(None)
            for place in range(GROUP):
                offset = builder.load(builder.gep(offsets, [builder.add(first, number(place))]))
                line = builder.load(builder.bitcast(builder.gep(lines, [offset]), words.as_pointer()), align=1)
                group = builder.add(group, builder.and_(builder.lshr(line, shift), ones))
            for total, half in zip(totals, (group, builder.lshr(group, four)), strict=True):
                builder.store(builder.add(builder.load(total), builder.and_(half, nibbles)), total)
        counts = ir.VectorType(source.type.pointee, BYTES)
        for half, total in enumerate(totals):
            old, new = (
                builder.gep(builder.bitcast(at, counts.as_pointer()), [number(half)]) for at in (source, target)
            )
            added = builder.zext(builder.bitcast(builder.load(total), _vector(8, BYTES)), counts)
            builder.store(builder.add(builder.load(old, align=2), added), new, align=2)
        return context.get_dummy_value()

    return numba.void(source, target, numba.int64, lines, numba.int64, offsets, numba.int64, numba.int64), emit


# The sum of the first `size` int16 weights whose uint16 flags have this bit. `size` is a multiple of SHORTS, no weight
# is negative, and the weights at every eighth pair of places add up to less than 2**32.
sum_where: Callable[[Any, Any, int, int], int] = intrinsic(_sum_where)

# For i below BYTES, target[at + i] = source[at + i] + how many of the bytes lines[offset + i] have this bit, over
# `size` offsets from `first` on. The next BYTES counts do the same for bit + 4. `size` is a multiple of GROUP, and
# at most MOST_LINES.
add_bits: Callable[[Any, Any, Any, Any, Any, Any, int, int], None] = intrinsic(_add_bits)
