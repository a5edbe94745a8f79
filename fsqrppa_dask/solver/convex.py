"""Solve one convex problem over the candidates.

Each *round* picks a working set of rows and columns, improves the point on it (by simplex while it is small, else by
the distributed iteration) and evaluates the result exactly on all rows and all candidates.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.requests import IterationLostError
from ..losses import Box
from ..penalties import Penalty
from . import simplex
from .certificate import evaluate, excess_of, judge
from .iteration.halpern import Halpern
from .iteration.plain import solve_plain
from .problem import Attempt, Learnt, Options, Point, Problem, Vertex
from .scheduling import Steps, burst, compute
from .standardizing import NONE
from .termination import Goal, has_outlived, has_stalled
from .tuning import TUNING
from .working_set import WorkingSet

Solver = Callable[[Problem, Options, Learnt, Penalty, Attempt, Goal, bool], Steps[None]]


def solve_convex(
    problem: Problem, options: Options, learnt: Learnt, penalty: Penalty, attempt: Attempt, goal: Goal,
    resumed: bool = False,
) -> Steps[None]:  # fmt: skip
    """Move `attempt` to the `goal` for `penalty`, which lines up with its candidates.

    `resumed` says that it already solves this problem over fewer candidates.
    """
    if options.solver == "ppa-plain":
        return solve_plain(problem, options, penalty, attempt, goal)
    return _Rounds(problem, options, learnt, penalty, attempt, goal).solve(resumed)


class _Rounds:
    def __init__(
        self, problem: Problem, options: Options, learnt: Learnt, penalty: Penalty, attempt: Attempt, goal: Goal
    ) -> None:
        self._problem, self._learnt, self._penalty, self._attempt, self._goal = problem, learnt, penalty, attempt, goal
        self._work, self._portable = attempt.work, options.solver == "auto"
        linear = penalty.is_linear and problem.loss.box is not None
        self._may_pivot = linear and (options.solver == "auto" or not len(attempt.point.candidates))
        self._working, self._simplex_support = WorkingSet(problem), options.simplex_support
        self._target = 0.9 * goal.tol
        """The gap that the iteration's own estimate must reach in the end."""
        self._milestone = max(TUNING.first_goal, self._target)
        """And the one at which it is evaluated next."""
        self._steps, self._patience = 0, TUNING.patience
        self._move(attempt.point)

    @property
    def point(self) -> Point:
        return self._attempt.point

    def solve(self, resumed: bool) -> Steps[None]:
        learnt, working, goal = self._learnt, self._working, self._goal
        exact = goal._replace(tol=min(goal.tol, TUNING.exact))
        first = before = self.point
        drift, motion = (TUNING.resumed_change * x if resumed else x for x in (learnt.drift, learnt.motion))
        while (exact if self._wants_exact() else goal).goes_on(self._gap, self._work.iterations):
            if self.point is not before:
                drift, motion = (TUNING.next_change * change for change in self.point.change_since(before))
                before = self.point
            working.choose(before, self._penalty, drift, motion)
            gathered_bytes = 8 * len(working.columns) * max(len(working.rows), len(working.columns))
            if (box := self._problem.loss.box) and self._suits_simplex() and gathered_bytes <= TUNING.simplex_bytes:
                yield from self._pivot(box)
            elif goal.is_met(self._gap):
                break
            else:
                yield from self._settle_other_rows()
                with suppress(IterationLostError):
                    yield from self._iterate()
        if not resumed and self.point is not first:
            learnt.drift, learnt.motion = self.point.change_since(first)

    def _move(self, point: Point) -> None:
        self._gap = judge(self._problem, point, self._penalty).gap
        self._attempt.move(point, self._gap)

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
        return self._suits_simplex() and (size <= TUNING.simplex_support / 4 or len(self.point.vertex.rows) >= size)

    def _suits_simplex(self) -> bool:
        """Judged by the support to come: about a third of the violators will join it."""
        most = TUNING.simplex_support_if_slow if self._learnt.slow else self._simplex_support
        size = len(self.point.support)
        if 2 * size > self._problem.sample.n and self._penalty.free.all():  # the iteration would hardly ever end
            most = max(most, int(np.sqrt(TUNING.simplex_bytes / 16)))
        if not self._may_pivot or not most / 2 < size <= most:
            return self._may_pivot and size <= most
        violators = (self._penalty.slack(self.point.gradient) < 0) & ~self.point.in_use
        return size + int(np.count_nonzero(violators)) / 3 <= most

    def _pivot(self, box: Box) -> Steps[None]:
        problem, point, rows, columns = self._problem, self.point, self._working.rows, self._working.columns
        basis, q, features = problem.sample.basis, len(point.gamma), point.candidates[columns]
        names = np.concatenate([np.arange(-q, 0), features])
        matrix = np.concatenate([basis[:, rows], (yield from problem.design.values(features, rows))])
        outside = np.zeros(len(names))
        if len(rows) < problem.sample.n:
            outside = np.concatenate([basis @ point.theta, point.gradient[columns]]) - matrix @ point.theta[rows]
        l1, residual = np.concatenate([np.zeros(q), self._penalty.l1[columns]]), point.residual[rows]
        job = partial(
            simplex.solve,
            simplex.Program(matrix, box.lower[rows], box.upper[rows], l1, outside),
            np.concatenate([point.gamma, point.beta[columns]]), residual,
            problem.jitter[rows] * (1e-8 * np.abs(problem.loss.tame(residual)).sum() / len(rows) + 1e-12),
            np.searchsorted(rows, point.vertex.rows), np.searchsorted(names, point.vertex.columns),
            min(self._goal.max_iter - self._work.iterations, 5000 + 100 * len(names)),
        )  # fmt: skip
        solution = yield from compute(job)
        self._work.iterations += max(solution.pivots, 1)
        if solution.status == simplex.UNBOUNDED:
            self._may_pivot = len(rows) < problem.sample.n
            self._working.widen()
            return
        beta, theta = point.beta.copy(), point.theta.copy()
        beta[columns], theta[rows] = solution.beta[q:], solution.theta
        new = yield from evaluate(problem, point.candidates, beta, solution.beta[:q], theta, features[l1[q:] == 0])
        self._accept(replace(new, vertex=Vertex(rows[solution.rows], names[solution.columns])))
        stuck = solution.pivots == 0 and self._working.only_grows
        self._may_pivot = solution.status == simplex.OPTIMAL and not stuck

    def _settle_other_rows(self) -> Steps[None]:
        """A projection may have shrunk θ. The rows left out would keep that, so theirs goes back to its bounds."""
        problem, point, rows = self._problem, self.point, self._working.rows
        if box := problem.loss.box:
            theta = np.where(point.residual > 0, box.upper, box.lower)
            theta[rows] = point.theta[rows]
            if (theta - point.theta) @ problem.loss.tame(point.residual) > 0.05 * self._target * self._objective():
                self._move((yield from evaluate(problem, point.candidates, point.beta, point.gamma, theta)))

    def _iterate(self) -> Steps[None]:
        """Iterate to ever smaller gaps, for as long as neither the working set nor its rounding limits them."""
        problem, start, working, work, goal = self._problem, self.point, self._working, self._work, self._goal
        (objective, margin), band, first_milestone = self._objective_and_margin(), working.band(start), self._milestone
        penalty = self._penalty.take(working.columns)
        iterated = penalty.tightened(margin)
        iteration = Halpern(problem, start, working.rows, working.columns, self._learnt, work)
        yield from iteration.start(penalty, iterated, self._portable)
        gaps: list[float] = []
        while work.iterations < goal.max_iter:
            done, milestone = iteration.count, self._milestone
            limit = min(max(self._patience, min(done, 2000)), goal.max_iter - work.iterations)
            yield from burst(problem.handle, iteration.advance(milestone, limit, band))
            self._steps += iteration.count - done
            free = (
                NONE
                if goal.goes_on(iteration.gap, work.iterations)
                else start.candidates[working.columns[iterated.free]]
            )
            if not self._accept((yield from evaluate(problem, start.candidates, *(yield from iteration.read()), free))):
                return
            self._learnt.slow |= self._steps > TUNING.slow * max(len(self.point.support), TUNING.simplex_support)
            if goal.is_met(self._gap) or iteration.fit_change > band or (self._learnt.slow and self._suits_simplex()):
                return
            if not self._aim_lower(iteration.gap):
                return
            gaps.append(iteration.gap)
            if has_stalled(gaps):
                self._patience *= 4
                return
            new_objective, new_margin = self._objective_and_margin()
            if has_outlived(new_objective / objective, new_margin / margin, milestone / first_milestone):
                return

    def _aim_lower(self, estimate: float) -> bool:
        """Set the next milestone from the iteration's `estimate` of its gap. False if another working set is needed."""
        outside, milestone = self._gap_outside(), self._milestone
        if estimate <= self._target:  # it was too hopeful, or the working set incomplete
            too_hopeful = outside < (self._gap - estimate) / 2
            self._milestone = self._target = self._target * (0.7 if too_hopeful else 1)
            return False
        if estimate <= milestone:
            self._milestone = max(min(milestone, max(outside, milestone / 30)) / 4, self._target)
        return outside <= 0.3 * max(min(milestone, estimate), self._goal.tol)

    def _objective(self) -> float:
        value = self._problem.loss.value(self._problem.loss.tame(self.point.residual)) + self._penalty.value(
            self.point.beta
        )
        return max(value, self._problem.negligible)

    def _objective_and_margin(self) -> tuple[float, float]:
        """Aiming at tighter bounds widens the gap; spend half of the target on that, and keep the bias small."""
        objective, exposure = self._objective(), max(self._penalty.exposure(self.point.beta), 1e-300)
        affordable = 0.5 * self._target * objective / exposure
        return objective, max(min(affordable, min(30 * self._target, 0.03) * self._problem.noise), 1e-300)

    def _gap_outside(self) -> float:
        """Roughly the part of the relative gap that is due to rows and columns outside the working set."""
        point, problem, objective = self.point, self._problem, self._objective()
        residual, gradient = problem.loss.tame(point.residual).copy(), point.gradient.copy()
        residual[self._working.rows] = gradient[self._working.columns] = 0
        by_columns = min(1 - s + cost / objective for s, cost in excess_of(problem, self._penalty, gradient).bounds)
        return by_columns + (problem.loss.value(residual) - float(point.theta @ residual)) / objective
