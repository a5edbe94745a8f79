"""The root of the sum of squares about the mean (as in the square-root lasso of Belloni, Chernozhukov and Wang).

It is for expected values of tied or censored rows. Many of those are equal, and a loss of ranks would stick at the fit
that keeps them so. Its dual set is a ball, whose size is that of the shared loss, so that an α means much the same.
"""

from typing import Self

import numpy as np

from .._types import Floats, Indices
from .base import Loss
from .shared import SharedLoss


class RootSquaresLoss(Loss):
    optimism = 1.0

    def __init__(self, taus: Floats, weights: Floats) -> None:
        self.taus, self.weights, self._total = taus, weights, float(weights.sum())
        self.deviation = self.radius = SharedLoss(taus, np.ones(1)).deviation
        self._inverse = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)

    def on(self, rows: Indices) -> Self:
        return type(self)(self.taus, self.weights[rows])

    def value(self, residual: Floats) -> float:
        return self.deviation * float(np.sqrt(self._total * (self.weights @ (residual - self._mean(residual)) ** 2)))

    def project(self, theta: Floats) -> Floats:
        theta = np.where(self.weights > 0, theta, 0)
        theta -= self.weights * (theta.sum() / self._total)
        return theta / self.gauge(theta)

    def gauge(self, theta: Floats) -> float:
        return max(float(np.sqrt(self._inverse @ theta**2 / self._total)) / self.deviation, 1.0)

    def room(self, theta: Floats) -> Floats:
        return self.radius * self.weights

    def degrees_of_freedom(self, residual: Floats, theta: Floats) -> int:
        return 0

    def offsets(self, residual: Floats) -> Floats:
        return np.full(len(self.taus), self._mean(residual))

    def tame(self, residual: Floats) -> Floats:
        return residual

    def held_out(self, residual: Floats, rows: Indices, shares: Floats) -> float:
        return self.deviation * float(np.sqrt(shares @ (residual[rows] - self._mean(residual)) ** 2))

    def _mean(self, residual: Floats) -> float:
        return float(self.weights @ residual) / self._total
