"""Solve one convex problem over a pool of candidate columns.

Each round picks a working set of rows and columns, improves the point on it (by simplex while it is small,
else by the distributed iteration) and evaluates the result exactly on all rows and the whole pool.
"""

import os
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
from .working_set import choose_columns, choose_rows, unsettled

K = lambda name, default: float(os.environ.get(name, default))
DEBUG = K("DEBUG", 0)
_SIMPLEX_SUPPORT = K("SS", 200)
_SIMPLEX_BYTES = 2**28
_EXACT = 1e-9
_NONE = np.empty(0, np.intp)


def evaluate(problem: Problem, pool: Indices, beta: Floats, gamma: Floats, theta: Floats, free: Indices) -> Steps[Point]:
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

    def __init__(self, problem: Problem, options: Options, habits: Habits, penalty: Penalty, point: Point, resumed: bool = False) -> None:
        """`resumed` says that `point` already solves this problem over a smaller pool."""
        self._problem, self._habits, self._penalty, self._resumed = problem, habits, penalty, resumed
        self.point = point
        self.iterations = 0
        self._pivoting = penalty.is_linear and (options.solver == "auto" or not len(point.pool))
        self._rows = self._columns = _NONE
        self._least_rows = 0
        self._rounds = 0
        self._goal = self._target = 0.0

    def solve(self, tol: float, budget: int) -> Steps[None]:
        """Go on until the gap over the pool is at most `tol`, or `budget` iterations and pivots are spent."""
        habits, first, resumed = self._habits, self.point, self._resumed
        drift, motion = (0.3 * habits.drift, 0.3 * habits.motion) if resumed else (habits.drift, habits.motion)
        self._goal, self._target = max(K("G0", 3e-2), 0.9 * tol), 0.9 * tol
        while self.iterations < budget:
            before, gap = self.point, judge(self._problem, self.point, self._penalty).strict_gap
            small = self._pivoting and (not len(before.pool) or np.count_nonzero(before.beta) <= _SIMPLEX_SUPPORT)
            if gap <= (min(tol, _EXACT) if small else tol) and (self._rounds or len(before.pool) or first.vertex.rows.size):
                break
            band = self._choose(drift, motion)
            if small and 8 * len(self._columns) * max(len(self._rows), len(self._columns)) <= _SIMPLEX_BYTES:
                yield from self._pivot(budget)
            elif gap <= tol:
                break
            else:
                try:
                    yield from self._iterate(tol, budget, band)
                except IterationLostError:
                    continue
            self._rounds += 1
            if self.point is not before:
                drift, motion = (0.4 * change for change in self._change_since(before))
        if not resumed and self.point is not first:
            habits.drift, habits.motion = self._change_since(first)

    def _change_since(self, earlier: Point) -> tuple[float, float]:
        moved = (self.point.residual - earlier.residual)[self._problem.sample.train]
        return float(np.linalg.norm(self.point.theta - earlier.theta)), float(np.sqrt(np.mean(moved**2)))

    def _choose(self, drift: float, motion: float) -> float:
        """Pick the working set, and return how far the fit may move before it says little. Late rounds only add."""
        point, late = self.point, self._rounds >= 5
        support = np.count_nonzero(point.beta)
        margin = K("CM", 1.0) * drift - rounding(self._problem)
        self._columns = choose_columns(point, self._penalty, margin, int(K('CL', 0.2) * support), int(max(32, K("CN", 1.5) * support)), self._columns if late else _NONE)
        size = len(self._columns) + len(point.gamma)
        least = max(self._least_rows, int(K("RL", 2) * (support + len(point.gamma))) + 50)
        self._rows = choose_rows(self._problem, point, size, K("RB", 2.5) * motion, least, self._rows if late else _NONE)
        if len(self._rows) == self._problem.sample.n:
            return np.inf
        return float(np.quantile(np.abs(point.residual[self._rows]), 0.9))

    def _pivot(self, budget: int) -> Steps[None]:
        problem, point, rows, columns = self._problem, self.point, self._rows, self._columns
        basis, q, features = problem.sample.basis, len(point.gamma), point.pool[columns]
        names = np.concatenate([np.arange(-q, 0), features])
        matrix = np.concatenate([basis[:, rows], (yield from problem.design.values(features, rows))])
        outside = np.zeros(len(names))
        if len(rows) < problem.sample.n:
            outside = np.concatenate([basis @ point.theta, point.gradient[columns]]) - matrix @ point.theta[rows]
        l1 = np.concatenate([np.zeros(q), self._penalty.l1[columns]])
        residual = point.residual[rows]
        jitter = problem.jitter[rows] * (1e-8 * np.abs(tame(residual)).mean() + 1e-12)
        limit = min(budget - self.iterations, 5000 + 100 * len(names))
        solution: simplex.Solution = yield partial(
            simplex.solve,
            simplex.Program(matrix, problem.lower[rows], problem.upper[rows], l1, outside),
            np.concatenate([point.gamma, point.beta[columns]]), residual, jitter,
            np.searchsorted(rows, point.vertex.rows), np.searchsorted(names, point.vertex.columns), limit,
        )  # fmt: skip
        self.iterations += max(solution.pivots, 1)
        if DEBUG: print("   simplex", len(rows), len(columns), len(point.pool), "pivots", solution.pivots, solution.status)
        if solution.status == simplex.UNBOUNDED:
            self._pivoting = len(rows) < problem.sample.n
            self._least_rows = 3 * len(rows)
            return
        beta, theta = point.beta.copy(), point.theta.copy()
        beta[columns], theta[rows] = solution.beta[q:], solution.theta
        new = yield from evaluate(problem, point.pool, beta, solution.beta[:q], theta, features[self._penalty.free[columns]])
        self._accept(replace(new, vertex=Vertex(rows[solution.rows], names[solution.columns])))
        stuck = solution.pivots == 0 and self._rounds > 5
        self._pivoting = solution.status == simplex.OPTIMAL and not stuck

    def _accept(self, new: Point) -> bool:
        """Move to `new`, unless it shows that the working rows were far too few."""
        strays = unsettled(self._problem, new)
        strays[self._rows] = False
        if np.count_nonzero(strays) > 0.3 * len(self._rows):
            self._least_rows = 3 * len(self._rows)
            return False
        self.point = new
        return True

    def _iterate(self, tol: float, budget: int, band: float) -> Steps[None]:
        """Iterate to ever smaller goals, for as long as the working set and its rounding are not what limits the gap."""
        problem, start, columns = self._problem, self.point, self._columns
        objective, margin = self._objective_and_margin()
        penalty = self._penalty.take(columns)
        iterated = penalty.tightened(margin)
        iteration = Iteration(problem, start, self._rows, columns, self._habits)
        yield from iteration.start(penalty, iterated)
        first_goal = self._goal
        while self.iterations < budget:
            done, goal = iteration.count, self._goal
            try:
                yield from iteration.advance(goal, min(max(300, min(done, 2000)), budget - self.iterations), band)
            finally:
                self.iterations += iteration.count - done
            final = iteration.gap <= tol or self.iterations >= budget
            free = start.pool[columns[iterated.free]] if final else _NONE
            if not self._accept((yield from evaluate(problem, start.pool, *(yield from iteration.read()), free))):
                return
            gap, outside = judge(problem, self.point, self._penalty).strict_gap, self._gap_outside()
            if DEBUG: print(f"   ppa rows {len(self._rows)} cols {len(columns)} pool {len(start.pool)} its {iteration.count} goal {goal:.1e} est {iteration.gap:.1e} gap {gap:.1e} out {outside:.1e} nnz {np.count_nonzero(self.point.beta)} w {self._habits.weight:.2g} L {self._habits.coupling:.2f}")
            if gap <= tol or iteration.fit_change > band:
                return
            if iteration.gap <= self._target:
                self._goal = self._target = self._target * (0.7 if outside < (gap - iteration.gap) / 2 else 1)
                return
            if iteration.gap <= goal:
                self._goal = max(min(goal, max(outside, goal / K("GD", 30))) / K("GE", 3), self._target)
            new_objective, new_margin = self._objective_and_margin()
            stale = new_margin < 0.7 * margin or new_objective < objective / 30 or goal < 1e-3 * first_goal
            if outside > max(K("GO", 0.3) * min(goal, iteration.gap), 0.3 * tol) or stale:
                return

    def _objective_and_margin(self) -> tuple[float, float]:
        """Aiming at bounds tighter by the margin widens the gap by margin × ‖β‖₁; spend under half of `tol` on it."""
        point, problem = self.point, self._problem
        objective = problem.loss(tame(point.residual)) + self._penalty.value(point.beta)
        return objective, min(K("MG", 0.5) * self._target * objective / max(self._penalty.exposure(point.beta), 1e-300), min(K("MC", 30) * self._target, 0.03) * problem.noise)

    def _gap_outside(self) -> float:
        """Roughly the part of the relative gap that is due to rows and columns outside the working set."""
        point, problem = self.point, self._problem
        residual, gradient = tame(point.residual).copy(), point.gradient.copy()
        objective = max(problem.loss(residual) + self._penalty.value(point.beta), problem.negligible)
        residual[self._rows] = gradient[self._columns] = 0
        by_columns = min(1 - s + cost / objective for s, cost in self._penalty.dual_costs(gradient, rounding(problem)))
        return by_columns + (problem.loss(residual) - float(point.theta @ residual)) / objective
