"""Fits without a penalty: the one that a path starts from, and the refit of a support."""

from dataclasses import replace

import numpy as np

from .._runtime import warn
from .._types import Indices
from ..penalties import Penalty
from .halpern import Habits
from .problem import Options, Point, Problem, Vertex
from .restricted import Restricted, move_to
from .rounds import Steps

_AMPLE = 100_000
_CROWDED = 0.7


def null_fit(problem: Problem, options: Options, free: Indices) -> Steps[Point]:
    """The fit on the intercept, the covariates and the features `free`."""
    budget, strict = max(options.max_iter, _AMPLE), replace(options, tol=options.tol / 10)
    point = _share_ties(problem, (yield from _solve(problem, strict, Point.origin(problem), budget))[0])
    if len(free):
        point, _ = yield from _solve(problem, strict, (yield from move_to(problem, point, free)), budget)
    return point


def refit(problem: Problem, options: Options, point: Point, budget: int) -> Steps[tuple[Point, int]]:
    """The fit on the support of `point`, which becomes its pool, and the iterations that it took."""
    if len(point.support) > max(_CROWDED * problem.sample.n, 50):
        warn(
            f"relax=True is about to refit a model with over {_CROWDED:.0%} as many features as rows. Such a refit "
            "nearly interpolates: it is slow, may not converge, and predicts poorly. Raise alpha, or drop relax."
        )
    start = point.on(point.support, point.gradient[point.beta != 0])
    if np.count_nonzero(point.in_use) > len(point.support):
        start = replace(start, vertex=Vertex.none())
    return (yield from _solve(problem, options, start, budget))


def _solve(problem: Problem, options: Options, start: Point, budget: int) -> Steps[tuple[Point, int]]:
    solver = Restricted(problem, options, Habits(motion=np.inf), Penalty.none(len(start.pool)), start)
    yield from solver.solve(options.tol, budget)
    return solver.point, solver.iterations


def _share_ties(problem: Problem, point: Point) -> Point:
    """Spread θ evenly over rows that tie at the fit. A vertex gives them random signs, which would inflate α_max."""
    weights, basis = problem.sample.weights, problem.sample.basis
    tied = np.flatnonzero((np.abs(point.residual) < 1e-12) & (weights > 0))
    if len(tied) <= len(basis):
        return point
    root, theta = np.sqrt(weights[tied]), point.theta.copy()
    theta[tied] = root * np.linalg.lstsq(basis[:, tied] * root, basis[:, tied] @ theta[tied])[0]
    return replace(point, theta=theta) if ((problem.lower <= theta) & (theta <= problem.upper)).all() else point
