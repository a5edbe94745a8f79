"""Accelerated proximal gradient descent (Beck and Teboulle), for a loss that is nearly smooth.

    θ  = project(w (y − Xb) / μ)                                   here: the gradient of the loss, lightly smoothed
    β⁺ = argmin penalty(β) − θᵀXβ + (κ c / 2) ‖β − b‖²_M           `beta_step`, on the workers
    b  = β⁺ + momentum (β⁺ − β)

κ is the curvature of the loss, and c that of ‖Xβ‖² in the metric M; both are learnt on the way. A few steps come near
the optimum, but this θ is a poor certificate, so the Halpern iteration finishes the point that is selected.
"""

from contextlib import suppress

import numpy as np

from ..._types import Floats, Indices
from ...engine.requests import IterationLostError
from ...penalties import Penalty
from ..certificate import evaluate, judge
from ..problem import Attempt, Learnt, Options, Point, Problem
from ..scheduling import Steps, burst
from ..termination import Goal
from ..tuning import TUNING
from ..working_set import WorkingSet
from .beta_step import Move
from .iterate import Iterate

_SETTLED, _RUNAWAY = 5, 0.02
"""After so many steps, none should be worth that share of the objective. If one is, the momentum is running away, as
it can under a weak ridge with more columns than the rows tell apart. It is then lessened."""


def descend(
    problem: Problem, options: Options, learnt: Learnt, penalty: Penalty, attempt: Attempt, goal: Goal,
    resumed: bool = False,
) -> Steps[None]:  # fmt: skip
    """Move `attempt` near the optimum for `penalty`, in rounds on growing working sets."""
    first, working = attempt.point, WorkingSet(problem)
    drift, rounds = learnt.drift * (TUNING.resumed_change if resumed else 1), 0
    while attempt.work.iterations < goal.max_iter:
        start = attempt.point
        slack = penalty.slack(start.gradient)
        slack[working.columns] = 0
        if rounds and not is_worth_taking(problem, slack[~start.in_use], goal):
            break
        working.choose(start, penalty, drift, np.inf)
        descent = _Descent(problem, start, working.columns, learnt, attempt)
        with suppress(IterationLostError):
            point = yield from descent.run(penalty.take(working.columns), goal, options.solver == "auto")
            attempt.move(point, judge(problem, point, penalty).gap)
            drift, rounds = TUNING.next_change * point.change_since(start)[0], rounds + 1
    if not rounds:
        attempt.move(attempt.point, judge(problem, attempt.point, penalty).gap)
    elif not resumed:
        learnt.drift, learnt.motion = attempt.point.change_since(first)


def is_worth_taking(problem: Problem, slack: Floats, goal: Goal) -> bool:
    """Whether columns with this slack would lower the objective by a share that matters beside `tol`."""
    violation = np.minimum(slack, 0) / problem.noise
    gain = violation @ violation * problem.loss.optimism / (2 * problem.sample.n_effective)
    return bool(gain > TUNING.descent_miss * goal.tol)


class _Descent:
    """On all training rows, and the `columns` among the candidates of `start`."""

    def __init__(self, problem: Problem, start: Point, columns: Indices, learnt: Learnt, attempt: Attempt) -> None:
        rows = problem.sample.train
        self._problem, self._start, self._learnt, self._work = problem, start, learnt, attempt.work
        self._iterate, self._loss = Iterate(problem, start, rows, columns), problem.loss.on(rows)
        self._residual, self._theta = start.residual[rows], start.theta[rows]
        self._objective = max(self._loss.value(self._loss.tame(self._residual)), problem.negligible)
        self._spread = self._objective / (len(rows) * self._loss.deviation)
        """About the standard deviation of the residuals."""
        self._curvature = 0.0
        nudge = 0.2 * self._spread * problem.jitter[rows]
        self._learn_curvature(nudge, self._gradient(np.zeros(1)) - self._gradient(nudge))

    def run(self, penalty: Penalty, goal: Goal, portable: bool) -> Steps[Point]:
        problem = self._problem
        yield from self._iterate.start(penalty, penalty, portable)
        yield from burst(problem.handle, self._steps(goal))
        theta = np.zeros(len(self._start.theta))
        theta[problem.sample.train] = self._gradient(self._judged)
        beta, gamma = yield from self._iterate.read()
        return (yield from evaluate(problem, self._start.candidates, beta, gamma, theta, hasty=True))

    def _steps(self, goal: Goal) -> Steps[None]:
        learnt, work, weights = self._learnt, self._work, self._loss.weights
        learnt.stretch *= TUNING.coupling_decay
        fit = before = ahead = np.zeros(len(weights))
        theta, momentum, age, travel = self._gradient(ahead), 0.0, 0, 0.0
        oldest = TUNING.descent_steps
        for _ in range(min(TUNING.descent_steps, goal.max_iter - work.iterations)):
            stiffness = self._curvature * learnt.stretch
            reply = yield from self._iterate.step(
                (theta - self._theta).astype(np.float32), Move(momentum, stiffness, True)
            )
            work.iterations += 1
            fit, before = reply.fit.astype(float), fit
            step = fit - ahead
            seen = float((weights * step) @ step) / reply.move if reply.move > 1e-10 * float(fit @ fit) else 0.0
            if seen > 1.2 * learnt.stretch:  # the step was too long, so the next one starts from before it
                learnt.stretch, momentum, age = 1.2 * seen, -1.0, -1
            elif age > _SETTLED and stiffness * reply.move > _RUNAWAY * self._objective:
                oldest, momentum, age = min(age, oldest) // 2, -1.0, -1
            elif age > 0 and stiffness * reply.move < TUNING.descent_gain * goal.tol * self._objective:
                break
            else:
                turned = momentum**2 * travel > reply.move + reply.travel
                age = 0 if turned else age + 1
                momentum = min(age, oldest) / (min(age, oldest) + 3)
            travel, behind, old_theta = reply.travel, ahead, theta
            theta = self._gradient(ahead := fit + momentum * (fit - before))
            self._learn_curvature(ahead - behind, old_theta - theta)
        self._judged = before

    def _gradient(self, fit: Floats) -> Floats:
        return self._loss.project(self._loss.weights * (self._residual - fit) / (TUNING.smoothing * self._spread))

    def _learn_curvature(self, fit_change: Floats, theta_change: Floats) -> None:
        seen = float(fit_change @ theta_change) / float((self._loss.weights * fit_change) @ fit_change + 1e-300)
        self._curvature = max(seen, 0.9 * self._curvature, 0.1 * self._loss.deviation / self._spread)
