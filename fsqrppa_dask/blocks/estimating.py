"""Products of many vectors with 2-bit genotypes, in the bytes of `rough`. They say which columns need an exact one."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Floats
from . import rough
from .buffers import aligned
from .jit import kernel
from .simd import WIDTH, load, prefetch, zeros
from .simd_bytes import add_fields, load_four, load_tables, look_up_fields, total_of

_COLUMNS_AT_ONCE, _BYTES_AT_ONCE = 64, 2048
"""So that four vectors stay in the first-level cache, and the columns in the second."""
_PER_COPY = 16
"""The most that `add_fields` allows."""


class Rounded(NamedTuple):
    """Vectors as sums of digits, each of which is a unit times whole numbers from −127 to 127."""

    digits: Array
    """A row for each: in byte order, or else in that of the samples."""
    units: Floats
    owners: Array
    """The vector that each digit belongs to."""
    values: Floats
    """What the digits of each vector add up to."""

    @staticmethod
    def of(
        vectors: Sequence[Floats], n_digits: list[int], each: Callable[..., Iterable[None]] = map, largest: int = 127,
        in_byte_order: bool = True,
    ) -> "Rounded":  # fmt: skip
        """`each` may share the vectors among threads."""
        owners, n = np.repeat(np.arange(len(vectors)), n_digits), len(vectors[0])
        digits, units = aligned((len(owners), -(-n // 256) * 256), np.int8), np.empty(len(owners))
        values, edges = np.empty((len(vectors), n)), np.cumsum([0, *n_digits])

        def round_one(k: int) -> None:
            own = slice(edges[k], edges[k + 1])
            _round(vectors[k], largest, in_byte_order, digits[own], units[own], values[k])

        list(each(round_one, range(len(vectors))))
        return Rounded(digits, units, owners, values)


@kernel
def _round(vector: Floats, top: int, in_byte_order: bool, digits: Array, units: Floats, values: Floats) -> None:
    padded = np.zeros(digits.shape[1], np.int8)
    values[:] = 0
    for k in range(len(digits)):
        largest = 0
        for i in range(len(vector)):  # without their sign, floats order as integers do
            largest = max(largest, int(np.float64(abs(vector[i] - values[i])).view(np.int64)))
        units[k] = unit = np.int64(largest).view(np.float64) / top if largest else 1.0
        for i in range(len(vector)):
            whole = np.rint((vector[i] - values[i]) / unit)
            padded[i] = np.int32(whole)
            values[i] += unit * whole
        if in_byte_order:
            rough.in_byte_order(padded, digits[k])
        else:
            digits[k] = padded


class Gaps(NamedTuple):
    """The missing calls of some columns."""

    n_missing: Floats
    stand_in: Floats
    """What an estimate takes them for: nearly the mean of the others."""
    tables: Array

    @staticmethod
    def of(counts: Floats, n_rows: int) -> "Gaps":
        """From how often each column has 0, 1 and 2 copies."""
        called = counts.sum(axis=0)
        tables = rough.byte_tables((counts[1] + 2 * counts[2]) / np.maximum(called, 1), _PER_COPY)
        return Gaps(n_rows - called, tables[:, 3] / _PER_COPY, tables)


def without_gaps(n_cols: int) -> Array:
    """The tables in which a missing call counts as none."""
    return np.tile(rough.byte_tables(np.zeros(1), _PER_COPY), (n_cols, 1))


def estimate(columns: Array, tables: Array, vectors: Rounded, out: Floats) -> None:
    """Add to `out` the products of the `values` with the columns, which are not centred."""
    units, several = vectors.units / _PER_COPY, len(vectors.units) - (len(vectors.units) % 4 == 1)
    if several:
        _dot_several(columns, tables, vectors.digits[:several], units, vectors.owners, out)
    if several < len(units):
        rough.dot(columns, tables, 0, vectors.digits[-1], last := np.empty(out.shape[1]))
        out[vectors.owners[-1]] += units[-1] * last


@kernel
def _dot_several(columns: Array, tables: Array, vectors: Array, units: Floats, owners: Array, out: Floats) -> None:
    """Two columns meet four vectors at a time."""
    size, length, last, like = columns.shape[1], vectors.shape[1], len(vectors) - 1, np.empty(0, np.int32)
    none = zeros(like)
    for first in range(0, len(tables), _COLUMNS_AT_ONCE):
        end = min(first + _COLUMNS_AT_ONCE, len(tables)) - 1
        for start in range(0, size, _BYTES_AT_ONCE):
            ahead = _BYTES_AT_ONCE if start + _BYTES_AT_ONCE < size else _COLUMNS_AT_ONCE * size - start
            for u in range(0, len(vectors), 4):
                v, w, x = min(u + 1, last), min(u + 2, last), min(u + 3, last)
                for a in range(first, end + 1, 2):
                    b = min(a + 1, end)
                    tables_a, tables_b = load_tables(tables, 32 * a), load_tables(tables, 32 * b)
                    au = av = aw = ax = bu = bv = bw = bx = none
                    for tile in range(start, min(start + _BYTES_AT_ONCE, size), WIDTH):
                        of_a = look_up_fields(tables_a, load(columns, a * size + tile))
                        of_b = look_up_fields(tables_b, load(columns, b * size + tile))
                        prefetch(columns, a * size + tile + ahead)
                        prefetch(columns, b * size + tile + ahead)
                        y = load_four(vectors, u * length + 4 * tile)
                        au, bu = add_fields(au, of_a, y), add_fields(bu, of_b, y)
                        y = load_four(vectors, v * length + 4 * tile)
                        av, bv = add_fields(av, of_a, y), add_fields(bv, of_b, y)
                        y = load_four(vectors, w * length + 4 * tile)
                        aw, bw = add_fields(aw, of_a, y), add_fields(bw, of_b, y)
                        y = load_four(vectors, x * length + 4 * tile)
                        ax, bx = add_fields(ax, of_a, y), add_fields(bx, of_b, y)
                    for k, (sum_a, sum_b) in enumerate(((au, bu), (av, bv), (aw, bw), (ax, bx))):
                        if u + k <= last:
                            out[owners[u + k], a] += units[u + k] * total_of(sum_a, none)
                            out[owners[u + k], b] += units[u + k] * total_of(sum_b, none) * (b > a)
