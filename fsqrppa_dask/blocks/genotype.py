"""Genotypes in two bits each."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._types import Array, Floats, Indices, Mask
from . import exponents, packed, subsets
from .base import ColumnBlock
from .buffers import aligned, append_rows
from .estimating import Gaps, Rounded, estimate, without_gaps
from .jit import kernel
from .panels import PackedPanel

_PACKING_COST = 1.2
"""Of taking rows, in products with a vector."""
_PACKED_AT_ONCE, _SAMPLED_ROWS = 4096, 1024


class GenotypeBlock(ColumnBlock):
    holds_whole_numbers = True

    def __init__(self, columns: Array, n_rows: int) -> None:
        self._columns = columns
        self.n_rows, self.n_cols = n_rows, len(columns)

    @classmethod
    def from_calls(cls, calls: Array) -> "GenotypeBlock | None":
        """Pack a samples × features int8 matrix with −1 for missing; None if it holds other values."""
        columns = packed.allocate(*calls.shape)
        return cls(columns, len(calls)) if packed.pack_calls(np.ascontiguousarray(calls.T), columns) else None

    @classmethod
    def from_bed(cls, codes: Array, n_rows: int) -> "GenotypeBlock":
        """From the rows of a PLINK 1 .bed file."""
        columns = packed.allocate(n_rows, len(codes))
        packed.recode_bed(codes, n_rows, columns)
        return cls(columns, n_rows)

    @classmethod
    def from_numbers(cls, values: Array) -> "GenotypeBlock | None":
        """Pack a matrix of floats if it holds only 0, 1, 2 and NaN."""
        corner = values[:8, :8]
        if not (np.isnan(corner) | (corner == 0) | (corner == 1) | (corner == 2)).all():
            return None
        calls = np.empty_like(values, dtype=np.int8)
        in_memory_order = (values, calls) if calls.flags.c_contiguous else (values.T, calls.T)
        return cls.from_calls(calls) if packed.numbers_to_calls(*in_memory_order) else None

    @property
    def nbytes(self) -> int:
        return self.n_cols * self._columns.shape[1]

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.moments_of_each(weights[None])[0]

    def moments_of_each(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """Rows of one weight are counted, for all such sets in one visit."""
        top = weights.max(axis=1, keepdims=True)
        is_even = ((weights == top) | (weights == 0)).all(axis=1)
        counts, moments = iter(packed.count_codes(self._words[: self.n_cols], weights[is_even] > 0)), []
        for own, even in zip(weights, is_even, strict=True):
            w0, w1, w2 = next(counts) * own.max() if even else self._weigh_calls(own)
            observed = np.maximum(w0 + w1 + w2, np.finfo(float).tiny)
            moments.append(((w1 + 2 * w2) / observed, (w0 * w1 + w1 * w2 + 4 * w0 * w2) / observed / own.sum()))
        return moments

    def _weigh_calls(self, weights: Floats) -> list[Floats]:
        cols, lanes = np.arange(self.n_cols), _in_lanes(weights)
        return [_dot(self._words, cols, np.tile(np.eye(4)[code], (self.n_cols, 1)), lanes) for code in range(3)]

    def count_calls(self, rows: Indices) -> Floats:
        """For 0, 1 and 2 copies, how many of `rows` each column has them in."""
        chosen = np.zeros((1, self.n_rows), bool)
        chosen[0, rows] = True
        return np.asarray(packed.count_codes(self._words[: self.n_cols], chosen)[0])

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps.of(self.count_calls(np.arange(self.n_rows)), self.n_rows)

    def estimate(self, vectors: Rounded) -> Floats:
        """The product of each of their `values` with every column as it is, and with stand-ins in its `gaps`."""
        out = np.zeros((len(vectors.values), self.n_cols))
        estimate(self._columns, self.gaps.tables, vectors, out)
        return out

    def uncentred(self, vectors: Rounded) -> Floats:
        """The same with no copy for a missing call."""
        out = np.zeros((len(vectors.values), self.n_cols))
        estimate(self._columns, without_gaps(self.n_cols), vectors, out)
        return out

    def sums_over(self, sets: Array) -> Array:
        """The copies of each column in each of the sets of `subsets.side_by_side`."""
        return subsets.sums_over(self._columns[: self.n_cols], sets)

    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        return self._correlate(vectors, means, np.uint64)

    def correlate_roughly(self, vectors: Floats, means: Floats) -> Floats:
        return self._correlate(vectors.astype(np.float32), means, np.uint32)

    def _correlate(self, vectors: Array, means: Floats, word: type) -> Floats:
        out = np.zeros(means.shape)
        for start, stop in _runs(vectors[:, :: self.n_rows // _SAMPLED_ROWS + 1] != 0):
            self._correlate_run(vectors[start:stop], means[start:stop], word, out[start:stop])
        return out

    def _correlate_run(self, vectors: Array, means: Floats, word: type, out: Floats) -> None:
        """Along a path the vectors are zero in most rows. The others are then packed together first."""
        if not len(rows := np.flatnonzero(vectors.any(axis=0))):
            return
        packs = len(vectors) * (1 - len(rows) / self.n_rows) > _PACKING_COST
        lanes = _in_lanes(vectors[:, rows] if packs else vectors)
        edges = [0, *(np.flatnonzero((means[1:] != means[:-1]).any(axis=1)) + 1), len(means)]
        for first in range(0, self.n_cols, _PACKED_AT_ONCE):
            here = slice(first, min(first + _PACKED_AT_ONCE, self.n_cols))
            cols = np.arange(here.start, here.stop)
            words: Array = (self._take_rows(cols, rows) if packs else self._columns[here]).view(word)
            for start, stop in pairwise(edges):  # vectors with the same means
                mean, alone = means[start, here], (stop - start) % 4 == 1
                if stop - start > 1:
                    several = slice(start, stop - alone)
                    packed.dot_several(words, _tables(mean).astype(lanes.dtype), lanes[several], out[several], first)
                if alone:
                    out[stop - 1, here] = _centred_dot(lanes[stop - 1])(words, cols - first, mean)

    def dot(self, cols: Indices, mean: Floats, vector: Floats) -> Floats:
        return self.dotting(vector)(self, cols, mean)

    @staticmethod
    def dotting(vector: Floats) -> Callable[[Any, Indices, Floats], Floats]:
        """`dot` for any such block, with the vector made ready once."""
        dot = _centred_dot(_in_lanes(vector))
        return lambda block, cols, mean: dot(block._words, cols, mean)

    def combine(self, cols: Indices, mean: Floats, coef: Floats) -> Floats:
        out = np.zeros(self.n_rows)
        if exponents.WANTED:
            lanes = exponents.combine(self._words, cols, mean, coef)
        else:
            lanes = _in_lanes(out)
            packed.accumulate(self._words, cols, _tables(mean) * coef[:, None], lanes)
        packed.add_from_lanes(lanes, out)
        return out

    def values(self, cols: Indices, mean: Floats, rows: Indices) -> Floats:
        out = np.empty((len(cols), len(rows)))
        packed.expand(self._columns, cols, _tables(mean), rows, out)
        return out

    def missing(self, cols: Indices) -> tuple[Indices, Indices]:
        return packed.missing_rows(self._words, cols, self.n_rows)

    def panel(self, cols: Indices, mean: Floats, rows: Indices) -> PackedPanel:
        return self.joint_panel([(self, cols)], mean, rows)

    @staticmethod
    def joint_panel(shares: Sequence[tuple["GenotypeBlock", Indices]], mean: Floats, rows: Indices) -> PackedPanel:
        """Of some columns of each of several blocks."""
        out, first = packed.allocate(len(rows), len(mean)), 0
        for block, cols in shares:
            packed.take_rows(block._words, cols, rows, out[first:].view(np.uint64))
            first += len(cols)
        return PackedPanel(out.view(np.uint32), _tables(mean).astype(np.float32))

    def take(self, cols: Indices) -> "GenotypeBlock":
        out = packed.allocate(self.n_rows, len(cols))
        return GenotypeBlock(np.take(self._columns, cols, axis=0, out=out, mode="clip"), self.n_rows)

    def take_rows(self, rows: Indices) -> "GenotypeBlock":
        return GenotypeBlock(self._take_rows(np.arange(self.n_cols), rows), len(rows))

    def reserve(self, n_cols: int) -> None:
        self._columns = append_rows(packed.allocate(self.n_rows, n_cols), 0, self._columns[: self.n_cols])

    def extend(self, other: ColumnBlock) -> None:
        assert isinstance(other, GenotypeBlock)
        self._columns = append_rows(self._columns, self.n_cols, other._columns[: other.n_cols])
        self.n_cols += other.n_cols
        vars(self).pop("gaps", None)

    @property
    def _words(self) -> Array:
        return self._columns.view(np.uint64)

    def _take_rows(self, cols: Indices, rows: Indices) -> Array:
        out = packed.allocate(len(rows), len(cols))
        packed.take_rows(self._words, cols, rows, out.view(np.uint64))
        return out


def _dot(words: Array, cols: Indices, tables: Floats, lanes: Array) -> Floats:
    out = np.empty(len(cols))
    packed.dot(words, cols, tables.astype(lanes.dtype, copy=False), lanes, out)
    return out


def _centred_dot(lanes: Array) -> Callable[[Array, Indices, Floats], Floats]:
    if exponents.WANTED and lanes.dtype == np.float64:
        return exponents.dotting(lanes)
    return lambda words, cols, mean: _dot(words, cols, _tables(mean), lanes)


def _runs(used: Mask) -> Iterator[tuple[int, int]]:
    """The cheapest division of vectors into runs that are packed together. Other levels use other rows."""
    starts, stop = _cheapest_starts(used), len(used)
    while stop:
        yield starts[stop], stop
        stop = starts[stop]


@kernel
def _cheapest_starts(used: Mask) -> Indices:
    """For each number of vectors, where the last of their runs starts."""
    costs, starts = np.full(len(used) + 1, np.inf), np.zeros(len(used) + 1, np.intp)
    costs[0] = 0
    for start in range(len(used)):
        union = np.zeros(used.shape[1], np.bool_)
        for stop in range(start + 1, len(used) + 1):
            rows, count = 0, (stop - start + 3) // 4 * 4 - 2 * ((stop - start) % 4 == 1)  # as the kernels take them
            for i in range(len(union)):
                union[i] |= used[stop - 1, i]
                rows += union[i]
            cost = costs[start] + min(count, 2 * _PACKING_COST + count * rows / len(union))
            if cost < costs[stop]:
                costs[stop], starts[stop] = cost, start
    return starts


def _in_lanes(vectors: Array) -> Array:
    """Of one vector, or of each row."""
    rows = np.atleast_2d(vectors)
    lanes = aligned((len(rows), -(-rows.shape[1] // 256) * 256), np.result_type(rows, np.float32))
    for row, out in zip(rows, lanes, strict=True):
        packed.to_lanes(np.ascontiguousarray(row), out)
    return lanes if vectors.ndim == 2 else lanes[0]


@kernel
def _tables(mean: Floats) -> Floats:
    tables = np.zeros((len(mean), 4))
    for j in range(len(mean)):
        for code in range(3):
            tables[j, code] = code - mean[j]
    return tables
