"""Exact evaluation of a point, and its duality gap, in float64.

The dual is: maximise yᵀθ − penalty*(Xᵀθ) over θ in the loss's dual set with Qᵀθ = 0. For a lasso the conjugate
penalty* is the constraint |x_jᵀθ| ≤ l1_j. `evaluate` meets the equalities and `certify` shrinks θ until the
inequalities hold; any such θ bounds the optimum from below.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..penalties import Excess, Penalty
from .problem import Point, Problem
from .scheduling import Steps
from .standardizing import NONE


class Certificate(NamedTuple):
    objective: float
    gap: float
    """(primal − dual) / dual, which is at least the true relative excess. One huge loss could hide a poor fit, so
    this is the larger of that and the same with outliers pulled in."""
    factor: float
    """θ times this is feasible."""


def certify(problem: Problem, point: Point, excess: Excess, penalty_value: float) -> Certificate:
    """The certificate of `point` over the columns that `excess` covers."""
    pairing = float(point.beta @ point.gradient)

    def with_residuals(residual: Floats) -> Certificate:
        primal, linear = problem.loss.value(residual) + penalty_value, float(point.theta @ residual) + pairing
        dual, factor = max((s * linear - conjugate, s) for s, conjugate in excess.bounds)
        return Certificate(primal, max(primal - dual, 0.0) / max(dual, problem.negligible), factor)

    plain, tamed = with_residuals(point.residual), problem.loss.tame(point.residual)
    return plain if tamed is point.residual else plain._replace(gap=max(plain.gap, with_residuals(tamed).gap))


def excess_of(problem: Problem, penalty: Penalty, gradient: Floats) -> Excess:
    return penalty.excess(gradient, np.flatnonzero(penalty.slack(gradient) < -problem.rounding))


def judge(problem: Problem, point: Point, penalty: Penalty) -> Certificate:
    """The certificate over the candidates alone."""
    return certify(problem, point, excess_of(problem, penalty, point.gradient), penalty.value(point.beta))


def evaluate(
    problem: Problem, candidates: Indices, beta: Floats, gamma: Floats, theta: Floats, free: Indices = NONE,
    hasty: bool = False,
) -> Steps[Point]:  # fmt: skip
    """The exact residuals and products, with θ made orthogonal to the covariates and to the features `free`.

    If `hasty`, θ is in the dual set already, and a gap that is a little wider does no harm.
    """
    theta = yield from _make_feasible(problem, theta, free, hasty)
    fit, gradient = yield from problem.design.products(candidates, beta, theta)
    return Point(candidates, beta, gamma, theta, problem.sample.y - gamma @ problem.sample.basis - fit, gradient)


def move_to(problem: Problem, point: Point, candidates: Indices) -> Steps[Point]:
    """The same point over other candidates."""
    if point.candidates is candidates:
        return point
    return point.on(candidates, (yield from problem.design.products(candidates, None, point.theta)).gradient)


def _make_feasible(problem: Problem, theta: Floats, free: Indices, hasty: bool) -> Steps[Floats]:
    """A point of the dual set near `theta` that is orthogonal to the covariates and to the features `free`.

    The rows with most room move first. If that is not enough, all rows move a little.
    """
    loss = problem.loss
    for floor in (0.0, 1e-4, 1e-2, 1.0) if len(free) < 50 else (1e-2, 1.0):
        theta = theta if hasty and not floor else loss.project(theta)
        products = yield from _unpenalized_products(problem, theta, free)
        if np.abs(products).max(initial=0) <= problem.rounding / 10:
            return theta
        room = loss.room(theta) + floor * loss.radius * loss.weights
        moved, done = yield from _orthogonalise(problem, theta, products, room, free)
        if floor or done:
            gauge = loss.gauge(moved)
            theta = moved if gauge < 2 or floor == 1 else theta
            if gauge < 1 + (1e-3 if hasty else 1e-7):
                break
    return loss.project(theta / gauge) if loss.box else theta / gauge


def _unpenalized_products(problem: Problem, vector: Floats, free: Indices) -> Steps[Floats]:
    """Aᵀ vector, for A = [Q, X[:, free]]."""
    products = problem.sample.basis @ vector
    if not len(free):
        return products
    return np.concatenate([products, (yield from problem.design.products(free, None, vector)).gradient])


def _orthogonalise(
    problem: Problem, theta: Floats, residual: Floats, room: Floats, free: Indices
) -> Steps[tuple[Floats, bool]]:
    """θ − diag(room) A v with Aᵀ of it zero, given the `residual` Aᵀθ; and whether that was reached.

    By conjugate gradients, reorthogonalised, so no column has to leave its worker.
    """
    basis, design = problem.sample.basis, problem.design
    direction, size, seen = residual, float(residual @ residual), np.empty((0, len(residual)))
    for _ in range(len(residual)):
        if np.abs(residual).max() <= problem.rounding / 10:
            break
        fit = (yield from design.products(free, direction[len(basis) :], None)).fit + direction[: len(basis)] @ basis
        curvature = float(fit @ (room * fit))
        if curvature <= 1e-14 * size:
            break
        step = size / curvature
        theta = theta - step * room * fit
        seen = np.vstack([seen, residual / np.sqrt(size)])
        residual = residual - step * (yield from _unpenalized_products(problem, room * fit, free))
        residual -= (seen @ residual) @ seen
        previous, size = size, float(residual @ residual)
        direction = residual + size / previous * direction
    return theta, bool(np.abs((yield from _unpenalized_products(problem, theta, free))).max() <= problem.rounding)
