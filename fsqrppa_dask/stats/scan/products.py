"""Products of a trait's fixed vectors with every block. Calls and dosages meet them as small whole numbers."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import ColumnBlock, DosageBlock, GenotypeBlock, dense, dosage, simd_bytes
from ...blocks.estimating import Rounded
from ...blocks.jit import kernel
from ...solver.standardizing import Rows

_FEWEST_ROWS = 4000
"""With fewer, floats cost little beside the tests themselves."""
_FEW = 200
"""A vector has two values if at most one row in so many has another."""


class Gaps(NamedTuple):
    """As `ColumnBlock.missing` gives them."""

    starts: Indices
    rows: Indices


class _Parts(NamedTuple):
    """Each vector that `varies` is a constant, a `plain` part and a `rest` in a few `rows`."""

    varies: Indices
    plain: list[Floats]
    n_digits: list[int]
    rows: Indices
    rest: Floats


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

    def products(self, block: ColumnBlock, mean: Floats, gaps: Gaps) -> Floats:
        """The same, perhaps of rounded vectors. `gaps` are among all the rows of the block."""
        if not self.rounds(block):
            return self.exact(block, mean)
        assert isinstance(block, GenotypeBlock | DosageBlock)
        (varies, _, _, rows, rest), out = self._parts, np.zeros((block.n_cols, len(self._vectors)))
        if len(varies):
            vectors = self._digits(in_byte_order=isinstance(block, GenotypeBlock))
            products = block.uncentred(vectors).T - np.outer(mean, vectors.values)
            if len(gaps.rows):
                stand_in = dense.MISSING_BYTE / dosage.PER_COPY if isinstance(block, DosageBlock) else 0
                products += (mean - stand_in)[:, None] * self._over_gaps(gaps)
            out[:, varies] = products
        return out + block.values(np.arange(block.n_cols), mean, rows) @ rest if len(rows) else out

    @cached_property
    def _spread(self) -> Floats:
        return self._rows.spread(self._vectors)

    @cached_property
    def _parts(self) -> _Parts:
        """Without the long arrays."""
        return self._split()._replace(plain=[])

    def _split(self) -> _Parts:
        plain = self._vectors - np.array([_typical(vector) for vector in self._vectors])[:, None]
        varies, rest, n_digits = np.flatnonzero(plain.any(axis=1)), np.zeros_like(plain), []
        for k in varies:
            others = np.flatnonzero(plain[k])
            odd = others[plain[k, others] != _typical(plain[k, others])]
            n_digits.append(1 if _FEW * len(odd) <= plain.shape[1] else self._n_digits)
            if n_digits[-1] == 1:
                rest[k, odd], plain[k, odd] = plain[k, odd], 0
        rows = np.flatnonzero(rest.any(axis=0))
        return _Parts(
            varies, list(self._rows.spread(plain[varies])), n_digits, self._rows.among_loaded(rows), rest.T[rows]
        )

    def _digits(self, in_byte_order: bool) -> Rounded:
        """In place of their `values` they have the sums of those."""
        if in_byte_order not in self._rounded:
            parts = self._split()
            rounded = Rounded.of(parts.plain, parts.n_digits, map, dosage.LARGEST_DIGIT, in_byte_order)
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
