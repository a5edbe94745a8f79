"""A SIMD register type for numba kernels, with the few operations that decoding 2-bit genotypes needs.

LLVM does not vectorise a table lookup by itself. Here a lookup is one permute instruction on x86 and
plain vector selects elsewhere. Offsets count elements of C-contiguous arrays and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # callers do not pass the typing context that its signatures begin with

_, _PROCESSOR, _features = cpu_target.target_context.codegen().magic_tuple()
FEATURES = set(_features.split(","))
EXTRACTS = "+bmi2" in FEATURES and _PROCESSOR not in ("bdver4", "znver1", "znver2")
"""Whether `pext` exists and is quick. Before Zen 3, AMD's processors work through its mask bit by bit."""
WIDTH = 64 if "+avx512f" in FEATURES else 32
"""Bytes in a register. LLVM splits it where the hardware's are narrower."""

_PERMUTE: dict[int, str] = {}  # by bits in a lane
if "+avx512f" in FEATURES:
    _PERMUTE = {32: "llvm.x86.avx512.vpermilvar.ps.512", 64: "llvm.x86.avx512.permvar.df.512"}
elif "+avx2" in FEATURES:
    _PERMUTE = {32: "llvm.x86.avx.vpermilvar.ps.256"}
_I32 = ir.IntType(32)


class Register(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = WIDTH * 8 // dtype.bitwidth
        super().__init__(f"Register({dtype})")


@register_model(Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, register: Register) -> None:
        lane = manager.lookup(register.dtype).get_value_type()
        super().__init__(manager, register, ir.VectorType(lane, register.lanes))


def address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> tuple[Any, Any]:
    """A pointer to `count` elements of the array args[0] from the offset args[1], and their vector type."""
    array = signature.args[0]
    vector = ir.VectorType(context.get_value_type(array.dtype), count)
    data = context.make_array(array)(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer()), vector


def call(builder: Any, name: str, result: Any, args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args, **flags)


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """A vector with `value` in each of `count` lanes."""
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, count)(None))


def _suffix(register: Register) -> str:
    return f"v{register.lanes}f{register.dtype.bitwidth}"


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """A register of zeros with the element type of the array `like`."""
    register = Register(like.dtype)
    return register(like), lambda context, *_: ir.Constant(context.get_value_type(register), None)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    register = Register(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = address(context, builder, signature, args, register.lanes)
        return builder.load(pointer, align=1, typ=vector)

    return register(array, offset), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the second-level cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, signature, args, 1)[0], cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(2), _I32(1)])
        return context.get_dummy_value()

    return types.void(array, offset), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args, value.lanes)[0], align=1)
        return context.get_dummy_value()

    return types.void(array, offset, value), emit


@intrinsic
def load_table(_: Any, array: Any, offset: Any) -> Any:
    """Four elements, repeated to fill a register."""
    register = Register(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = address(context, builder, signature, args, 4)
        four = builder.load(pointer, align=1, typ=vector)
        pattern = ir.Constant(ir.VectorType(_I32, register.lanes), [i % 4 for i in range(register.lanes)])
        return builder.shuffle_vector(four, four, pattern)

    return register(array, offset), emit


def _lookup_by_halves(builder: Any, values: Any, codes: Any) -> Any:
    """AVX2 permutes only 32-bit lanes by a register, so code c fetches the halves 2c and 2c + 1 of four doubles.

    The permute reads three bits of an index, so the higher fields need no masking.
    """
    halves, floats = ir.VectorType(_I32, 8), ir.VectorType(ir.FloatType(), 8)
    words = builder.bitcast(codes, halves)
    doubled = builder.shl(builder.shuffle_vector(words, words, halves([0, 0, 2, 2, 4, 4, 6, 6])), halves([1] * 8))
    arguments = [builder.bitcast(values, floats), builder.or_(doubled, halves([0, 1] * 4))]
    return builder.bitcast(call(builder, "llvm.x86.avx2.permps", floats, arguments), values.type)


@intrinsic
def lookup(_: Any, table: Any, words: Any) -> Any:
    """In each lane, the entry of `table` that the lowest two bits of `words` pick."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        values, codes = args
        if name := _PERMUTE.get(table.dtype.bitwidth):
            return call(builder, name, values.type, args)
        if "+avx2" in FEATURES:
            return _lookup_by_halves(builder, values, codes)
        pattern = ir.VectorType(_I32, table.lanes)
        entry = [builder.shuffle_vector(values, values, pattern([i] * table.lanes)) for i in range(4)]
        low, high = (
            builder.icmp_unsigned("!=", builder.and_(codes, codes.type([bit] * table.lanes)), codes.type(None))
            for bit in (1, 2)
        )
        return builder.select(high, builder.select(low, entry[3], entry[2]), builder.select(low, entry[1], entry[0]))

    return table(table, words), emit


@intrinsic
def next_field(_: Any, words: Any) -> Any:
    """Shift every lane down by two bits."""
    return words(words), lambda _, builder, __, args: builder.lshr(args[0], args[0].type([2] * words.lanes))


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, args: builder.fadd(*args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    name = f"llvm.fmuladd.{_suffix(a)}"
    return a(a, b, c), lambda _, builder, __, args: call(builder, name, args[0].type, args)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        lane = args[0].type.element
        name = f"llvm.vector.reduce.fadd.{_suffix(a)}"
        return call(builder, name, lane, [lane(0.0), args[0]], fastmath=("reassoc",))

    return a.dtype(a), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def extract_fields(_: Any, word: Any, mask: Any) -> Any:
    """The 2-bit fields of `word` that `mask` covers, moved together at the low end. Only where `EXTRACTS`."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return call(builder, "llvm.x86.bmi.pext.64", args[0].type, args)

    return types.uint64(types.uint64, types.uint64), emit
