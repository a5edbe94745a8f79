"""The check loss of one level, Σ_i w_i ρ_τ(r_i). Its dual set is the box w [τ − 1, τ]."""

from typing import Self

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Indices, Mask
from ..blocks.jit import kernel
from .base import Box, Loss


class CheckLoss(Loss):
    box: Box

    def __init__(self, tau: float, weights: Floats) -> None:
        self.tau, self.taus, self.weights = tau, np.array([tau]), weights
        self.box = Box((tau - 1) * weights, tau * weights)
        self.deviation, self.radius = float(np.sqrt(tau * (1 - tau))), min(tau, 1 - tau)
        self.optimism = float(tau * (1 - tau) * 2 * np.pi * np.exp(ndtri(tau) ** 2))

    def on(self, rows: Indices) -> Self:
        return type(self)(self.tau, self.weights[rows])

    def value(self, residual: Floats) -> float:
        return _value(self.box.lower, self.box.upper, residual)

    def project(self, theta: Floats) -> Floats:
        return _clip(self.box.lower, self.box.upper, theta)

    def gauge(self, theta: Floats) -> float:
        lower, upper = self.box
        over = np.flatnonzero((theta < lower) | (theta > upper))
        return float(np.max(theta[over] / np.where(theta[over] > 0, upper[over], lower[over]), initial=1.0))

    def room(self, theta: Floats) -> Floats:
        """Rows inside the box have zero residuals, so moving them costs nothing."""
        return np.minimum(theta - self.box.lower, self.box.upper - theta)

    def degrees_of_freedom(self, residual: Floats, theta: Floats) -> int:
        return int(np.count_nonzero(unsettled(self.box, self.radius, residual, theta)))

    def offsets(self, residual: Floats) -> Floats:
        return np.zeros(1)


def unsettled(box: Box, radius: float, residual: Floats, theta: Floats) -> Mask:
    """Rows whose θ is not at the end of the box that the sign of their residual calls for."""
    return _unsettled(box.lower, box.upper, 1e-3 * radius, residual, theta)


@kernel
def _unsettled(lower: Floats, upper: Floats, share: float, residual: Floats, theta: Floats) -> Mask:
    out = np.empty(len(theta), np.bool_)
    for i in range(len(theta)):
        out[i] = abs(theta[i] - (upper[i] if residual[i] > 0 else lower[i])) > share * (upper[i] - lower[i])
    return out


@kernel
def _value(lower: Floats, upper: Floats, residual: Floats) -> float:
    total = 0.0
    for i in range(len(residual)):
        total += max(lower[i] * residual[i], upper[i] * residual[i])
    return total


@kernel
def _clip(lower: Floats, upper: Floats, theta: Floats) -> Floats:
    out = np.empty(len(theta))
    for i in range(len(theta)):
        out[i] = min(max(theta[i], lower[i]), upper[i])
    return out
