"""Tell whether rows were among those of a fit, from a summary that cannot point to any one of them.

Each row's key is hashed to a sign and to one of 256 sums. Two such sets of sums are correlated in proportion to the
rows that they share. One person moves one sum by 1, so a group can be recognised and an individual cannot.
"""

import zlib
from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Indices
from ..data.cohort import Cohort

_SUMS = 256
_CLEAR = 4.0
"""Standard errors of the correlation."""
_MOST_REPEATS = 0.02
"""Where a greater share of the keys repeat, strangers share keys by chance."""


class RowSketch(NamedTuple):
    by_id: Array | None = None
    """Of sample IDs with their response."""
    by_value: Array | None = None
    """Of the response with its prediction, which serves where there are no IDs."""

    @staticmethod
    def of(cohort: Cohort, rows: Indices, y: Floats, predicted: Floats | None) -> "RowSketch":
        """`y` and the first score, `predicted`, are those of the `rows`."""
        ids = cohort.samples["sample_id"].to_numpy()[rows] if "sample_id" in cohort.samples else None
        names = None if ids is None else np.array([zlib.crc32(str(i).encode(errors="replace")) for i in ids], np.uint64)
        return RowSketch(
            None if names is None else _sums(names, _leading_bits(y)),
            None if predicted is None else _sums(_leading_bits(predicted), _leading_bits(y)),
        )

    def overlaps(self, other: "RowSketch") -> bool | None:
        """Whether many rows are in both; None if there is no way to tell."""
        pairs = [(a.astype(float), b) for a, b in zip(self, other, strict=True) if a is not None and b is not None]
        if not pairs:
            return None
        return any(a @ b > _CLEAR * max(np.sqrt(a @ a * (b @ b) / _SUMS), 1) for a, b in pairs)


def _leading_bits(values: Floats) -> Array:
    """About six digits, which survive a text file and another order of summation."""
    return (np.ascontiguousarray(values, float).view(np.uint64) + np.uint64(2**31)) >> np.uint64(32)


def _sums(first: Array, second: Array) -> Array | None:
    keys = np.unique(first << np.uint64(32) | second)
    if not len(keys) or len(keys) < (1 - _MOST_REPEATS) * len(first):
        return None
    for factor in 0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0x9E3779B97F4A7C15:
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(factor)
    counts = np.bincount((keys >> np.uint64(55)).astype(np.intp), minlength=2 * _SUMS)
    return counts[:_SUMS] - counts[_SUMS:]
