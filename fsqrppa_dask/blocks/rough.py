"""Products of 2-bit genotypes in small integers: several times faster than in float32, and right to about 0.3%.

That serves for the small changes from one step of an iteration to the next. Here a column is read as bytes, and the
n-vectors are in *byte order*: within each register of bytes, all first fields, then all second ones, and so on.
"""

import numpy as np

from .._types import Array, Floats, Indices
from .jit import kernel
from .simd import WIDTH, load, prefetch, zeros
from .simd_bytes import (
    add_entries,
    add_products,
    add_sums,
    load_tables,
    nibbles,
    no_sums,
    pair_fields,
    store_pair_tables,
    total_of,
)

MOST_ROWS = 2**21
"""With more, a 32-bit sum could overflow."""
PER_COPY = 64
"""The integer that stands for one copy of an allele. A missing call is its column's mean, to this precision."""
_SUMMED_AT_ONCE = 32
"""Columns that share the range of a 16-bit sum."""
_CODES = np.r_[np.arange(16) % 4, np.arange(16) // 4].astype(np.uint8)


def byte_tables(mean: Floats, per_copy: int = PER_COPY) -> Array:
    """For each column, the integer of the lower field of every nibble, and then that of the upper."""
    missing = np.rint(per_copy * np.clip(mean, 0, 2)).astype(np.uint8)
    return np.where(_CODES == 3, missing[:, None], _CODES * np.uint8(per_copy))


@kernel
def _largest(vector: Array) -> float:
    bits, largest = vector.view(np.int32), np.int32(0)  # without their sign, floats order as integers do
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
    return np.int32(largest).view(np.float32)  # type: ignore[return-value]


@kernel
def round_change(target: Array, reached: Array, change: Array) -> float:
    """Move `reached` towards `target` by a `change` that bytes can hold. Returns the share missed, in squares."""
    for i in range(len(target)):
        change[i] = target[i] - reached[i]
    unit = np.float32(_largest(change) / 127 + 1e-30)
    size = missed = np.float32(0)
    per_unit = np.float32(1) / unit
    for i in range(len(target)):
        steps = change[i] * per_unit
        whole = np.rint(steps)
        size, missed = size + steps * steps, missed + (steps - whole) ** 2
        change[i] = whole * unit
        reached[i] += change[i]
    return missed / (size + 1e-30)  # type: ignore[return-value]


@kernel
def to_bytes(vector: Array, out: Array) -> float:
    """Write the float32 `vector` as multiples of a unit, which is returned, in byte order."""
    unit, padded = np.float32(_largest(vector) / 127 + 1e-30), np.zeros(len(out), np.int8)
    for i in range(len(vector)):
        padded[i] = np.int32(np.rint(vector[i] / unit))
    in_byte_order(padded, out)
    return unit  # type: ignore[return-value]


@kernel
def in_byte_order(padded: Array, out: Array) -> None:
    quads = padded.view(np.uint32)
    for tile in range(0, len(quads), WIDTH):
        source, target = quads[tile:], out[4 * tile :]
        for field in range(4):
            for i in range(WIDTH):
                target[field * WIDTH + i] = source[i] >> 8 * field


@kernel
def add_from_bytes(vector: Array, out: Array) -> None:
    """Add floats in byte order to `out`, which is in sample order."""
    for tile in range(0, len(out), 4 * WIDTH):
        source, target = vector[tile:], out[tile : tile + 4 * WIDTH]
        for i in range(np.uintp(len(target))):
            target[i] += source[(i & np.uintp(3)) * np.uintp(WIDTH) + (i >> np.uintp(2))]


@kernel
def dot(columns: Array, tables: Array, first: int, vector: Array, out: Floats) -> None:
    """The products of a `vector` of bytes with the integers of the columns from `first`."""
    size, end, like = columns.shape[1], first + len(out) - 1, np.empty(0, np.int32)
    for a in range(first, end + 1, 2):
        b = min(a + 1, end)
        (lower_a, upper_a), (lower_b, upper_b) = load_tables(tables, 32 * a), load_tables(tables, 32 * b)
        even_a = odd_a = even_b = odd_b = zeros(like)
        for tile in range(0, size, WIDTH):
            halves_a, halves_b = nibbles(load(columns, a * size + tile)), nibbles(load(columns, b * size + tile))
            prefetch(columns, (a + 2) * size + tile)
            prefetch(columns, (a + 3) * size + tile)
            for half in range(2):
                even, odd = load(vector, 4 * tile + 2 * half * WIDTH), load(vector, 4 * tile + (2 * half + 1) * WIDTH)
                even_a = add_products(even_a, lower_a, halves_a[half], even)
                odd_a = add_products(odd_a, upper_a, halves_a[half], odd)
                even_b = add_products(even_b, lower_b, halves_b[half], even)
                odd_b = add_products(odd_b, upper_b, halves_b[half], odd)
        out[a - first], out[b - first] = total_of(even_a, odd_a), total_of(even_b, odd_b)


@kernel
def _scaled(table: Array, factor: float) -> tuple[np.float32, ...]:
    return np.float32(table[0] * factor), np.float32(table[1] * factor), np.float32(table[2] * factor), np.float32(0)


@kernel
def accumulate(columns: Array, values: Array, cols: Indices, coef: Floats, out: Array) -> None:
    """out += X[:, cols] coef, where `values` has what each column's codes stand for. One lookup serves two columns."""
    size, tables = columns.shape[1], np.empty(16 * _SUMMED_AT_ONCE, np.uint8)
    for first in range(0, len(cols), _SUMMED_AT_ONCE):
        end, bound = min(first + _SUMMED_AT_ONCE, len(cols)) - 1, 1e-300
        for j in range(first, end + 1):
            bound += abs(coef[j]) * max(abs(values[cols[j], 0]), abs(values[cols[j], 2]))
        factor = (32767 - _SUMMED_AT_ONCE) / bound
        for a in range(first, end + 1, 2):
            b = min(a + 1, end)
            of_a, of_b = (
                _scaled(values[cols[a]], coef[a] * factor),
                _scaled(values[cols[b]], coef[b] * factor * (b > a)),
            )
            store_pair_tables(tables, 16 * (a - first), of_a, of_b)
        for tile in range(0, size, WIDTH):
            s0 = s1 = s2 = s3 = no_sums()
            for a in range(first, end + 1, 2):
                even, odd = pair_fields(
                    load(columns, cols[a] * size + tile), load(columns, cols[min(a + 1, end)] * size + tile)
                )
                (f0, f2), (f1, f3), pair = nibbles(even), nibbles(odd), load_tables(tables, 16 * (a - first))
                s0, s1 = add_entries(s0, pair, f0), add_entries(s1, pair, f1)
                s2, s3 = add_entries(s2, pair, f2), add_entries(s3, pair, f3)
            for field, sums in enumerate((s0, s1, s2, s3)):
                add_sums(out, 4 * tile + field * WIDTH, sums, np.float32(1 / factor))
