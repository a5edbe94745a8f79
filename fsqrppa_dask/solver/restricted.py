"""Solve one convex problem over a pool of candidate columns.

Each round picks a working set of rows and columns, improves the point on it (by simplex while it is small,
else by the distributed iteration) and evaluates the result exactly on all rows and the whole pool.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._types import Array, Floats, Indices
from ..engine.calls import IterationLostError
from ..penalties import Penalty
from . import simplex
from .certificate import Certificate, certify, project, rounding, tame
from .halpern import Habits, Iteration
from .problem import Options, Point, Problem, Vertex
from .rounds import Steps
from .working_set import WorkingSet

_SIMPLEX_SUPPORT = 400
"""Up to here the simplex is at least as fast as the iteration."""
_SIMPLEX_SUPPORT_IF_SLOW, _SLOW = 1200, 4
"""On ill-conditioned data, where a solve takes this many iterations per coefficient, it is faster for longer."""
_SIMPLEX_BYTES = 2**28
_EXACT = 1e-9
_FIRST_GOAL = 2e-2
_NONE = np.empty(0, np.intp)


def evaluate(
    problem: Problem, pool: Indices, beta: Floats, gamma: Floats, theta: Floats, free: Indices
) -> Steps[Point]:
    """The exact residuals and products, with θ made orthogonal to the covariates and to the features `free`."""
    theta = yield from project(problem, theta, free)
    fit, gradient = yield from problem.design.products(pool, beta, theta)
    return Point(pool, beta, gamma, theta, problem.sample.y - gamma @ problem.sample.basis - fit, gradient)


def move_to(problem: Problem, point: Point, pool: Indices) -> Steps[Point]:
    """The same point over another pool."""
    if point.pool is pool:
        return point
    return point.on(pool, (yield from problem.design.products(pool, None, point.theta))[1])


def restore(problem: Problem, saved: list[list[Array]]) -> Steps[list[Point]]:
    """Points from their `essentials`."""
    points = []
    for pool, beta, gamma, theta, *vertex in saved:
        points.append(replace((yield from evaluate(problem, pool, beta, gamma, theta, _NONE)), vertex=Vertex(*vertex)))
    return points


def judge(problem: Problem, point: Point, penalty: Penalty) -> Certificate:
    """The certificate over the pool alone."""
    return certify(problem, point, penalty, point.gradient, penalty.value(point.beta))


class Restricted:
    """`point` moves towards the solution for `penalty`, which lines up with its pool."""

    def __init__(
        self, problem: Problem, options: Options, habits: Habits, penalty: Penalty, point: Point, resumed: bool = False
    ) -> None:
        """`resumed` says that `point` already solves this problem over a smaller pool."""
        self._problem, self._habits, self._penalty, self._resumed = problem, habits, penalty, resumed
        self._may_pivot = penalty.is_linear and (options.solver == "auto" or not len(point.pool))
        self._portable = options.solver == "auto"
        self._working = WorkingSet(problem)
        self._goal = self._target = 0.0
        self.iterations = self._pivots = 0
        self._patience = 300
        """Iterations between exact evaluations, at least. It grows after a stall: hard problems need long epochs."""
        self.history: list[tuple[int, float]] = []
        """The iterations so far and the gap over the pool, at each exact evaluation."""
        self._move(point)

    def solve(self, tol: float, budget: int) -> Steps[None]:
        """Go on until the gap over the pool is at most `tol`, or `budget` iterations and pivots are spent."""
        habits, working = self._habits, self._working
        first = before = self.point
        drift, motion = (0.3 * habits.drift, 0.3 * habits.motion) if self._resumed else (habits.drift, habits.motion)
        self._goal, self._target = max(_FIRST_GOAL, 0.9 * tol), 0.9 * tol
        while self.iterations < budget and self._gap > (min(tol, _EXACT) if self._wants_exact() else tol):
            if self.point is not before:
                (drift, motion), before = (0.4 * change for change in self._change_since(before)), self.point
            working.choose(before, self._penalty, drift, motion)
            gathered_bytes = 8 * len(working.columns) * max(len(working.rows), len(working.columns))
            if self._suits_simplex() and gathered_bytes <= _SIMPLEX_BYTES:
                yield from self._pivot(budget)
            elif self._gap <= tol:
                break
            else:
                yield from self._settle_other_rows()
                try:
                    yield from self._iterate(tol, budget)
                except IterationLostError:
                    continue
        if not self._resumed and self.point is not first:
            habits.drift, habits.motion = self._change_since(first)

    def _move(self, point: Point) -> None:
        self.point, self._gap = point, judge(self._problem, point, self._penalty).gap
        self.history.append((self.iterations, self._gap))

    def _accept(self, point: Point) -> bool:
        """Move to `point`, unless it shows that the working rows were far too few."""
        if self._working.was_too_narrow(point):
            self._working.widen()
            return False
        self._move(point)
        return True

    def _wants_exact(self) -> bool:
        """The simplex goes on to the optimum, unless a good enough point would first have to be made a vertex."""
        size = len(self.point.support)
        return self._suits_simplex() and (size <= _SIMPLEX_SUPPORT / 4 or len(self.point.vertex.rows) >= size)

    def _suits_simplex(self) -> bool:
        """Judged by the support to come: about a third of the violators will join it."""
        most, size = _SIMPLEX_SUPPORT_IF_SLOW if self._habits.slow else _SIMPLEX_SUPPORT, len(self.point.support)
        if self._penalty.free.all() and 2 * size > self._problem.sample.n:  # the iteration would hardly ever end
            most = max(most, int(np.sqrt(_SIMPLEX_BYTES / 16)))
        if not self._may_pivot or not most / 2 < size <= most:
            return self._may_pivot and size <= most
        violators = (self._penalty.slack(self.point.gradient) < 0) & ~self.point.in_use
        return size + int(np.count_nonzero(violators)) / 3 <= most

    def _change_since(self, earlier: Point) -> tuple[float, float]:
        moved, turned = self.point.residual - earlier.residual, self.point.theta - earlier.theta
        return float(np.sqrt(turned @ turned)), float(np.sqrt(moved @ moved / len(moved)))

    def _pivot(self, budget: int) -> Steps[None]:
        problem, point, rows, columns = self._problem, self.point, self._working.rows, self._working.columns
        basis, q, features = problem.sample.basis, len(point.gamma), point.pool[columns]
        names = np.concatenate([np.arange(-q, 0), features])
        matrix = np.concatenate([basis[:, rows], (yield from problem.design.values(features, rows))])
        outside = np.zeros(len(names))
        if len(rows) < problem.sample.n:
            outside = np.concatenate([basis @ point.theta, point.gradient[columns]]) - matrix @ point.theta[rows]
        l1, residual = np.concatenate([np.zeros(q), self._penalty.l1[columns]]), point.residual[rows]
        solution: simplex.Solution = yield partial(
            simplex.solve,
            simplex.Program(matrix, problem.lower[rows], problem.upper[rows], l1, outside),
            np.concatenate([point.gamma, point.beta[columns]]), residual,
            problem.jitter[rows] * (1e-8 * np.abs(tame(residual)).sum() / len(rows) + 1e-12),
            np.searchsorted(rows, point.vertex.rows), np.searchsorted(names, point.vertex.columns),
            min(budget - self.iterations, 5000 + 100 * len(names)),
        )  # fmt: skip
        self.iterations += max(solution.pivots, 1)
        self._pivots += max(solution.pivots, 1)
        if solution.status == simplex.UNBOUNDED:
            self._may_pivot = len(rows) < problem.sample.n
            self._working.widen()
            return
        beta, theta = point.beta.copy(), point.theta.copy()
        beta[columns], theta[rows] = solution.beta[q:], solution.theta
        new = yield from evaluate(problem, point.pool, beta, solution.beta[:q], theta, features[l1[q:] == 0])
        self._accept(replace(new, vertex=Vertex(rows[solution.rows], names[solution.columns])))
        stuck = solution.pivots == 0 and self._working.only_grows
        self._may_pivot = solution.status == simplex.OPTIMAL and not stuck

    def _settle_other_rows(self) -> Steps[None]:
        """A projection may have shrunk θ. The rows left out would keep that, so theirs goes back to its bounds."""
        problem, point, rows = self._problem, self.point, self._working.rows
        theta = np.where(point.residual > 0, problem.upper, problem.lower)
        theta[rows] = point.theta[rows]
        if (theta - point.theta) @ tame(point.residual) > 0.05 * self._target * self._objective():
            self._move((yield from evaluate(problem, point.pool, point.beta, point.gamma, theta, _NONE)))

    def _iterate(self, tol: float, budget: int) -> Steps[None]:
        """Iterate to ever smaller goals, for as long as neither the working set nor its rounding limits the gap."""
        problem, start, working = self._problem, self.point, self._working
        (objective, margin), band, first_goal = self._objective_and_margin(), working.band(start), self._goal
        penalty = self._penalty.take(working.columns)
        iterated = penalty.tightened(margin)
        iteration = Iteration(problem, start, working.rows, working.columns, self._habits)
        yield from iteration.start(penalty, iterated, self._portable)
        gaps: list[float] = []
        while self.iterations < budget:
            done, goal = iteration.count, self._goal
            limit = min(max(self._patience, min(done, 2000)), budget - self.iterations)
            try:
                yield from iteration.advance(goal, limit, band)
            finally:
                self.iterations += iteration.count - done
            final = iteration.gap <= tol or self.iterations >= budget
            free = start.pool[working.columns[iterated.free]] if final else _NONE
            if not self._accept((yield from evaluate(problem, start.pool, *(yield from iteration.read()), free))):
                return
            self._habits.slow |= self.iterations - self._pivots > _SLOW * max(len(self.point.support), _SIMPLEX_SUPPORT)
            if self._gap <= tol or iteration.fit_change > band or (self._habits.slow and self._suits_simplex()):
                return
            outside = self._gap_outside()
            if iteration.gap <= self._target:  # the estimate was too hopeful, or the working set incomplete
                too_hopeful = outside < (self._gap - iteration.gap) / 2
                self._goal = self._target = self._target * (0.7 if too_hopeful else 1)
                return
            if iteration.gap <= goal:
                self._goal = max(min(goal, max(outside, goal / 30)) / 4, self._target)
            new_objective, new_margin = self._objective_and_margin()
            stale = new_margin < 0.7 * margin or new_objective < objective / 30 or goal < 1e-3 * first_goal
            gaps.append(iteration.gap)
            stalled = len(gaps) > 2 and gaps[-1] > 0.9 * gaps[-3]
            self._patience *= 4 if stalled else 1
            if stale or stalled or outside > 0.3 * max(min(goal, iteration.gap), tol):
                return

    def _objective(self) -> float:
        value = self._problem.loss(tame(self.point.residual)) + self._penalty.value(self.point.beta)
        return max(value, self._problem.negligible)

    def _objective_and_margin(self) -> tuple[float, float]:
        """Aiming at tighter bounds widens the gap; spend half of the target on that, and keep the bias small."""
        objective, exposure = self._objective(), max(self._penalty.exposure(self.point.beta), 1e-300)
        affordable = 0.5 * self._target * objective / exposure
        return objective, min(affordable, min(30 * self._target, 0.03) * self._problem.noise)

    def _gap_outside(self) -> float:
        """Roughly the part of the relative gap that is due to rows and columns outside the working set."""
        point, problem, objective = self.point, self._problem, self._objective()
        residual, gradient = tame(point.residual).copy(), point.gradient.copy()
        residual[self._working.rows] = gradient[self._working.columns] = 0
        by_columns = min(1 - s + cost / objective for s, cost in self._penalty.dual_costs(gradient, rounding(problem)))
        return by_columns + (problem.loss(residual) - float(point.theta @ residual)) / objective
