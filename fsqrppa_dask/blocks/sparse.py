"""Sparse columns. They are centred implicitly, so they stay sparse; a stored NaN is a missing value."""

import numpy as np
import scipy.sparse as sp

from .._types import Array, Floats, Indices
from .base import ColumnBlock
from .jit import kernel
from .panels import SparsePanel


class SparseBlock(ColumnBlock):
    def __init__(self, matrix: sp.sparray) -> None:
        self._hold(matrix)

    def _hold(self, matrix: sp.sparray) -> None:
        self._matrix = sp.csc_array(matrix, dtype=np.float64, copy=True)
        self._matrix.sum_duplicates()
        self.n_rows, self.n_cols = self._matrix.shape
        starts, rows = self._matrix.indptr.astype(np.int64), self._matrix.indices.astype(np.int32, copy=False)
        self._parts = (starts, rows, self._matrix.data)
        self.holds_whole_numbers = bool((self._matrix.data == np.round(self._matrix.data)).all())

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        mean, variance = np.zeros((2, self.n_cols))
        _moments(*self._parts, weights, np.count_nonzero(weights), mean, variance)
        return mean, variance

    def dot(self, cols: Indices, mean: Floats, vector: Floats) -> Floats:
        out = -mean * vector.sum()
        _dot(*self._parts, cols, mean, vector, out)
        return out

    def combine(self, cols: Indices, mean: Floats, coef: Floats) -> Floats:
        out = np.full(self.n_rows, -(mean @ coef))
        _combine(*self._parts, cols, mean, coef, out)
        return out

    def values(self, cols: Indices, mean: Floats, rows: Indices) -> Floats:
        return np.ascontiguousarray(self._imputed(cols, mean, rows).toarray().T) - mean[:, None]

    def missing(self, cols: Indices) -> tuple[Indices, Indices]:
        part = self._matrix[:, cols]
        places = np.flatnonzero(np.isnan(part.data))
        return places.searchsorted(part.indptr), part.indices[places].astype(np.intp)

    def panel(self, cols: Indices, mean: Floats, rows: Indices) -> SparsePanel:
        part = self._imputed(cols, mean, rows)
        starts = part.indptr.astype(np.int64)
        return SparsePanel(starts[:-1], starts[1:], part.indices.astype(np.int32), part.data, mean.copy())

    def take(self, cols: Indices) -> "SparseBlock":
        return SparseBlock(self._matrix[:, cols])

    def extend(self, other: ColumnBlock) -> None:
        assert isinstance(other, SparseBlock)
        self._hold(sp.hstack([self._matrix, other._matrix]))

    def _imputed(self, cols: Indices, mean: Floats, rows: Indices) -> sp.csc_array:
        part = self._matrix[:, cols][rows]
        part.data = np.where(np.isnan(part.data), np.repeat(mean, np.diff(part.indptr)), part.data)
        return part


@kernel
def _moments(
    starts: Array, rows: Array, data: Floats, weights: Floats, n_used: int, mean: Floats, variance: Floats
) -> None:
    everything = weights.sum()
    for j in range(len(mean)):
        origin, observed, stored, n_stored = 0.0, 0.0, 0.0, 0
        for k in range(starts[j], starts[j + 1]):
            w = weights[rows[k]]
            stored += w
            n_stored += w > 0
            if w > 0 and data[k] == data[k]:
                origin = data[k]
                observed += w
        zeros = everything - stored if n_stored < n_used else 0.0
        origin = origin if n_stored == n_used else 0.0  # an observed value, so a constant gives exactly zero
        first = second = 0.0
        for k in range(starts[j], starts[j + 1]):
            d = data[k] - origin if data[k] == data[k] else 0.0
            first += weights[rows[k]] * d
            second += weights[rows[k]] * d * d
        offset = first / (observed + zeros) if observed + zeros > 0 else first
        mean[j], variance[j] = origin + offset, abs(second - offset * first) / everything


@kernel
def _dot(starts: Array, rows: Array, data: Floats, cols: Indices, mean: Floats, vector: Floats, out: Floats) -> None:
    for j in range(len(cols)):
        for k in range(starts[cols[j]], starts[cols[j] + 1]):
            out[j] += (data[k] if data[k] == data[k] else mean[j]) * vector[rows[k]]


@kernel
def _combine(starts: Array, rows: Array, data: Floats, cols: Indices, mean: Floats, coef: Floats, out: Floats) -> None:
    for j in range(len(cols)):
        for k in range(starts[cols[j]], starts[cols[j] + 1]):
            out[rows[k]] += (data[k] if data[k] == data[k] else mean[j]) * coef[j]
