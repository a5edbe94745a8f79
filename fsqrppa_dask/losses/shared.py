"""The loss of several levels that share their slopes: the mean of their check losses, each at its best intercept.

With the intercepts minimised out it is Σ_i a_i r_(i), the sorted residuals times ascending scores (Jaeckel's rank
dispersion). The score of a row is the rise of a convex function G over its share of the cumulated weight. The dual
set holds the θ that sum to zero and whose sum over any rows of weight t is at least G(t); without weights that is the
permutahedron of the scores. So θ is one n-vector, whatever the number of levels.
"""

from typing import Self

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Indices
from ..blocks.jit import kernel
from .base import Loss


class SharedLoss(Loss):
    def __init__(self, taus: Floats, weights: Floats) -> None:
        self.taus, self.weights = taus, weights
        self._rows: Indices | slice = slice(None) if weights.all() else np.flatnonzero(weights)
        self._own = weights[self._rows]
        self._total, self._edges = float(self._own.sum()), np.concatenate([[0], np.sort(taus), [1]])
        self._steps = taus.mean() - 1 + np.arange(len(taus) + 1) / len(taus)
        """θ_i / w_i between neighbouring levels."""
        self._integral = np.concatenate([[0], np.cumsum(self._steps * np.diff(self._edges))]) * self._total
        self._fixed = self._scores(self._own) if (self._own == self._own[0]).all() else None
        variance, density = np.diff(self._edges) @ self._steps**2, np.exp(-(ndtri(taus) ** 2) / 2).mean()
        self.deviation, self.optimism = float(np.sqrt(variance)), float(variance * 2 * np.pi / density**2)
        self.radius = float(min(taus.mean(), 1 - taus.mean()))

    def on(self, rows: Indices) -> Self:
        return type(self)(self.taus, self.weights[rows])

    def value(self, residual: Floats) -> float:
        own = residual[self._rows]
        if self._fixed is not None:
            return float(self._fixed @ np.sort(own))
        order = np.argsort(own)
        return float(self._scores(self._own[order]) @ own[order])

    def project(self, theta: Floats) -> Floats:
        """Sort θ / w, and subtract from it the isotonic regression of what it has beyond the scores."""
        ratio, out = theta[self._rows] / self._own, np.zeros(len(theta))
        order = np.argsort(ratio)
        scores = self._scores(self._own[order]) if self._fixed is None else self._fixed
        out[self._rows] = _pool(ratio, self._own, order, scores)
        return out

    def gauge(self, theta: Floats) -> float:
        """For a θ that sums to zero. Each sum is taken from the nearer end, where rounding is small beside it."""
        own = theta[self._rows]
        order = np.argsort(own / self._own)
        scores, largest = self._scores(self._own[order]), 1.0
        turn = int(np.searchsorted(scores > 0, True))
        for part in slice(turn), slice(None, turn - 1 if turn else None, -1):
            sums, bounds = np.cumsum(own[order][part]), np.cumsum(scores[part])
            largest = max(largest, np.max(sums[bounds != 0] / bounds[bounds != 0], initial=1.0))
        return float(largest)

    def room(self, theta: Floats) -> Floats:
        return self.radius * self.weights

    def degrees_of_freedom(self, residual: Floats, theta: Floats) -> int:
        """Rows whose score lies between two steps are fitted exactly. Each further intercept accounts for one."""
        places = (theta[self._rows] / self._own - self._steps[0]) * len(self.taus)
        return int(np.count_nonzero(np.abs(places - np.round(places)) > 1e-2)) - len(self.taus) + 1

    def offsets(self, residual: Floats) -> Floats:
        own = residual[self._rows]
        order = np.argsort(own)
        cumulated = np.cumsum(self._own[order])
        return own[order[np.searchsorted(cumulated, self.taus * cumulated[-1])]]

    def _scores(self, weights: Floats) -> Floats:
        """θ of rows with these weights, in ascending order of their residuals."""
        edges, cumulated = self._edges * self._total, np.cumsum(weights)
        scores: Floats = np.diff(np.interp(cumulated, edges, self._integral), prepend=0)
        step = np.minimum(np.searchsorted(edges, cumulated), len(self._steps)) - 1
        within = cumulated - weights >= edges[step]  # exact for these, which a difference of large sums is not
        return np.where(within, self._steps[step] * weights, scores)


@kernel
def _pool(ratio: Floats, weights: Floats, order: Indices, scores: Floats) -> Floats:
    """Pool adjacent violators. A pool shares its scores, so a row on its own gets its score without rounding."""
    n, top = len(order), 0
    ends, weight, value, score = np.empty(n + 1, np.intp), np.empty(n + 1), np.empty(n + 1), np.empty(n + 1)
    ends[0] = 0
    for k in range(n):
        w, a = weights[order[k]], scores[k]
        v = w * ratio[order[k]]
        while top > 0 and (value[top] - score[top]) * w > (v - a) * weight[top]:
            w, v, a, top = w + weight[top], v + value[top], a + score[top], top - 1
        top += 1
        ends[top], weight[top], value[top], score[top] = k + 1, w, v, a
    out = np.empty(n)
    for pool in range(1, top + 1):
        first, last = ends[pool - 1], ends[pool]
        if last == first + 1:
            out[order[first]] = scores[first]
            continue
        origin, above = ratio[order[first]], 0.0
        for k in range(first, last):
            out[order[k]] = weights[order[k]] * (ratio[order[k]] - origin)
            above += out[order[k]]
        for k in range(first, last):
            out[order[k]] += weights[order[k]] * (score[pool] - above) / weight[pool]
    return out
