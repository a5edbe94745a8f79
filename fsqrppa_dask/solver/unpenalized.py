"""Fits without a penalty: the one that a path starts from, and the refit of a support."""

from dataclasses import replace

import numpy as np

from .._runtime import warn
from .._types import Indices
from ..penalties import Penalty
from .certificate import evaluate, move_to
from .convex import Solver, solve_convex
from .problem import Attempt, Learnt, Options, Point, Problem, Vertex, Work
from .scheduling import Steps
from .termination import Goal
from .tuning import TUNING

_CROWDED = 0.7


def null_fits(problem: Problem, options: Options, free: Indices) -> Steps[tuple[Point, Point]]:
    """The fit on the intercept and the covariates, and the fit on the features `free` too."""
    goal = Goal(options.goal.tol / 10, max(options.goal.max_iter, TUNING.null_iterations))
    point = Point.origin(problem)
    if problem.loss.box is None:  # a θ that shares the scores of tied rows is already optimal without covariates
        point = replace(point, theta=problem.loss.project(1e9 * problem.sample.weights * point.residual))
        point = yield from evaluate(problem, point.candidates, point.beta, point.gamma, point.theta)
    bare = point = _share_ties(problem, (yield from _solve(problem, options, point, Work(), goal)))
    if len(free):
        point = yield from _solve(problem, options, (yield from move_to(problem, point, free)), Work(), goal)
    return bare, point


def refit(problem: Problem, options: Options, point: Point, work: Work, solve: Solver) -> Steps[Point]:
    """The fit on the support of `point`, which becomes its candidates."""
    if len(point.support) > max(_CROWDED * problem.sample.n, 50):
        warn(
            f"relax=True is about to refit a model with over {_CROWDED:.0%} as many features as rows. Such a refit "
            "nearly interpolates: it is slow, may not converge, and predicts poorly. Raise alpha, or drop relax."
        )
    start = point.on(point.support, point.gradient[point.beta != 0])
    if np.count_nonzero(point.in_use) > len(point.support):
        start = replace(start, vertex=Vertex.none())
    return (yield from _solve(problem, options, start, work, options.goal, solve))


def _solve(
    problem: Problem, options: Options, start: Point, work: Work, goal: Goal, solve: Solver = solve_convex
) -> Steps[Point]:
    attempt = Attempt(start, work)
    options = replace(options, solver="ppa" if options.solver == "ppa-plain" else options.solver)
    yield from solve(problem, options, Learnt(motion=np.inf), Penalty.none(len(start.candidates)), attempt, goal, False)
    return attempt.point


def _share_ties(problem: Problem, point: Point) -> Point:
    """Spread θ evenly over rows that tie at the fit. A vertex gives them random signs, which would inflate α_max."""
    weights, basis = problem.sample.weights, problem.sample.basis
    tied = np.flatnonzero((np.abs(point.residual) < 1e-12) & (weights > 0))
    if len(tied) <= len(basis) or problem.loss.box is None:
        return point
    root, theta = np.sqrt(weights[tied]), point.theta.copy()
    theta[tied] = root * np.linalg.lstsq(basis[:, tied] * root, basis[:, tied] @ theta[tied])[0]
    return replace(point, theta=theta) if problem.loss.gauge(theta) == 1 else point
