"""The warm-started path of one problem, certified over all features.

Several α are solved on the candidates, and one pass over X then checks them all (as in snpnet's BASIL). An α that
fails is solved again, from where it was, with the columns it missed. A path that descends only comes near each
optimum, and `certify_selected` finishes the one that matters.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..engine.requests import Finish
from ..penalties import Penalty, Strength
from .candidates import Candidates, Leads
from .certificate import certify, evaluate, judge, move_to
from .convex import solve_convex
from .grid import Landmarks, find_landmarks, intermediate_alphas
from .iteration.descent import descend, is_worth_taking
from .problem import Attempt, Learnt, Options, Point, Problem, Work
from .scheduling import Steps, ask
from .screening import Finding, Query, Shortlist, known_finding, screen
from .selection import Criterion
from .state import Fit, PathState, Trial, in_users_units
from .termination import Goal, Stop, best
from .tuning import TUNING
from .unpenalized import null_fits, refit

Report = Callable[[Fit | None, float], None]
"""Is told of each fit, and how many are done. On a long step in α, each intermediate value doubles the work so far."""


class Path(NamedTuple):
    """What does not change along a path."""

    problem: Problem
    candidates: Candidates
    options: Options
    marks: Landmarks
    baseline: Fit
    """Of the intercept and the covariates alone."""


def begin(problem: Problem, options: Options) -> Steps[tuple[Path, PathState]]:
    """Fit the unpenalized columns, and see from there where the path must run."""
    family, candidates = problem.family, Candidates(problem, options)
    free = yield from problem.design.learn(np.flatnonzero(problem.design.weighting.factor == 0))
    bare, point = yield from null_fits(problem, options, free.columns[free.eligible(candidates.skips_copies)])
    marks, shortlist = yield from find_landmarks(problem, candidates, point)
    stages, baseline = range(family.lla_steps + 1), in_users_units(problem, bare, problem.loss.value(bare.residual))
    weight = TUNING.weight_after_descent if options.descends else TUNING.first_weight
    state = PathState([point for _ in stages], [Learnt(weight) for _ in stages], Leads(shortlist))
    return Path(problem, candidates, options, marks, baseline), state


def follow(
    path: Path, state: PathState, alphas: Floats, criterion: Criterion, stop_early: bool, report: Report
) -> Steps[None]:
    """Fit the decreasing `alphas`; with `stop_early`, only until the score has turned."""

    def has_turned(unrecorded: list[Trial]) -> bool:
        scores = [fit.score for fit in state.fits] + [trial.score for trial in unrecorded if trial.recorded]
        return stop_early and bool(scores) and criterion.has_turned(scores, alphas[: len(scores)] < path.marks.pivotal)

    state.queue = _plan(path, state, alphas) if state.queue is None else state.queue
    if not any(trial.replaces is not None for trial in state.queue):
        yield from _work_through(path, state, state.queue, criterion, has_turned, report)
    yield from ask(Finish([path.problem.handle]))


def certify_selected(path: Path, state: PathState, criterion: Criterion) -> Steps[None]:
    """Solve the selected point exactly. That changes its score a little, so another may take its place."""
    while state.queue or state.fits[state.selected].stop is Stop.APPROXIMATE:
        state.queue = state.queue or [(yield from _reopen(path, state, state.selected))]
        yield from _work_through(path, state, state.queue, criterion, lambda _: False, lambda *_: None)
        yield from ask(Finish([path.problem.handle]))


def _work_through(
    path: Path, state: PathState, queue: list[Trial], criterion: Criterion, has_turned: Callable[[list[Trial]], bool],
    report: Report,
) -> Steps[None]:  # fmt: skip
    """Solve a window of the queue, check it with one pass, record what has passed, and so on."""
    width = TUNING.first_window
    earlier: Point | None = None
    while not has_turned([]) and queue:
        count, columns = yield from _next_candidates(path, state, queue, width)
        window: list[Trial] = []
        while len(window) < count and not has_turned(window):
            trial = queue[len(window)]
            if trial.certificate is None:
                neighbours = window[-1].points if window else state.last
                yield from _solve(path, state, trial, _ahead(path, trial, neighbours, earlier), columns, criterion)
                earlier = neighbours[0]
            window.append(trial)
        failed = yield from _check(path, state, [t for t in window if t.certificate is None], columns, criterion)
        width = min(2 * width, TUNING.widest_window) if failed <= len(window) / 4 else max(len(window) * 2 // 3, 1)
        while queue and queue[0].certificate is not None and not has_turned([]):
            trial = queue.pop(0)
            state.last = trial.points
            ahead = 0 if trial.recorded else 1 + next(i for i, later in enumerate(queue) if later.recorded)
            report(_record(path, state, trial) if trial.recorded else None, len(state.fits) + (ahead and 0.5**ahead))
    queue.clear()


def _ahead(path: Path, trial: Trial, neighbours: list[Point], earlier: Point | None) -> list[Point]:
    """Where a solve starts. A ridge's path is smooth, so its last step points the way."""
    (last, *others), problem = neighbours, path.problem
    if others or not problem.family.is_ridge or not _descends(path, trial):
        return neighbours
    if earlier is None or not np.array_equal(earlier.candidates, last.candidates) or not len(last.candidates):
        return neighbours
    penalty = problem.penalty(last.candidates, Strength(trial.alpha))
    points = [last.beyond(earlier, stride) for stride in TUNING.strides]
    return [min(points, key=lambda point: problem.loss.value(point.residual) + penalty.value(point.beta))]


def _reopen(path: Path, state: PathState, place: int) -> Steps[Trial]:
    """A trial that starts from an approximate fit, with a pass for the columns that are near their bounds there."""
    problem, fit = path.problem, state.fits[place]
    work = Work(fit.n_iter, [(int(count), gap) for count, gap in fit.history])
    support = yield from problem.design.learn(fit.support)
    beta, gamma = problem.sample.solver_scale(support, fit.coef, fit.covariate_coef)
    attempt = Attempt((yield from evaluate(problem, fit.support, beta, gamma, state.last[0].theta)), work)
    penalty = problem.penalty(fit.support, Strength(fit.alpha))
    yield from descend(problem, path.options, state.learnt[0], penalty, attempt, path.options.goal, True)
    query = Query(attempt.point.theta, Strength(fit.alpha), path.candidates.shortlist_length(len(fit.support)), True)
    (finding,) = yield from screen(problem, path.candidates.terms, fit.support, [query])
    state.last, state.leads, state.latest_refit = [attempt.point for _ in state.last], Leads(finding.shortlist), None
    return Trial(fit.alpha, True, work, [Attempt(point, work) for point in state.last], place)


def _plan(path: Path, state: PathState, alphas: Floats) -> list[Trial]:
    queue = []
    for previous, alpha in zip([np.inf, *alphas], alphas, strict=False):
        if state.retry is not None and np.isclose(alpha, state.retry.alpha, rtol=1e-9, atol=0):
            queue.append(state.retry)
            continue
        work, between = Work(), [] if path.candidates.takes_all else intermediate_alphas(path.marks, previous, alpha)
        queue += [*(Trial(value, False, work) for value in between), Trial(float(alpha), True, work)]
    return queue


def _next_candidates(path: Path, state: PathState, queue: list[Trial], width: int) -> Steps[tuple[int, Indices]]:
    in_use = [point for trial in queue for point in trial.points] + state.last
    alphas = [trial.alpha for trial in queue[:width]]
    chosen = yield from path.candidates.choose(state.leads, alphas, in_use, state.learnt[0].drift)
    state.leads = Leads(state.leads.shortlist)
    return chosen


def _descends(path: Path, trial: Trial) -> bool:
    return path.options.descends and trial.replaces is None


def _n_stages(trial: Trial) -> int:
    return len(trial.stages) if trial.recorded else 1


def _strength(path: Path, trial: Trial, stage: int) -> Strength:
    if stage == 0:
        return Strength(trial.alpha)
    before = trial.stages[stage - 1].point
    coefficients = before.beta[before.beta != 0] * path.problem.design.facts(before.support).unit
    return path.problem.scaled.linearised(trial.alpha, before.support, coefficients)


def _goal(path: Path, trial: Trial) -> Goal:
    goal = path.options.goal
    loose = TUNING.intermediate_descent_tol if _descends(path, trial) else TUNING.intermediate_tol
    return goal if trial.recorded else goal._replace(tol=max(goal.tol, loose))


def _solve(
    path: Path, state: PathState, trial: Trial, neighbours: list[Point], columns: Indices, criterion: Criterion
) -> Steps[None]:
    """Solve every stage on the candidates, from the trial's own last attempt or else from the α before it."""
    problem, options, resumed, previous = path.problem, path.options, bool(trial.stages), None
    solve = descend if _descends(path, trial) else solve_convex
    stages = trial.stages = trial.stages or [Attempt(point, trial.work) for point in neighbours]
    for number, stage in enumerate(stages[: _n_stages(trial)]):
        penalty = problem.penalty(columns, _strength(path, trial, number))
        if previous is not None and (not len(stage.point.support) or np.array_equal(penalty.l1, previous.l1)):
            stage.point = stages[number - 1].point
        stage.point, previous = (yield from move_to(problem, stage.point, columns)), penalty
        yield from solve(problem, options, state.learnt[number], penalty, stage, _goal(path, trial), resumed)
    if trial.recorded and options.relax:
        if state.latest_refit is None or not np.array_equal(state.latest_refit.candidates, stages[-1].point.support):
            state.latest_refit = yield from refit(problem, options, stages[-1].point, trial.work, solve)
        trial.refit = state.latest_refit
    if trial.recorded:
        trial.score = criterion.score(trial.alpha, trial.refit or stages[-1].point)


def _check(path: Path, state: PathState, trials: list[Trial], columns: Indices, criterion: Criterion) -> Steps[int]:
    """Certify `trials` over all features, note the columns that they missed, and count the failures."""
    if not trials:
        return 0
    asked = [(i, stage) for stage in range(len(state.last)) for i, t in enumerate(trials) if stage < _n_stages(t)]

    def query(i: int, stage: int) -> Query:
        point, last = trials[i].stages[stage].point, i == len(trials) - 1
        length = path.candidates.shortlist_length(int(np.count_nonzero(point.in_use)))
        return Query(point.theta, _strength(path, trials[i], stage), length, last, last and criterion.has_outlook)

    if path.candidates.takes_all:
        replies = [known_finding(path.problem, trials[i].points[stage], query(i, stage)) for i, stage in asked]
    else:
        queries, rough = [query(*key) for key in asked], _descends(path, trials[0])
        replies = yield from screen(path.problem, path.candidates.terms, columns, queries, rough)
    findings = [[reply for key, reply in zip(asked, replies, strict=True) if key[0] == i] for i in range(len(trials))]
    failed = [
        own for trial, own in zip(trials, findings, strict=True) if not _passes(path, state, trial, own, criterion)
    ]
    leading = findings[-1] + (failed[0] if failed else [])
    state.leads.shortlist = reduce(Shortlist.join, [finding.shortlist for finding in leading])
    return len(failed)


def _passes(path: Path, state: PathState, trial: Trial, findings: list[Finding], criterion: Criterion) -> bool:
    """Give the trial its certificate, unless it missed columns and has iterations left to take them in."""
    problem, candidates, goal, missed, worst = path.problem, path.candidates, _goal(path, trial), False, 0.0
    for stage, (point, finding) in enumerate(zip(trial.points, findings, strict=False)):
        strength, drift = _strength(path, trial, stage), state.learnt[stage].drift
        value = problem.penalty(point.support, strength).value(point.beta[point.beta != 0])
        certificate = certify(problem, point, finding.excess, value)
        if not goal.is_met(certificate.gap):
            worst = max(certificate.gap, worst)
            slack = candidates.note_violators(state.leads, finding.shortlist, strength, point, drift)
            missed |= is_worth_taking(problem, slack, goal) if _descends(path, trial) else len(slack) > 0
    if missed and trial.work.iterations < goal.max_iter:
        return False
    trial.certificate = certificate._replace(gap=max(certificate.gap, worst))
    if criterion.has_outlook and trial.recorded:
        trial.outlook = criterion.outlook(trial.points[0], trial.refit or point, findings[0].sums)
    return True


def _record(path: Path, state: PathState, trial: Trial) -> Fit:
    point, problem, certificate, work = trial.points[-1], path.problem, trial.certificate, trial.work
    assert certificate is not None
    gap = certificate.gap
    if trial.refit is not None:
        point, certificate = trial.refit, judge(problem, trial.refit, Penalty.none(len(trial.refit.candidates)))
        gap = float(np.maximum(gap, certificate.gap))
    stop = path.options.goal.reason(gap, work.iterations)
    fit = in_users_units(problem, point, certificate.objective)._replace(
        alpha=trial.alpha,
        gap=gap,
        score=trial.score,
        n_iter=work.iterations,
        history=np.array(work.history).reshape(-1, 2),
        stop=Stop.APPROXIMATE if _descends(path, trial) and stop is not Stop.MAX_ITER else stop,
        outlook=trial.outlook,
    )
    place = len(state.fits) if trial.replaces is None else trial.replaces
    state.fits[place : place + 1] = [fit]
    state.selected = best([fit.score for fit in state.fits])
    solved = [i for i, fit in enumerate(state.fits) if fit.stop is not Stop.APPROXIMATE]
    if solved and solved[best([state.fits[i].score for i in solved])] == place:
        state.theta = certificate.factor * point.theta[problem.sample.train]
    return fit
