"""How the values of a column are spread between its least and its greatest."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from .base import Block
from .jit import kernel

_ENTRIES_AT_ONCE = 2**18
_NEGLIGIBLE_WEIGHT = 1e-3
"""Of the mean weight. So light a row adds to a column's range, but next to nothing to its variance."""


class Shapes(NamedTuple):
    """One value per column. Shares are of the rows that have a value."""

    low: Floats
    high: Floats
    mean: Floats
    at_ends: Floats
    """The share within a tenth of the range of `low` or `high`."""
    midway: Floats
    """The share as near to their midpoint. Genotypes lie at these three places."""
    z: Floats
    """The association with a trait, in robust standard errors."""


def describe(block: Block, cols: Indices, weights: Floats, trait: Floats) -> Floats:
    """An array of `cols` × rows of `weights` × fields of `Shapes`."""
    out = np.empty((len(cols), len(weights), len(Shapes._fields)))
    if block.holds_whole_numbers:
        out[:] = 0, 1, 0, 1, 0, 0  # any two values differ by a whole call, which is all that matters of these
        return out
    counted = np.array([w * (w > _NEGLIGIBLE_WEIGHT * w[w > 0].mean()) for w in weights])
    rows, step = np.arange(block.n_rows), max(_ENTRIES_AT_ONCE // block.n_rows, 16)
    for first in range(0, len(cols), step):
        part = block.take(cols[first : first + step])
        slots, means = np.arange(part.n_cols), part.moments(weights.max(axis=0))[0]
        _describe(part.values(slots, means, rows), means, counted, trait, out[first : first + step])
    return out


@kernel
def _describe(centred: Floats, means: Floats, weights: Floats, trait: Floats, out: Floats) -> None:
    """A missing value is an exact zero in `centred`, and is passed over."""
    for j in range(len(centred)):
        for s in range(len(weights)):
            x, w = centred[j], weights[s]
            low, high, total, mean, usual = np.inf, -np.inf, 1e-300, 0.0, 0.0
            for i in range(len(x)):
                if w[i] > 0 and x[i] != 0:
                    low, high = min(low, x[i]), max(high, x[i])
                    total, mean, usual = total + w[i], mean + w[i] * x[i], usual + w[i] * trait[i]
            low, high, mean, usual = min(low, mean / total), max(high, mean / total), mean / total, usual / total
            per_width, at_ends, midway, product, square = 1 / max(high - low, 1e-300), 0.0, 0.0, 0.0, 1e-300
            for i in range(len(x)):
                weight, off_centre = w[i] * (x[i] != 0), abs((x[i] - low) * per_width - 0.5)
                at_ends += weight * (off_centre > 0.4)
                midway += weight * (off_centre < 0.1)
                term = weight * (x[i] - mean) * (trait[i] - usual)
                product, square = product + term, square + term * term
            out[j, s, 0], out[j, s, 1], out[j, s, 2] = low + means[j], high + means[j], mean + means[j]
            out[j, s, 3], out[j, s, 4], out[j, s, 5] = at_ends / total, midway / total, product / np.sqrt(square)
