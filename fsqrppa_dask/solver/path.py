"""The warm-started path of one problem, certified over all features.

Several α are solved on a pool of candidate columns, and one pass over X then checks them all (as in
snpnet's BASIL). An α that fails is solved again, from where it was, with the columns it missed.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..penalties import Family, Penalty, ScaledFamily
from .certificate import Certificate, certify
from .grid import Landmarks, landmarks, waypoints
from .halpern import Habits
from .plain import Plain
from .polygenic import Outlook
from .pool import Pool
from .problem import Options, Point, Problem
from .restricted import Restricted, judge, move_to, restore
from .rounds import Steps
from .selection import Criterion, best
from .unpenalized import null_fit, refit

_WAYPOINT_TOL = 2e-2
_MOST_PER_PASS = 16


class Fit(NamedTuple):
    """One point of a path, in the user's units."""

    alpha: float
    support: Indices
    coef: Floats
    intercept: float
    covariate_coef: Floats
    objective: float
    gap: float
    score: float
    n_iter: int
    history: Floats
    """Rows of iterations so far and the gap then, over the candidate columns."""
    outlook: Outlook | None = None


@dataclass
class PathResult:
    fits: list[Fit] = field(default_factory=list)
    selected: int = 0
    theta: Floats = field(default_factory=lambda: np.empty(0))
    """The feasible θ of the selected fit, on the training rows."""


@dataclass
class _Trial:
    """An α under way."""

    alpha: float
    recorded: bool
    """False for a waypoint."""
    iterations: int = 0
    points: list[Point] = field(default_factory=list)
    """One for each convex problem: the first fit, and every reweighting."""
    history: list[tuple[int, float]] = field(default_factory=list)
    refit: Point | None = None
    score: float = np.nan
    outlook: Outlook | None = None
    certificate: Certificate | None = None
    """Of the last of `points`; set once nothing more is to be done."""


class Path:
    """Call `begin`, then `restore` if there is a checkpoint, then `follow`."""

    def __init__(self, problem: Problem, family: Family, options: Options) -> None:
        self.problem, self._options = problem, options
        self._family = ScaledFamily(family, problem.design.unit, problem.sample.n, problem.sample.y_scale)
        self._pool = Pool(problem, self._family, options)
        self._habits = [Habits() for _ in range(family.lla_steps + 1)]
        self._queue: list[_Trial] | None = None
        self._running: tuple[_Trial, int, Restricted | Plain] | None = None
        self._retry: _Trial | None = None
        self._latest_refit: Point | None = None
        self._spent_on_waypoints = 0
        self.result = PathResult()

    def begin(self) -> Steps[Landmarks]:
        """Fit the unpenalized columns, and see from there where the path must run."""
        problem, free = self.problem, np.flatnonzero(self._pool.candidates & (self._family.family.factor == 0))
        point = yield from null_fit(problem, self._options, free)
        self._last = [point] * len(self._habits)
        self._pool.gradient = (yield from problem.design.full_pass(point.theta[None]))[0]
        self._passed = point.theta, self._pool.gradient
        self._marks = landmarks(problem, self._family, self._pool.gradient, problem.loss(point.residual))
        return self._marks

    def follow(
        self, alphas: Floats, criterion: Criterion, stop_early: bool, report: Callable[[float, Fit], None]
    ) -> Steps[PathResult]:
        """Fit the decreasing `alphas`; with `stop_early`, only until the score has turned."""

        def has_turned(unrecorded: list[_Trial]) -> bool:
            scores = [fit.score for fit in self.result.fits] + [trial.score for trial in unrecorded if trial.recorded]
            noisy = alphas[: len(scores)] < self._marks.pivotal
            return stop_early and bool(scores) and criterion.has_turned(scores, noisy)

        queue = self._queue = self._plan(alphas) if self._queue is None else self._queue
        width = 8
        while not has_turned([]) and queue:
            in_use = [point for trial in queue for point in trial.points] + self._last
            count, pool = self._pool.choose([trial.alpha for trial in queue[:width]], in_use, self._habits[0].drift)
            window: list[_Trial] = []
            while len(window) < count and not has_turned(window):
                trial = queue[len(window)]
                if trial.certificate is None:
                    yield from self._solve(trial, window[-1].points if window else self._last, pool, criterion)
                window.append(trial)
            failed = yield from self._check([trial for trial in window if trial.certificate is None], criterion)
            width = min(2 * width, _MOST_PER_PASS) if failed <= len(window) / 4 else max(len(window) * 2 // 3, 1)
            while queue and queue[0].certificate is not None and not has_turned([]):
                trial = queue.pop(0)
                self._last = trial.points
                if trial.recorded:
                    report(self.problem.tau, self._record(trial))
        queue.clear()
        return self.result

    def snapshot(self) -> dict[str, Any]:
        """All that `restore` needs, as plain values. It may be taken whenever the path waits for an answer."""
        queue = []
        for trial in self._queue or []:
            points, iterations = list(trial.points), trial.iterations
            if self._running is not None and self._running[0] is trial:
                _, stage, solver = self._running
                points[stage], iterations = solver.point, iterations + solver.iterations
            queue.append([trial.alpha, trial.recorded, iterations, [point.essentials() for point in points]])
        return {
            "fits": [fit._asdict() for fit in self.result.fits],
            "max_iter": self._options.max_iter,
            "theta": self.result.theta,
            "queue": None if self._queue is None else queue,
            "last": [point.essentials() for point in self._last],
            "gradient": self._pool.gradient.astype(np.float32),
            "habits": [asdict(habits) for habits in self._habits],
        }

    def restore(self, saved: dict[str, Any]) -> Steps[None]:
        """Points that were not yet recorded come back as warm starts, and are certified afresh.

        A path that ran out of iterations, and now has more, begins again; its last point is kept as a warm start.
        """
        fits = [Fit(**fit) for fit in saved["fits"]]
        if saved["max_iter"] < self._options.max_iter and any(fit.gap > self._options.tol for fit in fits):
            self._retry = _Trial(fits[-1].alpha, True, points=(yield from restore(self.problem, saved["last"])))
            return
        self.result = PathResult(fits, best([fit.score for fit in fits]) if fits else 0, saved["theta"])
        self._habits = [Habits(**habits) for habits in saved["habits"]]
        self._pool.gradient = saved["gradient"].astype(float)
        self._last = yield from restore(self.problem, saved["last"])
        if saved["queue"] is not None:
            self._queue = []
            for alpha, recorded, iterations, points in saved["queue"]:
                self._queue.append(_Trial(alpha, recorded, iterations, (yield from restore(self.problem, points))))

    def _plan(self, alphas: Floats) -> list[_Trial]:
        queue = []
        direct = self._options.solver == "ppa-plain" or self._family.family.is_ridge
        for previous, alpha in zip([np.inf, *alphas], alphas, strict=False):
            if self._retry is not None and np.isclose(alpha, self._retry.alpha, rtol=1e-9, atol=0):
                queue.append(self._retry)
                continue
            queue += [] if direct else [_Trial(level, False) for level in waypoints(self._marks, previous, alpha)]
            queue.append(_Trial(float(alpha), True))
        return queue

    def _stages(self, trial: _Trial) -> range:
        return range(len(self._habits) if trial.recorded else 1)

    def _penalty(self, trial: _Trial, stage: int, columns: Indices | None = None) -> Penalty:
        if stage == 0:
            return self._family.at(trial.alpha, columns)
        before = trial.points[stage - 1]
        return self._family.linearised(trial.alpha, columns, before.support, before.beta[before.beta != 0])

    def _tolerance(self, trial: _Trial) -> float:
        return self._options.tol if trial.recorded else max(self._options.tol, _WAYPOINT_TOL)

    def _budget(self, trial: _Trial) -> int:
        """Waypoints draw on the budget of the α that they lead to."""
        return self._options.max_iter - self._spent_on_waypoints - trial.iterations * trial.recorded

    def _solve(self, trial: _Trial, neighbours: list[Point], pool: Indices, criterion: Criterion) -> Steps[None]:
        """Solve every stage on the pool, from the trial's own last attempt or else from the α before it."""
        problem, options, resumed, previous = self.problem, self._options, bool(trial.points), None
        points = trial.points = list(trial.points or neighbours)
        for stage in self._stages(trial):
            penalty = self._penalty(trial, stage, pool)
            if previous is not None and (not len(points[stage].support) or np.array_equal(penalty.l1, previous.l1)):
                points[stage] = points[stage - 1]
            start, previous = (yield from move_to(problem, points[stage], pool)), penalty
            if options.solver == "ppa-plain":
                solver: Plain | Restricted = Plain(problem, options, penalty, start)
            else:
                solver = Restricted(problem, options, self._habits[stage], penalty, start, resumed)
            self._running = trial, stage, solver
            yield from solver.solve(self._tolerance(trial), self._budget(trial))
            points[stage], self._running = solver.point, None
            trial.history += [(trial.iterations + count, gap) for count, gap in solver.history]
            trial.iterations += solver.iterations
            self._spent_on_waypoints += 0 if trial.recorded else solver.iterations
        if trial.recorded and options.relax:
            if self._latest_refit is None or not np.array_equal(self._latest_refit.pool, points[-1].support):
                self._latest_refit, iterations = yield from refit(problem, options, points[-1], self._budget(trial))
                trial.iterations += iterations
            trial.refit = self._latest_refit
        if trial.recorded:
            trial.score = criterion.score(trial.alpha, trial.refit or points[-1])

    def _gradients(self, thetas: list[Floats]) -> Steps[dict[int, Floats]]:
        """Xᵀθ by id(θ). Neighbouring θ differ in few rows, so the pass is given their differences."""
        theta, gradient = self._passed
        gradients = {id(theta): gradient}
        if new := list({id(other): other for other in thetas if other is not theta}.values()):
            products = yield from self.problem.design.full_pass(np.diff([theta, *new], axis=0))
            for other, product in zip(new, products, strict=True):
                product += gradient
                gradients[id(other)] = gradient = product
            self._passed = new[-1], gradient.copy()
        return gradients

    def _check(self, trials: list[_Trial], criterion: Criterion) -> Steps[int]:
        """Certify `trials` over all features, note the columns that they missed, and count the failures."""
        by_stage = [
            t.points[stage].theta for stage in range(len(self._habits)) for t in trials if stage in self._stages(t)
        ]
        gradients, failed = (yield from self._gradients(by_stage)), 0
        for trial in trials:
            missed, shortfall = False, 0.0
            for stage in self._stages(trial):
                point, penalty = trial.points[stage], self._penalty(trial, stage)
                gradient = gradients[id(point.theta)]
                penalty_value = penalty.take(point.pool).value(point.beta)
                certificate = certify(self.problem, point, penalty, gradient, penalty_value)
                if not certificate.gap <= self._tolerance(trial):
                    shortfall = max(certificate.gap, shortfall)
                    missed |= self._pool.admit_violators(penalty, gradient, point, self._habits[stage].drift)
            if not failed:
                sizes = (np.abs(gradients[id(trial.points[stage].theta)]) for stage in self._stages(trial))
                self._pool.gradient = reduce(np.maximum, sizes)
            if missed and self._budget(trial) > 0:
                failed += 1
            else:
                trial.certificate = certificate._replace(gap=max(certificate.gap, shortfall))
                first = trial.points[0]
                trial.outlook = criterion.outlook(first, trial.refit or point, gradients[id(first.theta)])
        return failed

    def _record(self, trial: _Trial) -> Fit:
        point, sample, result, certificate = trial.points[-1], self.problem.sample, self.result, trial.certificate
        assert certificate is not None
        gap = certificate.gap
        if trial.refit is not None:
            point, certificate = trial.refit, judge(self.problem, trial.refit, Penalty.none(len(trial.refit.pool)))
        intercept, covariate_coef, coef = sample.original_scale(point.support, point.beta[point.beta != 0], point.gamma)
        fit = Fit(
            alpha=trial.alpha,
            support=point.support,
            coef=coef,
            intercept=intercept,
            covariate_coef=covariate_coef,
            objective=certificate.objective * sample.y_scale / sample.n,
            gap=max(gap, certificate.gap),
            score=trial.score,
            n_iter=trial.iterations + self._spent_on_waypoints,
            history=np.array(trial.history).reshape(-1, 2),
            outlook=trial.outlook,
        )
        self._spent_on_waypoints = 0
        result.fits.append(fit)
        result.selected = best([fit.score for fit in result.fits])
        if result.selected == len(result.fits) - 1:
            result.theta = certificate.factor * point.theta[sample.train]
        return fit
