"""Products of a trait's fixed vectors with every block. Calls and dosages meet them as small whole numbers."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import ColumnBlock, DosageBlock, GenotypeBlock, dense, dosage, simd_bytes, subsets
from ...blocks.estimating import Rounded
from ...blocks.jit import kernel
from ...solver.standardizing import Rows

_FEWEST_ROWS = 4000
"""With fewer, floats cost little beside the tests themselves."""
_FEW = 200
"""A vector has two values if at most one row in so many has another."""
_FEWEST_SETS = 32
"""Fewer vectors of two values are quicker to multiply than to count."""


class Gaps(NamedTuple):
    """As `ColumnBlock.missing` gives them."""

    starts: Indices
    rows: Indices


class Visit(NamedTuple):
    """A block, with what all the traits need of it."""

    block: ColumnBlock
    gaps: Gaps
    counted: Mapping["Multiplier", Array]
    """For some multipliers, the copies of each column in each of their `sets`."""

    @staticmethod
    def of(block: ColumnBlock, counter: "Counter | None" = None) -> "Visit":
        return Visit(block, Gaps(*block.missing(np.arange(block.n_cols))), counter.count(block) if counter else {})


class _Parts(NamedTuple):
    """Each vector that `varies` is its `typical` value, a plain part, and a `rest` in a few `rows`."""

    varies: Indices
    typical: Floats
    has_two_values: list[bool]
    rows: Indices
    rest: Floats


class _Sets(NamedTuple):
    """Plain parts that are a step within a set of rows, and zero elsewhere."""

    nibbles: Array
    steps: Floats


class Multiplier:
    """The θ of a level has two values but for a few rows, and its products are exact. Any other vector is rounded to
    `n_digits` digits of seven bits."""

    def __init__(self, vectors: Floats, rows: Rows, n_digits: int) -> None:
        self._vectors, self._rows, self._n_digits = vectors, rows, n_digits
        self._rounded: dict[bool, Rounded] = {}

    def rounds(self, block: ColumnBlock) -> bool:
        is_long = self._vectors.shape[1] >= _FEWEST_ROWS
        return is_long and simd_bytes.AVAILABLE and isinstance(block, GenotypeBlock | DosageBlock)

    def exact(self, block: ColumnBlock, mean: Floats) -> Floats:
        """A row for each centred column."""
        return np.ascontiguousarray(block.correlate(self._spread, np.tile(mean, (len(self._vectors), 1))).T)

    def products(self, visit: Visit, mean: Floats) -> Floats:
        """The same, perhaps of rounded vectors."""
        block, gaps, counted = visit
        if not self.rounds(block):
            return self.exact(block, mean)
        assert isinstance(block, GenotypeBlock | DosageBlock)
        (varies, _, _, rows, rest), out = self._parts, np.zeros((block.n_cols, len(self._vectors)))
        if len(varies):
            vectors = self._digits(in_byte_order=isinstance(block, GenotypeBlock) and self not in counted)
            products = counted[self] * self.sets.steps if self in counted else block.uncentred(vectors).T
            products -= np.outer(mean, vectors.values)
            if len(gaps.rows):
                stand_in = dense.MISSING_BYTE / dosage.PER_COPY if isinstance(block, DosageBlock) else 0
                products += (mean - stand_in)[:, None] * self._over_gaps(gaps)
            out[:, varies] = products
        if len(rows):
            out += block.values(np.arange(block.n_cols), mean, self._rows.among_loaded(rows)) @ rest
        return out

    def remainders(self) -> Floats:
        """What rounding leaves of the vectors."""
        plain, left = self._plain(), np.zeros(self._vectors.shape)
        if len(plain):
            lost = plain - self._round(plain, in_byte_order=False).values
            left[self._parts.varies] = lost if self._rows.places is None else lost.take(self._rows.places, axis=1)
        return left

    @property
    def n_sets(self) -> int:
        """Zero unless all its vectors have two values."""
        return len(self._parts.varies) * all(self._parts.has_two_values)

    @cached_property
    def sets(self) -> _Sets:
        digits, _, _, totals = self._digits(in_byte_order=False)
        return _Sets(subsets.as_nibbles(digits != 0), totals / np.count_nonzero(digits, axis=1))

    @cached_property
    def _spread(self) -> Floats:
        return self._rows.spread(self._vectors)

    @cached_property
    def _parts(self) -> _Parts:
        typical, n = np.array([_typical(vector) for vector in self._vectors]), self._vectors.shape[1]
        varies, has_two, odd = [], [], [np.empty(0, np.intp) for _ in typical]
        for k, vector in enumerate(self._vectors):
            if len(others := np.flatnonzero(vector != typical[k])):
                few = others[vector[others] != _typical(vector[others])]
                varies.append(k)
                has_two.append(_FEW * len(few) <= n)
                odd[k] = few if has_two[-1] else odd[k]
        rows = np.unique(np.concatenate(odd))
        rest = np.array([np.isin(rows, own) for own in odd]) * (self._vectors[:, rows] - typical[:, None])
        return _Parts(np.array(varies, np.intp), typical, has_two, rows, rest.T.copy())

    def _plain(self) -> Floats:
        """Among the loaded rows."""
        varies, typical, _, rows, rest = self._parts
        plain = self._vectors[varies] - typical[varies, None]
        plain[:, rows] -= rest.T[varies]
        return self._rows.spread(plain)

    def _round(self, plain: Floats, in_byte_order: bool) -> Rounded:
        n_digits = [1 if has_two else self._n_digits for has_two in self._parts.has_two_values]
        return Rounded.of(list(plain), n_digits, map, dosage.LARGEST_DIGIT, in_byte_order)

    def _digits(self, in_byte_order: bool) -> Rounded:
        """In place of their `values` they have the sums of those."""
        if in_byte_order not in self._rounded:
            rounded = self._round(self._plain(), in_byte_order)
            self._rounded[in_byte_order] = rounded._replace(values=rounded.values.sum(axis=1))
        return self._rounded[in_byte_order]

    @cached_property
    def _by_row(self) -> tuple[Array, Floats]:
        """The digits, and what each adds to each vector."""
        digits, units, owners, totals = self._digits(in_byte_order=False)
        return np.ascontiguousarray(digits.T), units[:, None] * (owners[:, None] == np.arange(len(totals)))

    def _over_gaps(self, gaps: Gaps) -> Floats:
        digits, worth = self._by_row
        return _sums_over(*gaps, digits) @ worth


class Counter:
    """Sums calls over the sets of many multipliers in one visit."""

    def __init__(self, multipliers: Iterable[Multiplier]) -> None:
        self._multipliers = list(multipliers)
        self._sets: Array | None = None

    def count(self, block: ColumnBlock) -> dict[Multiplier, Array]:
        if not isinstance(block, GenotypeBlock):
            return {}
        counted = [own for own in self._multipliers if own.rounds(block) and own.n_sets]
        if sum(sizes := [own.n_sets for own in counted]) < _FEWEST_SETS:
            return {}
        if self._sets is None:
            self._sets = subsets.side_by_side([own.sets.nibbles for own in counted])
        return dict(zip(counted, np.hsplit(block.sums_over(self._sets), np.cumsum(sizes)), strict=False))


def _typical(values: Floats) -> float:
    """One of them, near their median."""
    some = np.sort(values[:: len(values) // 255 + 1])
    return float(some[len(some) // 2])


@kernel
def _sums_over(starts: Indices, rows: Indices, by_row: Array) -> Array:
    sums = np.zeros((len(starts) - 1, by_row.shape[1]), np.int32)
    for j in range(len(sums)):
        own = sums[j]
        for i in rows[starts[j] : starts[j + 1]]:
            row = by_row[i]
            for k in range(len(own)):
                own[k] += row[k]
    return sums
