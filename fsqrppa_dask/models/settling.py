"""Give each row that is only known to lie in an interval a value there, so that all are an even sample together.

It is Turnbull's self-consistent estimate, with a golden-ratio sequence in place of chance. The sequence runs over the
sorted intervals, so the order of the rows has no say.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Floats
from .scale import FAR, Bounds

_GOLDEN = (np.sqrt(5) - 1) / 2


class Shape(NamedTuple):
    """A distribution, as its quantiles at some normal scores. It is linear between them and beyond."""

    scores: Floats
    quantiles: Floats

    @staticmethod
    def of(z: Floats, weights: Floats) -> "Shape":
        reach, order = -ndtri(min(4 / len(z), 0.2)), np.argsort(z)
        scores, cumulated = np.linspace(-reach, reach, 2 * int(3 * reach) + 1), np.cumsum(weights[order])
        quantiles = np.interp(ndtr(scores) * cumulated[-1], cumulated - weights[order] / 2, z[order]) + 1e-9 * scores
        low, high = quantiles[[0, -1]] + (quantiles[[0, -1]] - quantiles[[2, -3]]) * FAR / (scores[2] - scores[0])
        return Shape(np.array([-FAR, *scores, FAR]), np.array([low, *quantiles, high]))

    def to_normal(self, z: Floats) -> Floats:
        return np.interp(z, self.quantiles, self.scores)


def settle(z: Bounds, weights: Floats, first_guess: Callable[[Bounds, Floats], Floats], rounds: int) -> Floats:
    """`first_guess` gives quantiles within bounds. In each round the values' own distribution takes its place."""
    wide = np.flatnonzero(~z.is_exact)
    wide = wide[np.lexsort((weights[wide], z.high[wide], z.low[wide]))]
    own, shares, values = z.take(wide), (0.5 + _GOLDEN * np.arange(len(wide))) % 1, z.low.copy()
    values[wide] = first_guess(own, shares)
    for _ in range(rounds if len(wide) else 0):
        shape = Shape.of(values, weights)
        values[wide] = np.clip(np.interp(within(Bounds(*map(shape.to_normal, own)), shares), *shape), *own)
    return values


def within(normal: Bounds, shares: Floats) -> Floats:
    """The quantiles at `shares` of a standard normal that is cut to the bounds."""
    sign = np.where(normal.low + normal.high > 0, -1, 1)  # the lower tail keeps its digits
    first, last = ndtr(sign * normal.low), ndtr(sign * normal.high)
    return np.clip(sign * ndtri(np.clip(first + shares * (last - first), 1e-300, 1 - 1e-16)), *normal)
