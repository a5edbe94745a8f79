"""Operations on registers of bytes and of 16-bit integers, for x86 with AVX2 or AVX-512. See `simd` for the rest."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .simd import FEATURES, WIDTH, Register, address, broadcast, call, intrinsic

AVAILABLE = ("+avx512bw" if WIDTH == 64 else "+avx2") in FEATURES

_I8, _I16, _I32, _F32 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.FloatType()
_BYTES, _SHORTS, _INTS = ir.VectorType(_I8, WIDTH), ir.VectorType(_I16, WIDTH // 2), ir.VectorType(_I32, WIDTH // 4)
_FAMILY = "llvm.x86.avx512.{}.512" if WIDTH == 64 else "llvm.x86.avx2.{}"


def _shuffled(builder: Any, first: Any, places: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(first, second or first, ir.VectorType(_I32, len(places))(places))


def _masked(builder: Any, vector: Any, shift: int, mask: int) -> Any:
    """x86 shifts no bytes, so the mask must clear what comes in from a neighbour. A negative shift is upwards."""
    shorts, by = builder.bitcast(vector, _SHORTS), _SHORTS([abs(shift)] * _SHORTS.count)
    moved = (builder.lshr if shift > 0 else builder.shl)(shorts, by)
    return builder.and_(builder.bitcast(moved, _BYTES), _BYTES([mask] * WIDTH))


@intrinsic
def nibbles(_: Any, vector: Any) -> Any:
    """The low and the high four bits of each byte."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [_masked(builder, args[0], shift, 0x0F) for shift in (0, 4)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(vector), emit


@intrinsic
def pair_fields(_: Any, a: Any, b: Any) -> Any:
    """Nibbles that hold a 2-bit field of `a` below the same field of `b`: for the even fields, and for the odd."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = [
            builder.or_(_masked(builder, args[0], shift, 0x33), _masked(builder, args[1], shift - 2, 0xCC))
            for shift in (0, 2)
        ]
        return context.make_tuple(builder, signature.return_type, pairs)

    return types.UniTuple(a, 2)(a, b), emit


@intrinsic
def load_tables(_: Any, array: Any, offset: Any) -> Any:
    """Two tables of sixteen bytes, each repeated to fill a register."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = address(context, builder, signature, args, 16)
        tables = [builder.load(builder.gep(pointer, [_I32(i)]), align=1, typ=vector) for i in range(2)]
        repeated = [_shuffled(builder, table, [i % 16 for i in range(WIDTH)]) for table in tables]
        return context.make_tuple(builder, signature.return_type, repeated)

    return types.UniTuple(Register(array.dtype), 2)(array, offset), emit


def _look_up(builder: Any, table: Any, places: Any) -> Any:
    return call(builder, _FAMILY.format("pshuf.b"), _BYTES, [table, places])


def _add_all(builder: Any, sums: Any, pairs: Any) -> Any:
    """Of unsigned and signed bytes. Without VNNI, the pairs' products are first added up in 16 bits."""
    if WIDTH == 64 and "+avx512vnni" in FEATURES:
        for pair in pairs:
            sums = call(builder, _FAMILY.format("vpdpbusd"), _INTS, [sums, *(builder.bitcast(x, _INTS) for x in pair)])
        return sums
    twos = [call(builder, _FAMILY.format("pmaddubs.w" if WIDTH == 64 else "pmadd.ub.sw"), _SHORTS, p) for p in pairs]
    name = _FAMILY.format("pmaddw.d" if WIDTH == 64 else "pmadd.wd")
    return builder.add(sums, call(builder, name, _INTS, [reduce(builder.add, twos), _SHORTS([1] * _SHORTS.count)]))


@intrinsic
def add_products(_: Any, sums: Any, table: Any, places: Any, signed: Any) -> Any:
    """To each 32-bit sum, four products of the entries at `places`, which are at most 128, with `signed` bytes."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _add_all(builder, args[0], [[_look_up(builder, args[1], args[2]), args[3]]])

    return sums(sums, table, places, signed), emit


@intrinsic
def add_bytes(_: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As `add_products`, for any `unsigned` bytes, and `signed` ones from −63 to 63."""
    return sums(sums, unsigned, signed), lambda _, builder, __, args: _add_all(builder, args[0], [list(args[1:])])


@intrinsic
def add_looked_up(_: Any, sums: Any, table: Any, places: Any) -> Any:
    """To each byte, the entry at its place."""
    return sums(sums, table, places), lambda _, builder, __, args: builder.add(args[0], _look_up(builder, *args[1:]))


@intrinsic
def add_widened(_: Any, out: Any, offset: Any, registers: Any) -> Any:
    """Add a tuple of registers of unsigned bytes to 32-bit integers that follow each other."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, wide = address(context, builder, signature, args, WIDTH)
        for k, register in enumerate(cgutils.unpack_tuple(builder, args[2])):
            pointer = builder.gep(first, [_I32(k)])
            builder.store(
                builder.add(builder.load(pointer, align=1, typ=wide), builder.zext(register, wide)), pointer, 1
            )
        return context.get_dummy_value()

    return types.void(out, offset, registers), emit


@intrinsic
def look_up_fields(_: Any, tables: Any, vector: Any) -> Any:
    """The entries for the four 2-bit fields of each byte, from `tables` for the lower and upper field of a nibble."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves, both = (
            [_masked(builder, args[1], shift, 0x0F) for shift in (0, 4)],
            cgutils.unpack_tuple(builder, args[0]),
        )
        entries = [_look_up(builder, table, half) for half in halves for table in both]
        return context.make_tuple(builder, signature.return_type, entries)

    return types.UniTuple(vector, 4)(tables, vector), emit


@intrinsic
def add_fields(_: Any, sums: Any, entries: Any, signed: Any) -> Any:
    """As `add_products`, for four registers of `entries`. They are at most 32, so their sums fit in 16 bits."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[1]), cgutils.unpack_tuple(builder, args[2]), strict=True)
        return _add_all(builder, args[0], list(pairs))

    return sums(sums, entries, signed), emit


@intrinsic
def load_four(_: Any, array: Any, offset: Any) -> Any:
    """Four registers of bytes that follow each other."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = address(context, builder, signature, args, WIDTH)
        four = [builder.load(builder.gep(pointer, [_I32(i)]), align=1, typ=vector) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, four)

    return types.UniTuple(Register(array.dtype), 4)(array, offset), emit


@intrinsic
def total_of(_: Any, a: Any, b: Any) -> Any:
    """The sum of all lanes of two registers of 32-bit integers."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), _INTS.count)
        both = builder.add(builder.sext(args[0], wide), builder.sext(args[1], wide))
        return call(builder, f"llvm.vector.reduce.add.v{wide.count}i64", wide.element, [both])

    return types.int64(a, b), emit


@intrinsic
def store_pair_tables(_: Any, out: Any, offset: Any, a: Any, b: Any) -> Any:
    """Round a[i] + b[j] to 16 bits, for two tuples of four floats. Write the low bytes, at i + 4j, then the high."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        eight = ir.VectorType(_F32, 8)(None)
        for i, value in enumerate(cgutils.unpack_tuple(builder, args[2]) + cgutils.unpack_tuple(builder, args[3])):
            eight = builder.insert_element(eight, value, _I32(i))
        sums = builder.fadd(
            _shuffled(builder, eight, [i % 4 for i in range(16)]),
            _shuffled(builder, eight, [4 + i // 4 for i in range(16)]),
        )
        whole = builder.fptosi(call(builder, "llvm.rint.v16f32", sums.type, [sums]), ir.VectorType(_I16, 16))
        split = _shuffled(builder, builder.bitcast(whole, ir.VectorType(_I8, 32)), [*range(0, 32, 2), *range(1, 32, 2)])
        builder.store(split, address(context, builder, signature, args, 32)[0], align=1)
        return context.get_dummy_value()

    return types.void(out, offset, a, b), emit


_SUMS = types.UniTuple(Register(types.int16), 2)
_UNPACKED = [[lane + half + i for lane in range(0, WIDTH, 16) for i in range(8)] for half in (0, 8)]
"""The bytes whose sums each of two registers holds. x86 widens within stretches of sixteen."""


@intrinsic
def no_sums(_: Any) -> Any:
    """A 16-bit zero for each byte of a register."""
    return _SUMS(), lambda context, builder, *_: context.make_tuple(builder, _SUMS, [_SHORTS(None)] * 2)


@intrinsic
def add_entries(_: Any, sums: Any, tables: Any, places: Any) -> Any:
    """Add the 16-bit entries at `places`, whose low and high bytes are in two `tables`."""

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        low, high = (_look_up(builder, table, args[2]) for table in cgutils.unpack_tuple(builder, args[1]))
        new = []
        for old, places in zip(cgutils.unpack_tuple(builder, args[0]), _UNPACKED, strict=True):
            entries = _shuffled(builder, low, [at for i in places for at in (i, WIDTH + i)], high)
            new.append(builder.add(old, builder.bitcast(entries, _SHORTS)))
        return context.make_tuple(builder, _SUMS, new)

    return sums(sums, tables, places), emit


@intrinsic
def add_sums(_: Any, out: Any, offset: Any, sums: Any, unit: Any) -> Any:
    """Add `unit` times the sums to float32, in the order of the bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, floats = address(context, builder, signature, args, WIDTH)
        first, second = cgutils.unpack_tuple(builder, args[2])
        ordered = _shuffled(builder, first, [(_UNPACKED[0] + _UNPACKED[1]).index(i) for i in range(WIDTH)], second)
        units = broadcast(builder, args[3], WIDTH)
        terms = [builder.sitofp(ordered, floats), units, builder.load(pointer, align=1, typ=floats)]
        builder.store(call(builder, f"llvm.fmuladd.v{WIDTH}f32", floats, terms), pointer, align=1)
        return context.get_dummy_value()

    return types.void(out, offset, sums, unit), emit
