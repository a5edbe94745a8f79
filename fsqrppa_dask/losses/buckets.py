"""Weighted quantiles and clipped sums of n values without sorting them, which would be most of the driver's work."""

from typing import NamedTuple

import numpy as np

from .._types import Array, Floats
from ..blocks.jit import kernel

_SAMPLED, _ROWS_A_BUCKET, _MOST_BUCKETS = 128, 8, 2**14
_MOST_SEARCHES = 2200
"""Enough to halve any range of floats down to one. Three are usual."""


class Buckets(NamedTuple):
    """Values in ranges of equal width. The first and the last range have no end."""

    values: Floats
    weights: Floats
    origin: float
    per_unit: float
    heads: Array
    links: Array
    """A bucket's rows are its head, the link of that, and so on until −1."""
    below: Floats
    """For each bucket and the end, the weight of those before it."""
    sums: Floats
    """Likewise of weight × (value − origin), without the two outer buckets, whose values may be huge."""


@kernel
def fill(values: Floats, weights: Floats) -> Buckets:
    count, sample = min(len(values) // _ROWS_A_BUCKET + 3, _MOST_BUCKETS), values[:: len(values) // _SAMPLED + 1].copy()
    _sort(sample, np.empty(len(sample)))
    origin, top = sample[len(sample) // 50], sample[-1 - len(sample) // 50]
    heads, links, below, sums = (
        np.full(count, -1, np.int32),
        np.empty(len(values), np.int32),
        np.zeros(count + 1),
        np.zeros(count + 1),
    )
    buckets = Buckets(values, weights, origin, (count - 2) / max(top - origin, 1e-200), heads, links, below, sums)
    for i in range(len(values)):
        links[i] = _place(values[i], origin, buckets.per_unit, count)
    for i in range(len(values)):
        own = np.uintp(links[i])
        links[i], heads[own] = heads[own], i
        below[own + np.uintp(1)] += weights[i]
        sums[own + np.uintp(1)] += weights[i] * (values[i] - origin)
    sums[1] = sums[count] = 0
    for place in range(count):
        below[place + 1] += below[place]
        sums[place + 1] += sums[place]
    return buckets


@kernel
def _place(value: float, origin: float, per_unit: float, count: int) -> int:
    place = (value - origin) * per_unit + 1
    return np.int32(min(place, count - 1.0) if place > 0 else 0.0)  # type: ignore[return-value]


@kernel
def _sort(values: Floats, along: Floats) -> None:
    """Shell's method, which is quick to compile and to run on a few values."""
    gap = len(values)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for i in range(gap, len(values)):
            while i >= gap and values[i - gap] > values[i]:
                values[i], values[i - gap], along[i], along[i - gap] = (
                    values[i - gap],
                    values[i],
                    along[i - gap],
                    along[i],
                )
                i -= gap


@kernel
def _reaching(below: Floats, weight: float) -> int:
    """The bucket in which the cumulated weight reaches `weight`. It is not empty."""
    place, beyond, weight = 0, len(below) - 1, min(max(weight, 1e-300), below[-1])
    while beyond - place > 1:
        middle = (place + beyond) // 2
        place, beyond = (middle, beyond) if below[middle] < weight else (place, middle)
    return place


@kernel
def _contents(buckets: Buckets, place: int) -> tuple[Floats, Floats]:
    size, row = 0, buckets.heads[place]
    while row >= 0:
        size, row = size + 1, buckets.links[row]
    values, weights, row = np.empty(size), np.empty(size), buckets.heads[place]
    for k in range(size):
        values[k], weights[k], row = buckets.values[row], buckets.weights[row], buckets.links[row]
    return values, weights


@kernel
def quantiles(buckets: Buckets, shares: Floats) -> Floats:
    """The least values at which the cumulated weight reaches `shares` of the whole."""
    out, values, weights, opened = np.empty(len(shares)), np.empty(0), np.empty(0), -1
    for k in range(len(shares)):
        weight = shares[k] * buckets.below[-1]
        place = _reaching(buckets.below, weight)
        if place != opened:
            (values, weights), opened = _contents(buckets, place), place
            _sort(values, weights)
        at, reached = 0, buckets.below[place] + weights[0]
        while reached < weight and at < len(values) - 1:
            at, reached = at + 1, reached + weights[at + 1]
        out[k] = values[at]
    return out


@kernel
def _clipped(buckets: Buckets, start: float, length: float) -> tuple[float, float]:
    """Σ w clip(value − start, 0, length), and the weight of the values that are not clipped."""
    count, below = len(buckets.heads), buckets.below
    first = _place(start, buckets.origin, buckets.per_unit, count)
    last = _place(start + length, buckets.origin, buckets.per_unit, count)
    total, inside = length * (below[-1] - below[last + 1]), 0.0
    if last > first + 1:
        inside = below[last] - below[first + 1]
        total += buckets.sums[last] - buckets.sums[first + 1] - inside * (start - buckets.origin)
    for place in range(first, last + 1, max(last - first, 1)):
        row = buckets.heads[place]
        while row >= 0:
            rise = buckets.values[row] - start
            total += buckets.weights[row] * min(max(rise, 0.0), length)
            inside += buckets.weights[row] * (0 <= rise <= length)
            row = buckets.links[row]
    return total, inside


@kernel
def ramp_start(buckets: Buckets, length: float, target: float) -> float:
    """Where Σ w clip(value − start, 0, length) is `target`, by Newton's method within a shrinking bracket."""
    low, high = np.inf, -np.inf
    for value in _contents(buckets, _reaching(buckets.below, buckets.below[-1] - target / length))[0]:
        low, high = min(low, value - length), max(high, value)
    start = (low + high) / 2
    for _ in range(_MOST_SEARCHES):
        total, inside = _clipped(buckets, start, length)
        if abs(total - target) <= 1e-15 * length * buckets.below[-1]:
            break
        low, high = (start, high) if total > target else (low, start)
        newton = start + (total - target) / inside
        previous, start = start, newton if low < newton < high else (low + high) / 2
        if previous in (start, newton):
            return previous
    return start
