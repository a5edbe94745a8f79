"""Dosages in a byte each: 0 to 254 for none to two copies, and 255 for a missing one."""

import numpy as np

from .._types import Array, Floats, Indices
from .dense import MISSING_BYTE, DenseBlock
from .estimating import Rounded
from .jit import kernel
from .panels import QuantizedPanel
from .simd import WIDTH, load, zeros
from .simd_bytes import add_bytes, total_of

PER_COPY = 127
LARGEST_DIGIT = 63
"""Two products of a byte with such a digit fit in 16 bits."""
_DOSAGES = np.append(np.arange(MISSING_BYTE) / PER_COPY, np.nan).astype(np.float32)
_COLUMNS_AT_ONCE, _ROWS_AT_ONCE = 32, 4096


def to_codes(dosages: Array) -> Array:
    """Of any shape, in the same order in memory."""
    out = np.empty_like(dosages, np.uint8)
    _round(dosages.ravel("K"), out.ravel("K"))
    return out


def from_codes(codes: Array) -> Array:
    return _DOSAGES[codes]


class DosageBlock(DenseBlock):
    """The dense kernels work in the unit of the codes."""

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Rows of one weight are summed as integers."""
        if not ((weights == weights.max()) | (weights == 0)).all():
            mean, variance = super().moments(weights)
            return mean / PER_COPY, variance / PER_COPY**2
        n, first, second = sums = np.zeros((3, self.n_cols), np.int64)
        _add_up(self._columns, (weights == 0) * np.uint8(MISSING_BYTE), sums)
        mean, squares = first / np.maximum(n, 1), (n * second - first**2) / np.maximum(n, 1)
        return mean / PER_COPY, squares / np.count_nonzero(weights) / PER_COPY**2

    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        return super().correlate(vectors, means * PER_COPY) / PER_COPY

    def dot(self, cols: Indices, mean: Floats, vector: Floats) -> Floats:
        return super().dot(cols, mean * PER_COPY, vector) / PER_COPY

    def combine(self, cols: Indices, mean: Floats, coef: Floats) -> Floats:
        return super().combine(cols, mean * PER_COPY, coef / PER_COPY)

    def values(self, cols: Indices, mean: Floats, rows: Indices) -> Floats:
        return super().values(cols, mean * PER_COPY, rows) / PER_COPY

    def missing(self, cols: Indices) -> tuple[Indices, Indices]:
        return _missing_rows(self._columns, cols)

    def panel(self, cols: Indices, mean: Floats, rows: Indices) -> QuantizedPanel:
        codes, steps = super().panel(cols, mean * PER_COPY, rows)
        return QuantizedPanel(codes, steps / PER_COPY)

    def take_rows(self, rows: Indices) -> "DosageBlock":
        return DosageBlock(self._columns.take(rows, axis=1))

    def uncentred(self, vectors: Rounded) -> Floats:
        """The product of each of their `values` with every column, in which a missing dosage counts as 255 / 127."""
        out = np.zeros((len(vectors.values), self.n_cols))
        _dot_several(self._columns, vectors.digits, vectors.units / PER_COPY, vectors.owners, out)
        return out

    def count_codes(self, cols: Indices, rows: Indices | None) -> Array:
        """For each column, how many of `rows` have each dosage that is not missing."""
        ignored = np.full(self.n_rows, 0 if rows is None else MISSING_BYTE, np.uint8)
        if rows is not None:
            ignored[rows] = 0
        return _count(self._columns, cols, ignored)[:, :MISSING_BYTE]


@kernel
def _round(dosages: Array, out: Array) -> None:
    for i in range(len(out)):
        nearest = min(max(dosages[i] * np.float32(PER_COPY) + np.float32(0.5), np.float32(0)), np.float32(2 * PER_COPY))
        out[i] = np.int32(nearest) if dosages[i] == dosages[i] else MISSING_BYTE


@kernel
def _add_up(columns: Array, ignored: Array, sums: Array) -> None:
    for j in range(len(columns)):
        for start in range(0, len(ignored), _ROWS_AT_ONCE):
            own, mask = columns[j, start : start + _ROWS_AT_ONCE], ignored[start:]
            n = first = second = np.int32(0)
            for i in range(len(own)):
                is_there = np.uint8(own[i] | mask[i]) != MISSING_BYTE
                code = np.int16(own[i] if is_there else 0)
                n, first, second = np.int32(n + is_there), np.int32(first + code), np.int32(second + code * code)
            sums[0, j], sums[1, j], sums[2, j] = sums[0, j] + n, sums[1, j] + first, sums[2, j] + second


@kernel
def _missing_rows(columns: Array, cols: Indices) -> tuple[Indices, Indices]:
    starts = np.zeros(len(cols) + 1, np.intp)
    for j in range(len(cols)):
        column, count = columns[cols[j]], np.int32(0)
        for i in range(len(column)):
            count = np.int32(count + (column[i] == MISSING_BYTE))
        starts[j + 1] = starts[j] + count
    rows = np.empty(starts[-1], np.intp)
    for j in range(len(cols)):
        column, at, i = columns[cols[j]], starts[j], 0
        while at < starts[j + 1]:
            rows[at] = i
            at, i = at + (column[i] == MISSING_BYTE), i + 1
    return starts, rows


@kernel
def _count(columns: Array, cols: Indices, ignored: Array) -> Array:
    """Neighbouring rows count into tables of their own, or a run of one code would wait for each store."""
    counts, tables = np.empty((len(cols), 256), np.int64), np.empty((8, 256), np.int32)
    for j in range(len(cols)):
        column, tables[:] = columns[cols[j]], 0
        for i in range(np.uintp(len(column))):
            tables[i & np.uintp(7), np.uint8(column[i] | ignored[i])] += 1
        for code in range(256):
            counts[j, code] = tables[:, code].sum()
    return counts


@kernel
def _dot_several(columns: Array, vectors: Array, units: Floats, owners: Array, out: Floats) -> None:
    """Two columns meet four vectors at a time."""
    (count, size), length, last = columns.shape, vectors.shape[1], len(vectors) - 1
    none, whole = zeros(np.empty(0, np.int32)), size - size % WIDTH
    for first in range(0, count, _COLUMNS_AT_ONCE):
        end = min(first + _COLUMNS_AT_ONCE, count) - 1
        for start in range(0, whole, _ROWS_AT_ONCE):
            for u in range(0, len(vectors), 4):
                v, w, x = min(u + 1, last), min(u + 2, last), min(u + 3, last)
                for a in range(first, end + 1, 2):
                    b = min(a + 1, end)
                    au = av = aw = ax = bu = bv = bw = bx = none
                    for at in range(start, min(start + _ROWS_AT_ONCE, whole), WIDTH):
                        of_a, of_b = load(columns, a * size + at), load(columns, b * size + at)
                        y = load(vectors, u * length + at)
                        au, bu = add_bytes(au, of_a, y), add_bytes(bu, of_b, y)
                        y = load(vectors, v * length + at)
                        av, bv = add_bytes(av, of_a, y), add_bytes(bv, of_b, y)
                        y = load(vectors, w * length + at)
                        aw, bw = add_bytes(aw, of_a, y), add_bytes(bw, of_b, y)
                        y = load(vectors, x * length + at)
                        ax, bx = add_bytes(ax, of_a, y), add_bytes(bx, of_b, y)
                    for k, (sum_a, sum_b) in enumerate(((au, bu), (av, bv), (aw, bw), (ax, bx))):
                        if u + k <= last:
                            out[owners[u + k], a] += units[u + k] * total_of(sum_a, none)
                            out[owners[u + k], b] += units[u + k] * total_of(sum_b, none) * (b > a)
    for j in range(count):
        for u in range(len(vectors)):
            rest = 0
            for i in range(whole, size):
                rest += np.int64(columns[j, i]) * vectors[u, i]
            out[owners[u], j] += units[u] * rest
