"""Dense float32 or float64 columns, with NaN for a missing value."""

from typing import Any, Self

import numpy as np
from numba import types
from numba.extending import overload

from .._types import Array, Floats, Indices
from .base import Block, ColumnBlock
from .buffers import aligned, append_rows
from .jit import OPTIONS, kernel
from .panels import QuantizedPanel

_SLAB = 64
MISSING_BYTE = 255
"""What stands for NaN among the bytes of a `DosageBlock`."""


class DenseBlock(ColumnBlock):
    """Each column is contiguous: a row of `columns`."""

    def __init__(self, columns: Array) -> None:
        self._columns = _read_only(columns)
        self._buffer = columns
        self.n_cols, self.n_rows = columns.shape

    @property
    def nbytes(self) -> int:
        return self._columns.nbytes

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        sums = np.zeros((4, self.n_cols))
        _sum_columns(self._columns, weights, sums)
        return _moments(sums, weights)

    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        out = np.zeros(means.shape)
        _correlate_columns(self._columns, vectors, means, out)
        return out

    def dot(self, cols: Indices, mean: Floats, vector: Floats) -> Floats:
        out = np.empty(len(cols))
        _dot(self._columns, cols, mean, vector, out)
        return out

    def combine(self, cols: Indices, mean: Floats, coef: Floats) -> Floats:
        out = np.zeros(self.n_rows)
        _combine(self._columns, cols, mean, coef, out)
        return out

    def values(self, cols: Indices, mean: Floats, rows: Indices) -> Floats:
        out = np.empty((len(cols), len(rows)))
        _gather(self._columns, cols, mean, rows, out)
        return out

    def missing(self, cols: Indices) -> tuple[Indices, Indices]:
        places = np.flatnonzero(np.isnan(self._columns[cols]))
        return places.searchsorted(self.n_rows * np.arange(len(cols) + 1)), places % self.n_rows

    def panel(self, cols: Indices, mean: Floats, rows: Indices) -> QuantizedPanel:
        panel = QuantizedPanel(np.empty((len(cols), len(rows)), np.int16), np.empty(len(cols)))
        _quantize(self._columns, cols, mean, rows, *panel)
        return panel

    def take(self, cols: Indices) -> Self:
        return type(self)(self._columns[cols])

    def reserve(self, n_cols: int) -> None:
        self._buffer = append_rows(aligned((n_cols, self.n_rows), self._columns.dtype), 0, self._columns)

    def extend(self, other: ColumnBlock) -> None:
        assert isinstance(other, DenseBlock)
        self._buffer = append_rows(self._buffer, self.n_cols, other._columns)
        self.n_cols += other.n_cols
        self._columns = _read_only(self._buffer[: self.n_cols])


class RowMajorBlock(Block):
    """Columns `start` to `stop` of a C-ordered matrix, read where they lie so that X is never copied."""

    def __init__(self, matrix: Array, start: int, stop: int) -> None:
        self._matrix, self._start = _read_only(matrix), start
        self.n_rows, self.n_cols = len(matrix), stop - start

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.n_cols * self._matrix.itemsize

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        sums = np.zeros((4, self.n_cols))
        _sum_rows(self._matrix, self._start, weights, sums)
        return _moments(sums, weights)

    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        out = np.zeros(means.shape)
        _correlate_rows(self._matrix, self._start, vectors, means, out)
        return out

    def take(self, cols: Indices) -> DenseBlock:
        out = np.empty((len(cols), self.n_rows), self._matrix.dtype)
        _transpose(self._matrix, cols + self._start, out)
        return DenseBlock(out)


def _read_only(array: Array) -> Array:
    """Numba compiles anew for read-only arrays; with every matrix read-only it compiles once."""
    view = array.view()
    view.flags.writeable = False
    return view


def _moments(sums: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """From an observed value of each column, and the weighted sums of 1, d and d² for deviations d from it."""
    origin, observed, first, second = sums
    with np.errstate(invalid="ignore", over="ignore"):
        offset = first / np.maximum(observed, np.finfo(float).tiny)
        return origin + offset, np.maximum(second - offset * first, 0) / weights.sum()


def _is_there(x: Any) -> bool:
    return bool(x != MISSING_BYTE if isinstance(x, np.uint8) else x == x)


@overload(_is_there, jit_options=OPTIONS, strict=False)
def _is_there_by_type(x: Any) -> Any:
    return (lambda x: x != MISSING_BYTE) if x == types.uint8 else (lambda x: x == x)


@kernel
def _centred(x: float, mean: float) -> float:
    return x - mean if _is_there(x) else 0.0


@kernel
def _first_observed(column: Array, weights: Floats) -> float:
    for i in range(len(column)):
        if weights[i] > 0 and _is_there(column[i]):
            return np.float64(column[i])
    return 0.0


@kernel
def _sum_columns(columns: Array, weights: Floats, sums: Floats) -> None:
    for j in range(len(columns)):
        column = columns[j]
        origin, observed, first, second = _first_observed(column, weights), 0.0, 0.0, 0.0
        for i in range(len(column)):
            d = _centred(column[i], origin)
            observed += weights[i] * _is_there(column[i])
            first += weights[i] * d
            second += weights[i] * d * d
        sums[0, j], sums[1, j], sums[2, j], sums[3, j] = origin, observed, first, second


@kernel
def _sum_rows(matrix: Array, start: int, weights: Floats, sums: Floats) -> None:
    origin, observed, first, second = sums[0], sums[1], sums[2], sums[3]
    for j in range(len(origin)):
        origin[j] = _first_observed(matrix[:, start + j], weights)
    end = len(matrix) - 1
    for i in range(0, len(matrix), 2):
        a = matrix[i, start:]
        wa = weights[i]
        b = matrix[min(i + 1, end), start:]
        wb = weights[min(i + 1, end)] * (i < end)
        for j in range(len(origin)):
            da, db = _centred(a[j], origin[j]), _centred(b[j], origin[j])
            observed[j] += wa * (a[j] == a[j]) + wb * (b[j] == b[j])
            first[j] += wa * da + wb * db
            second[j] += wa * da * da + wb * db * db


@kernel
def _correlate_columns(columns: Array, vectors: Floats, means: Floats, out: Floats) -> None:
    """Four columns at a time stay in cache while every vector meets them."""
    end = len(columns) - 1
    for a in range(0, len(columns), 4):
        b, c, d = min(a + 1, end), min(a + 2, end), min(a + 3, end)
        xa, xb, xc, xd = columns[a], columns[b], columns[c], columns[d]
        for v in range(len(vectors)):
            vector, ma, mb, mc, md = vectors[v], means[v, a], means[v, b], means[v, c], means[v, d]
            sa = sb = sc = sd = 0.0
            for i in range(len(vector)):
                sa += _centred(xa[i], ma) * vector[i]
                sb += _centred(xb[i], mb) * vector[i]
                sc += _centred(xc[i], mc) * vector[i]
                sd += _centred(xd[i], md) * vector[i]
            out[v, a], out[v, b], out[v, c], out[v, d] = sa, sb, sc, sd


@kernel
def _correlate_rows(matrix: Array, start: int, vectors: Floats, means: Floats, out: Floats) -> None:
    """A slab of rows stays in cache while every vector meets it, and a row is read only where a vector is not zero."""
    rows, factors = np.empty(_SLAB + 3, np.intp), np.empty(_SLAB + 3)
    for first in range(0, len(matrix), _SLAB):
        for v in range(len(vectors)):
            count = 0
            for i in range(first, min(first + _SLAB, len(matrix))):
                rows[count], factors[count] = i, vectors[v, i]
                count += vectors[v, i] != 0
            for k in range(count, count + 3):
                rows[k], factors[k] = rows[0], 0.0
            mean, sums = means[v], out[v]
            for k in range(0, count, 4):
                a, b = matrix[rows[k], start:], matrix[rows[k + 1], start:]
                c, d = matrix[rows[k + 2], start:], matrix[rows[k + 3], start:]
                fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
                for j in range(len(sums)):
                    m = mean[j]
                    sums[j] += (
                        _centred(a[j], m) * fa
                        + _centred(b[j], m) * fb
                        + _centred(c[j], m) * fc
                        + _centred(d[j], m) * fd
                    )


@kernel
def _dot(columns: Array, cols: Indices, mean: Floats, vector: Floats, out: Floats) -> None:
    for j in range(len(cols)):
        column, m, total = columns[cols[j]], mean[j], 0.0
        for i in range(len(vector)):
            total += _centred(column[i], m) * vector[i]
        out[j] = total


@kernel
def _combine(columns: Array, cols: Indices, mean: Floats, coef: Floats, out: Floats) -> None:
    for j in range(len(cols)):
        column, m, c = columns[cols[j]], mean[j], coef[j]
        for i in range(len(out)):
            out[i] += _centred(column[i], m) * c


@kernel
def _gather(columns: Array, cols: Indices, mean: Floats, rows: Indices, out: Floats) -> None:
    for j in range(len(cols)):
        column, m = columns[cols[j]], mean[j]
        for i in range(len(rows)):
            out[j, i] = _centred(column[np.uintp(rows[i])], m)


@kernel
def _quantize(columns: Array, cols: Indices, mean: Floats, rows: Indices, codes: Array, steps: Floats) -> None:
    values = np.empty((1, len(rows)))
    for j in range(len(cols)):
        _gather(columns, cols[j : j + 1], mean[j : j + 1], rows, values)
        magnitudes, largest = values.view(np.int64), 0  # without their sign, floats order as integers do
        for i in range(len(rows)):
            largest = max(largest, magnitudes[0, i] & 0x7FFFFFFFFFFFFFFF)
        steps[j] = np.int64(largest).view(np.float64) / 32767
        factor = 1 / steps[j] if largest else 0.0
        for i in range(len(rows)):
            codes[j, i] = np.int32(np.rint(values[0, i] * factor))


@kernel
def _transpose(matrix: Array, cols: Indices, out: Array) -> None:
    for first in range(0, len(matrix), 32):
        for j in range(len(cols)):
            column = cols[j]
            for i in range(first, min(first + 32, len(matrix))):
                out[j, i] = matrix[i, column]
