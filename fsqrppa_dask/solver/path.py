"""The warm-started path of one problem, certified over all features.

Several α are solved on a pool of candidate columns, and one pass over X then checks them all (as in
snpnet's BASIL). An α that fails is solved again, from where it was, with the columns it missed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..penalties import Family, Penalty, ScaledFamily
from .certificate import Certificate, certify, rounding
from .grid import Landmarks, landmarks, waypoints
from .plain import Plain
from .problem import Options, Point, Problem
from .restricted import DEBUG, K, Habits, Restricted, judge
from .rounds import Steps
from .selection import Criterion, best
from .working_set import nearest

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


@dataclass
class PathResult:
    fits: list[Fit] = field(default_factory=list)
    selected: int = 0
    theta: Floats = field(default_factory=lambda: np.empty(0))
    """The feasible θ of the selected fit, on the training rows."""
    n_passes: int = 0


@dataclass
class _Trial:
    """An α under way. It has one point for each convex problem: the first fit and every reweighting."""

    alpha: float
    recorded: bool
    """False for a waypoint."""
    points: list[Point] = field(default_factory=list)
    certificate: Certificate | None = None
    """Of the last point; set once nothing more is to be done."""
    score: float = np.nan
    iterations: int = 0
    attempts: int = 0


def _share_ties(problem: Problem, point: Point) -> Point:
    """Spread θ evenly over rows that tie at the fit. A vertex gives them random signs, which would inflate α_max."""
    weights, basis = problem.sample.weights, problem.sample.basis
    tied = np.flatnonzero((np.abs(point.residual) < 1e-12) & (weights > 0))
    if len(tied) <= len(basis):
        return point
    root, theta = np.sqrt(weights[tied]), point.theta.copy()
    theta[tied] = root * np.linalg.lstsq(basis[:, tied] * root, basis[:, tied] @ theta[tied])[0]
    return replace(point, theta=theta) if ((problem.lower <= theta) & (theta <= problem.upper)).all() else point


class Path:
    def __init__(self, problem: Problem, family: Family, options: Options, criterion: Criterion | None) -> None:
        self._problem, self._options, self._criterion = problem, options, criterion
        design, sample = problem.design, problem.sample
        unit = design.scale * design.deviation if options.standardize else design.scale
        self._family = ScaledFamily(family, unit, sample.n, sample.y_scale)
        self._candidates = design.usable
        if family.l1_ratio == 1 and options.solver != "ppa-plain":
            self._candidates = design.usable & ~design.copies(self._family.l1)
        self._habits = [Habits() for _ in range(family.lla_steps + 1)]
        self._missed = np.empty(0, np.intp)
        self._spent_on_waypoints = 0
        self.result = PathResult()

    def begin(self) -> Steps[Landmarks]:
        """Fit the unpenalized columns."""
        problem, options = self._problem, self._options
        point = Point.origin(problem)
        free = np.flatnonzero(self._candidates & (self._family.family.factor == 0))
        for pool in [free[:0], free][: 1 + bool(len(free))]:
            point = yield from self._over(point, pool)
            solver = Restricted(problem, options, Habits(motion=np.inf), Penalty(*np.zeros((2, len(pool)))), point)
            yield from solver.rounds(options.tol / 10, max(options.max_iter, 100_000))
            point = solver.point if len(pool) else _share_ties(problem, solver.point)
        self._last, self._gradient = [point] * len(self._habits), (yield from problem.design.full_pass(point.theta[None]))[0]
        self._null = point.theta, self._gradient
        self.result.n_passes += 1
        self.marks = landmarks(problem, self._family, self._gradient, problem.loss(point.residual))
        return self.marks

    def follow(self, alphas: Floats, stop_early: bool, report: Callable[[float, Fit], None]) -> Steps[PathResult]:
        """Fit the decreasing `alphas`; with `stop_early`, only until the score has turned."""
        queue, width = self._plan(alphas), 4
        while queue:
            window, pool = self._window(queue[:width])
            points, scores = self._last, [fit.score for fit in self.result.fits]
            for i, trial in enumerate(window):
                if trial.certificate is None:
                    yield from self._solve(trial, points, pool)
                points = trial.points
                scores += [trial.score] * trial.recorded
                if stop_early and trial.recorded and self._has_turned(scores, alphas):
                    del window[i + 1 :]
                    break
            failed = yield from self._check([trial for trial in window if trial.certificate is None], pool)
            width = min(2 * width, _MOST_PER_PASS) if failed <= len(window) / 4 else max(len(window) * 2 // 3, 1)
            while queue and queue[0].certificate is not None:
                trial = queue.pop(0)
                self._last = trial.points
                if trial.recorded:
                    report(self._problem.tau, self._record(trial))
                    if stop_early and self._has_turned([fit.score for fit in self.result.fits], alphas):
                        return self.result
        return self.result

    def _plan(self, alphas: Floats) -> list[_Trial]:
        queue = []
        direct = self._options.solver == "ppa-plain" or self._family.family.l1_ratio == 0
        for previous, alpha in zip([np.inf, *alphas], alphas, strict=False):
            queue += [] if direct else [_Trial(level, False) for level in waypoints(self.marks, previous, alpha)]
            queue.append(_Trial(float(alpha), True))
        return queue

    def _has_turned(self, scores: list[float], alphas: Floats) -> bool:
        n_noisy = int(np.sum(alphas[: len(scores)] < self.marks.pivotal))
        return self._criterion is not None and self._criterion.has_turned(scores, n_noisy)

    def _window(self, trials: list[_Trial]) -> tuple[list[_Trial], Indices]:
        """As many of `trials` as a pool of affordable size can serve, and that pool."""
        if self._options.solver == "ppa-plain":
            return trials[:1], np.flatnonzero(self._candidates)
        points = [point for trial in trials for point in trial.points] + self._last
        chosen = np.zeros(len(self._candidates), bool)
        for point in points:
            chosen[point.support] = chosen[point.vertex.columns[point.vertex.columns >= 0]] = True
        chosen[self._missed] = True
        self._missed = self._missed[:0]
        held = np.count_nonzero(chosen)
        most = int(max(256, K("PS", 6) * held, len(chosen) // K("PP", 32)))
        if (limit := self._options.column_limit()) < len(chosen):
            most = max(min(most, limit // self._options.n_problems - held), 0)
        size = np.where(self._candidates & ~chosen, np.abs(self._gradient), -np.inf)
        while True:
            margin = K("PM", 2.5) * min(self._habits[0].drift * np.sqrt(len(trials)), self._problem.noise)
            slack = trials[-1].alpha * self._family.l1 - size
            if len(trials) == 1 or np.count_nonzero(slack < margin / 4) <= most:
                break
            trials = trials[: len(trials) * 2 // 3]
        chosen[nearest(slack, margin + rounding(self._problem), most)] = True
        return trials, np.flatnonzero(chosen)

    def _over(self, point: Point, pool: Indices) -> Steps[Point]:
        if point.pool is pool:
            return point
        return point.on(pool, (yield from self._problem.design.products(pool, None, point.theta))[1])

    def _penalty(self, trial: _Trial, stage: int) -> Penalty:
        if stage == 0:
            return self._family.at(trial.alpha)
        before = trial.points[stage - 1]
        return self._family.linearised(trial.alpha, before.support, before.beta[before.beta != 0])

    def _solve(self, trial: _Trial, neighbours: list[Point], pool: Indices) -> Steps[None]:
        """Solve every stage on the pool, from the trial's own last attempt or else from the α before it."""
        problem, options, resumed = self._problem, self._options, bool(trial.points)
        trial.points = list(trial.points or neighbours)
        for stage, habits in enumerate(self._habits if trial.recorded else self._habits[:1]):
            penalty = self._penalty(trial, stage).take(pool)
            if stage and (trial.points[stage] is neighbours[0] or np.array_equal(penalty.l1, self._penalty(trial, stage - 1).l1[pool])):
                trial.points[stage] = trial.points[stage - 1]
            point = yield from self._over(trial.points[stage], pool)
            solver = Plain(problem, options, penalty, point) if options.solver == "ppa-plain" else Restricted(problem, options, habits, penalty, point)
            if DEBUG: print("alpha", trial.alpha / self.marks.pivotal, "resumed" * resumed)
            yield from solver.rounds(self._tolerance(trial), self._budget(trial), resumed)
            trial.points[stage] = solver.point
            trial.iterations += solver.iterations
            self._spent_on_waypoints += 0 if trial.recorded else solver.iterations
        trial.attempts += 1
        if trial.recorded and self._criterion is not None:
            trial.score = self._criterion.score(trial.points[-1])

    def _tolerance(self, trial: _Trial) -> float:
        return self._options.tol if trial.recorded else max(self._options.tol, _WAYPOINT_TOL)

    def _budget(self, trial: _Trial) -> int:
        """Waypoints draw on the budget of the α that they lead to."""
        return self._options.max_iter - self._spent_on_waypoints - trial.iterations * trial.recorded

    def _check(self, trials: list[_Trial], pool: Indices) -> Steps[int]:
        """Certify `trials` over all features, note the columns that they missed, and count the failures."""
        problem = self._problem
        stages = {id(trial): range(len(trial.points) if trial.recorded else 1) for trial in trials}
        thetas = {id(t.points[s].theta): t.points[s].theta for t in trials for s in stages[id(t)]}
        gradients = {id(self._null[0]): self._null[1]}
        thetas.pop(id(self._null[0]), None)
        if thetas:
            gradients |= zip(thetas, (yield from problem.design.full_pass(np.array(list(thetas.values())))), strict=True)
            self.result.n_passes += 1
        failed = 0
        for trial in trials:
            missed = []
            for stage in stages[id(trial)]:
                point, penalty = trial.points[stage], self._penalty(trial, stage)
                gradient = gradients[id(point.theta)]
                certificate = certify(problem, point, penalty, gradient, penalty.take(point.pool).value(point.beta))
                if certificate.strict_gap > self._tolerance(trial):
                    missed.append(self._violators(penalty.slack(gradient), point))
            if not failed:
                self._gradient = gradients[id(trial.points[0].theta)]
            if any(map(len, missed)) and self._budget(trial) > 0:
                self._missed = np.unique(np.concatenate([self._missed, *missed]))
                failed += 1
            else:
                trial.certificate = certificate
        if DEBUG: print("PASS", len(thetas), "failed", failed, "pool", len(pool), "missed", len(self._missed))
        return failed

    def _violators(self, slack: Floats, point: Point) -> Indices:
        """The worst violators outside the pool. Copies of other columns count only if nothing else does."""
        slack[point.pool] = np.inf
        most = max(256, 2 * len(point.support))
        violators = nearest(np.where(self._candidates, slack, np.inf), -rounding(self._problem), most)
        return violators if len(violators) else nearest(slack, -rounding(self._problem), most)

    def _record(self, trial: _Trial) -> Fit:
        point, sample, result, certificate = trial.points[-1], self._problem.sample, self.result, trial.certificate
        assert certificate is not None
        intercept, covariate_coef, coef = sample.original_scale(point.support, point.beta[point.beta != 0], point.gamma)
        objective = certificate.objective * sample.y_scale / sample.n
        n_iter, self._spent_on_waypoints = trial.iterations + self._spent_on_waypoints, 0
        fit = Fit(trial.alpha, point.support, coef, intercept, covariate_coef, objective, certificate.gap, trial.score, n_iter)
        result.fits.append(fit)
        result.selected = len(result.fits) - 1 if self._criterion is None else best([fit.score for fit in result.fits])
        if result.selected == len(result.fits) - 1:
            result.theta = certificate.factor * point.theta[sample.train]
        return fit
