"""The loss of several levels that share their slopes: the mean of their check losses, each at its best intercept.

With the intercepts minimised out it is Σ_i a_i r_(i), the sorted residuals times ascending scores (Jaeckel's rank
dispersion). The score of a row is the rise of a convex function G over its share of the cumulated weight. The dual
set holds the θ that sum to zero and whose sum over any rows of weight t is at least G(t); without weights that is the
permutahedron of the scores. So θ is one n-vector, whatever the number of levels.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Indices
from ..blocks.jit import kernel
from . import buckets
from .base import Loss

_ROWS_AT_ONCE = 1024


class SharedLoss(Loss):
    def __init__(self, taus: Floats, weights: Floats) -> None:
        self.taus, self.weights = taus, weights
        self._rows: Indices | slice = slice(None) if weights.all() else np.flatnonzero(weights)
        self._own = weights[self._rows]
        self._total, self._edges = float(self._own.sum()), np.concatenate([[0], np.sort(taus), [1]])
        self._steps = taus.mean() - 1 + np.arange(len(taus) + 1) / len(taus)
        """θ_i / w_i between neighbouring levels."""
        self._integral = np.concatenate([[0], np.cumsum(self._steps * np.diff(self._edges))]) * self._total
        variance, density = np.diff(self._edges) @ self._steps**2, np.exp(-(ndtri(taus) ** 2) / 2).mean()
        self.deviation, self.optimism = float(np.sqrt(variance)), float(variance * 2 * np.pi / density**2)
        self.radius = float(min(taus.mean(), 1 - taus.mean()))

    def on(self, rows: Indices) -> Self:
        return type(self)(self.taus, self.weights[rows])

    def value(self, residual: Floats) -> float:
        return _value(residual[self._rows], self._own, self.taus, self.offsets(residual))

    def project(self, theta: Floats) -> Floats:
        out = np.zeros(len(theta))
        out[self._rows] = _project(theta[self._rows] / self._own, self._own, self._edges[1:-1], self._steps)
        return out

    def gauge(self, theta: Floats) -> float:
        """For a θ that sums to zero. Each sum is taken from the nearer end, where rounding is small beside it."""
        own, largest = theta[self._rows], 1.0
        if (scores := self._even_scores) is None:
            order = np.argsort(own / self._own)
            own, scores = own[order], self._scores(self._own[order])
        else:
            own = np.sort(own)
        turn = int(np.searchsorted(scores > 0, True))
        for part in slice(turn), slice(None, turn - 1 if turn else None, -1):
            sums, bounds = np.cumsum(own[part]), np.cumsum(scores[part])
            largest = max(largest, np.max(sums[bounds != 0] / bounds[bounds != 0], initial=1.0))
        return float(largest)

    def room(self, theta: Floats) -> Floats:
        return self.radius * self.weights

    def degrees_of_freedom(self, residual: Floats, theta: Floats) -> int:
        """Rows whose score lies between two steps are fitted exactly. Each further intercept accounts for one."""
        places = (theta[self._rows] / self._own - self._steps[0]) * len(self.taus)
        return int(np.count_nonzero(np.abs(places - np.round(places)) > 1e-2)) - len(self.taus) + 1

    def offsets(self, residual: Floats) -> Floats:
        return _quantiles(residual[self._rows], self._own, self.taus)

    @cached_property
    def _even_scores(self) -> Floats | None:
        """Equal weights have the same scores in any order."""
        return None if np.ptp(self._own) else self._scores(self._own)

    def _scores(self, weights: Floats) -> Floats:
        """θ of rows with these weights, in ascending order of their residuals."""
        edges, cumulated = self._edges * self._total, np.cumsum(weights)
        scores: Floats = np.diff(np.interp(cumulated, edges, self._integral), prepend=0)
        step = np.minimum(np.searchsorted(edges, cumulated), len(self._steps)) - 1
        within = cumulated - weights >= edges[step]  # exact for these, which a difference of large sums is not
        return np.where(within, self._steps[step] * weights, scores)


@kernel
def _quantiles(values: Floats, weights: Floats, taus: Floats) -> Floats:
    return buckets.quantiles(buckets.fill(values, weights), taus)


@kernel
def _value(residual: Floats, weights: Floats, taus: Floats, offsets: Floats) -> float:
    total = 0.0
    for first in range(0, len(residual), _ROWS_AT_ONCE):
        r, w = residual[first : first + _ROWS_AT_ONCE], weights[first:]
        for k in range(len(taus)):
            tau, offset = taus[k], offsets[k]
            for i in range(len(r)):
                total += w[i] * (r[i] - offset) * (tau if r[i] > offset else tau - 1)
    return total / len(taus)


@kernel
def _project(ratio: Floats, weights: Floats, taus: Floats, steps: Floats) -> Floats:
    """The projection takes each θ / w through a staircase, which climbs from step to step on ramps of slope 1.

    A level's ramp starts where the right weight has climbed it. Ramps that would overlap are pooled.
    """
    filled, count = buckets.fill(ratio, weights), 0
    starts, feet, targets = np.empty(len(taus)), np.empty(len(taus) + 1), np.empty(len(taus))
    for k in range(len(taus)):
        feet[count], targets[count] = steps[k], (1 - taus[k]) * filled.below[-1] / len(taus)
        while True:
            starts[count] = buckets.ramp_start(filled, steps[k + 1] - feet[count], targets[count])
            if not count or starts[count - 1] - feet[count - 1] <= starts[count] - feet[count]:
                break
            targets[count - 1] += targets[count]
            count -= 1
        count += 1
    feet[count], out = steps[-1], np.full(len(ratio), steps[0])
    for first in range(0, len(ratio), _ROWS_AT_ONCE):
        own, theta = ratio[first:], out[first : first + _ROWS_AT_ONCE]
        for k in range(count):
            start, length = starts[k], feet[k + 1] - feet[k]
            for i in range(len(theta)):
                rise = own[i] - start
                rise = rise if rise > 0 else 0.0
                theta[i] += rise if rise < length else length
    for i in range(len(out)):
        out[i] *= weights[i]
    return out
