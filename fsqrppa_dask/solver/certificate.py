"""The duality gap, in float64.

The dual is: maximise yᵀθ − penalty*(Xᵀθ) over θ in its box with Qᵀθ = 0. For a lasso the conjugate
penalty* is the constraint |x_jᵀθ| ≤ l1_j. `project` meets the equalities and `certify` shrinks θ until the
inequalities hold; any such θ bounds the optimum from below.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..penalties import Penalty
from .problem import Point, Problem
from .rounds import Steps

_OUTLIER = 30.0
"""In typical deviations of y from its median."""


class Certificate(NamedTuple):
    objective: float
    gap: float
    """(primal − dual) / dual, which is at least the true relative excess. One huge loss could hide a poor fit, so
    this is the larger of that and the same with outliers pulled in."""
    factor: float
    """θ times this is feasible."""


def rounding(problem: Problem) -> float:
    """What float64 may leave of a product of θ with a standardized column that should be zero."""
    return 1e-10 * problem.noise


def certify(problem: Problem, point: Point, penalty: Penalty, gradient: Floats, penalty_value: float) -> Certificate:
    """The certificate of `point` over the columns that `penalty` and `gradient` = Xᵀθ cover."""
    ways = [*penalty.dual_costs(gradient, rounding(problem)), (0.0, 0.0)]
    pairing = float(point.beta @ point.gradient)

    def judge(residual: Floats) -> tuple[float, float, float]:
        primal, linear = problem.loss(residual) + penalty_value, float(point.theta @ residual) + pairing
        dual, factor = max((s * linear - conjugate, s) for s, conjugate in ways)
        return primal, max(primal - dual, 0.0) / max(dual, problem.negligible), factor

    primal, gap, factor = judge(point.residual)
    tamed = tame(point.residual)
    return Certificate(primal, gap if tamed is point.residual else max(gap, judge(tamed)[1]), factor)


def tame(residual: Floats) -> Floats:
    """Residuals with gross outliers pulled in. Their size does not affect the solution."""
    return residual if max(residual.max(), -residual.min()) <= _OUTLIER else np.clip(residual, -_OUTLIER, _OUTLIER)


def project(problem: Problem, theta: Floats, free: Indices) -> Steps[Floats]:
    """A point of the box near `theta` that is orthogonal to the covariates and to the features `free`.

    Rows inside the box move most: their residuals are zero, so moving them does not widen the gap.
    """
    lower, upper, weights = problem.lower, problem.upper, problem.sample.weights
    for floor in (0.0, 1e-4, 1e-2, 1.0) if len(free) < 50 else (1e-2, 1.0):
        theta = np.clip(theta, lower, upper)
        room = np.minimum(theta - lower, upper - theta) + floor * min(problem.tau, 1 - problem.tau) * weights
        moved, done = yield from _orthogonalise(problem, theta, room, free)
        if moved is theta and done:
            return theta
        if floor or done:
            over = np.flatnonzero((moved < lower) | (moved > upper))
            reach = np.max(moved[over] / np.where(moved[over] > 0, upper[over], lower[over]), initial=1.0)
            theta = moved if reach < 2 or floor == 1 else theta
            if reach < 1 + 1e-7:
                break
    return np.clip(theta / reach, lower, upper)


def _orthogonalise(problem: Problem, theta: Floats, room: Floats, free: Indices) -> Steps[tuple[Floats, bool]]:
    """θ − diag(room) A v with Aᵀ of it zero, for A = [Q, X[:, free]]; and whether that was reached.

    By conjugate gradients, reorthogonalised, so no column has to leave its worker.
    """
    basis, design = problem.sample.basis, problem.design

    def transposed(vector: Floats) -> Steps[Floats]:
        return np.concatenate([basis @ vector, (yield from design.products(free, None, vector))[1]])

    residual = yield from transposed(theta)
    if np.abs(residual).max(initial=0) <= rounding(problem) / 10:
        return theta, True
    direction, size, seen = residual, float(residual @ residual), np.empty((0, len(residual)))
    for _ in range(len(residual)):
        if np.abs(residual).max() <= rounding(problem) / 10:
            break
        fit = (yield from design.products(free, direction[len(basis) :], None))[0] + direction[: len(basis)] @ basis
        curvature = float(fit @ (room * fit))
        if curvature <= 1e-14 * size:
            break
        step = size / curvature
        theta = theta - step * room * fit
        seen = np.vstack([seen, residual / np.sqrt(size)])
        residual = residual - step * (yield from transposed(room * fit))
        residual -= (seen @ residual) @ seen
        previous, size = size, float(residual @ residual)
        direction = residual + size / previous * direction
    return theta, bool(np.abs((yield from transposed(theta))).max() <= rounding(problem))
