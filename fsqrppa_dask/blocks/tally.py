"""What the columns of a block hold, in a few numbers each."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from .base import ColumnBlock
from .genotype import GenotypeBlock
from .jit import kernel

_ENTRIES_AT_ONCE = 2**18
_OFFSET = -np.pi / 8
"""No value is this number, so beside it only a missing one comes out as zero."""


class Tally(NamedTuple):
    """One number for each column, from the values that are present."""

    n: Floats
    mean: Floats
    variance: Floats
    low: Floats
    high: Floats
    """+∞ and −∞ without a value."""
    whole: Floats
    zeros: Floats
    ones: Floats
    twos: Floats
    """How many values are whole numbers, and how many are 0, 1 and 2."""

    @property
    def are_whole(self) -> bool:
        return bool((self.whole == self.n).all())

    def take(self, at: Indices) -> "Tally":
        return Tally(*(field[at] for field in self))


def tally(block: ColumnBlock, cols: Indices, rows: Indices) -> Floats:
    """An array of the fields of `Tally` × `cols`."""
    if isinstance(block, GenotypeBlock):
        return _of_calls(block.take(cols).count_calls(rows))
    out, step = np.empty((len(cols), len(Tally._fields))), max(_ENTRIES_AT_ONCE // max(len(rows), 1), 16)
    for first in range(0, len(cols), step):
        some = cols[first : first + step]
        _of_values(block.values(some, np.full(len(some), _OFFSET), rows), out[first : first + step])
    return out.T


def _of_calls(counts: Floats) -> Floats:
    n, copies = counts.sum(axis=0), np.arange(3.0)[:, None]
    mean = (copies * counts).sum(axis=0) / np.maximum(n, 1)
    variance = ((copies - mean) ** 2 * counts).sum(axis=0) / np.maximum(n, 1)
    low, high = np.where(counts > 0, copies, np.inf).min(axis=0), np.where(counts > 0, copies, -np.inf).max(axis=0)
    return np.array([n, mean, variance, low, high, n, *counts])


@kernel
def _of_values(shifted: Floats, out: Floats) -> None:
    for j in range(len(shifted)):
        n, total, low, high, whole, zeros, ones, twos = 0, 0.0, np.inf, -np.inf, 0, 0, 0, 0
        for value in shifted[j]:
            if value != 0:
                nearest = np.rint(value + _OFFSET)
                is_whole = abs(value + _OFFSET - nearest) < 1e-14
                x = nearest if is_whole else value + _OFFSET
                n, total, low, high, whole = n + 1, total + x, min(low, x), max(high, x), whole + is_whole
                zeros, ones, twos = zeros + (x == 0), ones + (x == 1), twos + (x == 2)
        mean, squares = total / max(n, 1), 0.0
        for value in shifted[j]:
            squares += (value + _OFFSET - mean) ** 2 if value != 0 else 0.0
        out[j, 0], out[j, 1], out[j, 2], out[j, 3], out[j, 4] = n, mean, squares / max(n, 1), low, high
        out[j, 5], out[j, 6], out[j, 7], out[j, 8] = whole, zeros, ones, twos
