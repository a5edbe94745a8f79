"""Float64 products of 2-bit genotypes for processors without AVX-512, which cannot look up doubles quickly.

A code in the two lowest bits of a double's exponent, with all other bits clear, is 0, 1, 2 or 4 times 2⁻¹⁰²². So a
shift and a mask decode a genotype, and the other factor is scaled up to match. Missing calls, the 4s, are summed apart
and put right afterwards. Vectors are in the lane order of `packed`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from .._types import Array, Floats, Indices
from .buffers import aligned
from .jit import kernel
from .simd import WIDTH, Register, broadcast, call, intrinsic, load, multiply_add, prefetch, store, total, zeros

WANTED = WIDTH < 64
_LANES, _EXPONENT_BIT, _LEAST_EXPONENT = WIDTH // 8, 52, -1022
_SCALED_EXPONENT = 1000
"""Of the largest factor, which leaves room for sums."""
_WORDS, _DOUBLES = ir.VectorType(ir.IntType(64), _LANES), ir.VectorType(ir.DoubleType(), _LANES)


@intrinsic
def _last_of_half(_: Any, words: Any, half: Any) -> Any:
    """Bring the last field of the lower (0) or upper (1) half of each word to the exponent."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        lower = builder.shl(args[0], _WORDS([_EXPONENT_BIT - 30] * _LANES))
        upper = builder.lshr(args[0], _WORDS([62 - _EXPONENT_BIT] * _LANES))
        return builder.select(builder.trunc(args[1], ir.IntType(1)), upper, lower)

    return words(words, half), emit


@intrinsic
def _decode(_: Any, words: Any) -> Any:
    """The codes at the exponent as doubles, the same for 1 where a call is missing, and the words one field back."""
    result = types.Tuple([Register(types.float64)] * 2 + [words])

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        codes, shorts = builder.and_(args[0], _WORDS([3 << _EXPONENT_BIT] * _LANES)), WIDTH // 2
        pair = [
            builder.bitcast(value, ir.VectorType(ir.IntType(16), shorts))
            for value in (codes, _WORDS([2 << _EXPONENT_BIT] * _LANES))
        ]
        missing = call(builder, f"llvm.usub.sat.v{shorts}i16", pair[0].type, pair)
        doubles = [builder.bitcast(value, _DOUBLES) for value in (codes, missing)]
        return context.make_tuple(builder, result, [*doubles, builder.shl(args[0], _WORDS([2] * _LANES))])

    return result(words), emit


@intrinsic
def _any_missing(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        both = _WORDS(None)
        for words in args:
            both = builder.or_(both, builder.and_(words, builder.lshr(words, _WORDS([1] * _LANES))))
        low_bits = builder.and_(both, _WORDS([0x5555555555555555] * _LANES))
        found = call(builder, f"llvm.vector.reduce.or.v{_LANES}i64", _WORDS.element, [low_bits])
        return builder.icmp_unsigned("!=", found, found.type(0))

    return types.boolean(a, b, c), emit


@intrinsic
def _repeated(_: Any, value: Any) -> Any:
    return Register(types.float64)(types.float64), lambda _, builder, __, args: broadcast(builder, args[0], _LANES)


def _scales(factors: Floats) -> tuple[float, float]:
    """Powers of two: the one that scales the `factors` up, and the one that then gives products their true size."""
    up = min(_SCALED_EXPONENT - math.frexp(np.abs(factors).max(initial=0))[1], -_LEAST_EXPONENT)
    return 2.0**up, 2.0 ** (-_LEAST_EXPONENT - up)


def dotting(vector: Floats) -> Callable[[Array, Indices, Floats], Floats]:
    """What gives the products of a `vector` with some columns of `words`, less their `mean`."""
    (up, back), total = _scales(vector), vector.sum()
    scaled = np.multiply(vector, up, out=aligned(vector.shape, np.float64))

    def dot(words: Array, cols: Indices, mean: Floats) -> Floats:
        codes, missing = np.empty((2, len(cols)))
        _sums(words, cols, scaled, codes, missing)
        return back * (codes - 4 * missing) - mean * (total - back * missing)

    return dot


def combine(words: Array, cols: Indices, mean: Floats, coef: Floats) -> Floats:
    """The sum of the columns `cols`, less their `mean`, times `coef`."""
    (up, back), out = _scales(coef), aligned((32 * words.shape[1],), np.float64)
    out[:] = 0
    _accumulate(words, cols, coef * up, coef * up * (mean - 4), out)
    return back * out - coef @ mean


@kernel
def _three_starts(words: Array, cols: Indices, first: int) -> tuple[int, int, int]:
    """Of three columns, or of the last again. With four at once, the sixteen registers of AVX2 would not do."""
    size, end = words.shape[1], len(cols) - 1
    return size * cols[min(first, end)], size * cols[min(first + 1, end)], size * cols[min(first + 2, end)]


@njit(inline="always")  # a call for each tile would cost a fifth of the speed
def _three_tiles(words: Array, starts: tuple[int, ...], following: tuple[int, ...], tile: int) -> Any:
    for k in range(3):
        prefetch(words, following[k] + tile)
    return load(words, starts[0] + tile), load(words, starts[1] + tile), load(words, starts[2] + tile)


@kernel
def _sums(words: Array, cols: Indices, vector: Floats, of_codes: Floats, of_missing: Floats) -> None:
    for a in range(0, len(cols), 3):
        b, c = min(a + 1, len(cols) - 1), min(a + 2, len(cols) - 1)
        sa = sb = sc = ma = mb = mc = zeros(vector)
        starts, following = _three_starts(words, cols, a), _three_starts(words, cols, a + 3)
        for tile in range(0, words.shape[1], _LANES):
            ta, tb, tc = _three_tiles(words, starts, following, tile)
            gaps = _any_missing(ta, tb, tc)
            for half in range(2):
                wa, wb, wc = _last_of_half(ta, half), _last_of_half(tb, half), _last_of_half(tc, half)
                for step in range(16):
                    v = load(vector, 32 * tile + (16 * half + 15 - step) * _LANES)
                    (xa, ya, wa), (xb, yb, wb), (xc, yc, wc) = _decode(wa), _decode(wb), _decode(wc)
                    sa, sb, sc = multiply_add(xa, v, sa), multiply_add(xb, v, sb), multiply_add(xc, v, sc)
                    if gaps:
                        ma, mb, mc = multiply_add(ya, v, ma), multiply_add(yb, v, mb), multiply_add(yc, v, mc)
        of_codes[a], of_codes[b], of_codes[c] = total(sa), total(sb), total(sc)
        of_missing[a], of_missing[b], of_missing[c] = total(ma), total(mb), total(mc)


@kernel
def _three_factors(factors: Floats, a: int) -> Any:
    b, c = factors[a + 1] if a + 1 < len(factors) else 0.0, factors[a + 2] if a + 2 < len(factors) else 0.0
    return _repeated(factors[a]), _repeated(b), _repeated(c)


@kernel
def _accumulate(words: Array, cols: Indices, for_codes: Floats, for_missing: Floats, out: Floats) -> None:
    for a in range(0, len(cols), 3):
        (ca, cb, cc), (ma, mb, mc) = _three_factors(for_codes, a), _three_factors(for_missing, a)
        starts, following = _three_starts(words, cols, a), _three_starts(words, cols, a + 3)
        for tile in range(0, words.shape[1], _LANES):
            ta, tb, tc = _three_tiles(words, starts, following, tile)
            gaps = _any_missing(ta, tb, tc)
            for half in range(2):
                wa, wb, wc = _last_of_half(ta, half), _last_of_half(tb, half), _last_of_half(tc, half)
                for step in range(16):
                    at = 32 * tile + (16 * half + 15 - step) * _LANES
                    (xa, ya, wa), (xb, yb, wb), (xc, yc, wc) = _decode(wa), _decode(wb), _decode(wc)
                    new = multiply_add(xa, ca, multiply_add(xb, cb, multiply_add(xc, cc, load(out, at))))
                    if gaps:
                        new = multiply_add(ya, ma, multiply_add(yb, mb, multiply_add(yc, mc, new)))
                    store(out, at, new)
