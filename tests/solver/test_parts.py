"""The solver's parts on tiny problems whose answers are written out."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.data.matrix import InMemory
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask.engine.worker import Briefing, Needs
from fsqrppa_dask.losses import CheckLoss, SharedLoss
from fsqrppa_dask.penalties import Excess, Family, GroupPenalty, Penalty, Strength, Weighting
from fsqrppa_dask.solver import simplex, termination
from fsqrppa_dask.solver.candidates import Candidates
from fsqrppa_dask.solver.certificate import certify, evaluate, excess_of, judge
from fsqrppa_dask.solver.convex import solve_convex
from fsqrppa_dask.solver.design import Design
from fsqrppa_dask.solver.problem import Attempt, Learnt, Options, Problem, Sample, Work
from fsqrppa_dask.solver.scheduling import run, together
from fsqrppa_dask.solver.screening import Query, screen
from fsqrppa_dask.solver.selection import CrossValidation
from fsqrppa_dask.solver.standardizing import Recipe, Rows
from fsqrppa_dask.solver.termination import Goal, Stop

# Orthogonal columns of ±1. y has median 0 and typical deviation 1, so the solver's units are these.
X = np.array([[1.0, 1, -1, -1], [1, -1, 1, -1]]).T
Y = np.array([3.0, 1, -1, -1])
BOTH = np.arange(2)


@contextmanager
def tiny(X=X, y=Y, solver="auto", n_blocks=1):
    n, p = X.shape
    weighting, recipe = Weighting(np.ones(p)), Recipe(Rows(n), np.ones(n), True, True)
    briefing = Briefing(p, None, Needs.WORKING_SET, weighting)
    with LocalEngine(InMemory(X).pieces(n_blocks, 1), briefing, 1, False) as engine:
        sample, design = Sample(y, np.empty((n, 0)), np.ones(n), True), Design(recipe, weighting)
        run(engine, design.learn_all())
        options = Options(solver, Goal(1e-9, 50_000), None, False, False, 400, np.zeros(1, int), lambda _: p, 1)
        problem = Problem(sample, design, CheckLoss(0.5, sample.weights), Family("lasso"))
        yield engine, problem, options, Candidates(problem, options)


def lasso(l1):
    return Penalty(np.full(2, float(l1)), np.zeros(2))


def test_the_check_loss_and_its_dual_set():
    loss, residual = CheckLoss(0.25, np.array([1.0, 2, 0])), np.array([4.0, -2, 9])
    assert loss.value(residual) == 0.25 * 4 + 2 * 0.75 * 2
    np.testing.assert_array_equal(loss.project(np.array([1.0, -1, 1])), [0.25, -1, 0])
    assert (loss.gauge(np.array([0.1, -3, 0])), loss.gauge(np.array([0.1, -1, 0]))) == (2, 1)
    assert loss.degrees_of_freedom(residual, np.array([0.25, -1, 0])) == 1
    assert loss.held_out(residual, np.array([1, 2]), np.array([0.5, 0.5])) == (1.5 + 2.25) / 2


def test_what_violators_cost_a_dual_bound():
    gradient, every = np.array([4.0, -2, 1]), np.arange(3)
    assert Penalty(np.ones(3), np.zeros(3)).excess(gradient, every[:2]) == (0.25, np.inf, False)
    assert Penalty(np.ones(3), np.full(3, 2.0)).excess(gradient, every[:2]) == (0.25, (9 + 1) / 4, False)
    assert Penalty(np.array([2.0, 2, 0]), np.zeros(3)).excess(gradient, every[::2]).bounds == [(0, 0)]
    group = GroupPenalty(np.zeros(2), np.zeros(2), np.ones(2, int), np.array([0, 2.5]))
    assert group.excess(np.array([3.0, 4]), BOTH).factor == pytest.approx(0.5)
    assert Excess(0.5, 1.0).join(Excess(0.8, 2.0, True)) == (0.5, 3.0, True)


def test_the_certificate_of_the_empty_model():
    """The loss is 3 and θ = sign(y) / 2 has Xᵀθ = (2, 0). Under a bound of 1 it is halved, for a dual value of 1.5."""
    with tiny() as (engine, problem, _, _):
        point = run(engine, evaluate(problem, BOTH, np.zeros(2), np.zeros(1), np.sign(Y)))
    np.testing.assert_allclose(point.gradient, [2, 0], atol=1e-15)
    assert judge(problem, point, lasso(1)) == pytest.approx((3, 1, 0.5))
    assert judge(problem, point, lasso(2)) == pytest.approx((3, 0, 1))
    assert judge(problem, point, Penalty(np.ones(2), np.ones(2))) == pytest.approx((3, 0.5 / 2.5, 1))
    assert certify(problem, point, Excess(stray=True), 0.0).gap > 1e6


def test_a_huge_residual_does_not_dilute_the_gap():
    """θ has the wrong sign in two rows, which costs 2. With the outlier capped at 30, the dual value is 14.5."""
    with tiny(y=np.array([1e9, 1, -1, -1])) as (engine, problem, _, _):
        point = run(engine, evaluate(problem, BOTH, np.zeros(2), np.zeros(1), np.array([1.0, -1, 1, -1])))
    assert judge(problem, point, lasso(2)).gap == pytest.approx(2 / 14.5)


def test_evaluation_makes_theta_feasible():
    with tiny() as (engine, problem, _, _):
        theta = np.array([9, 0.4, 0.1, -0.3])
        point = run(engine, evaluate(problem, BOTH, np.array([1.0, 0]), np.array([0.5]), theta, BOTH[:1]))
    np.testing.assert_allclose(point.residual, [1.5, -0.5, -0.5, -0.5])
    np.testing.assert_allclose([point.theta.sum(), X[:, 0] @ point.theta], 0, atol=1e-12)
    assert 0 < np.abs(point.theta).max() <= 0.5


@pytest.mark.parametrize("solver", ["auto", "ppa", "ppa-plain"])
def test_each_solver_finds_the_optimum(solver):
    """β = (1, 0) leaves only the first row a residual, of 2: a loss of 1 and a penalty of 1.5."""
    with tiny(solver=solver) as (engine, problem, options, _):
        attempt = Attempt(run(engine, evaluate(problem, BOTH, np.zeros(2), np.zeros(1), np.zeros(4))), Work())
        run(engine, solve_convex(problem, options, Learnt(), lasso(1.5), attempt, options.goal))
    assert judge(problem, attempt.point, lasso(1.5))[:2] == pytest.approx((2.5, 0), abs=1e-8)
    np.testing.assert_allclose(attempt.point.beta, [1, 0], atol=1e-6)


def test_the_simplex_finds_a_weighted_median():
    weights, none = np.array([1.0, 1, 1, 5]), np.empty(0, np.intp)
    program = simplex.Program(np.ones((1, 4)), -weights / 2, weights / 2, np.zeros(1), np.zeros(1))
    solution = simplex.solve(program, np.zeros(1), np.array([1.0, 2, 3, 4]), np.zeros(4), none, none, 10)
    assert (solution.status, solution.beta.tolist(), solution.theta.tolist()) == (0, [4], [-0.5, -0.5, -0.5, 1.5])


@pytest.mark.parametrize("spare_bytes", [0, 2**27])
def test_a_pass_reduces_to_what_dense_numpy_gives(spare_bytes, rng):
    """Twice, so that the second starts from what the first left; without spare bytes, path by path."""
    values = rng.normal(size=(30, 700))
    standardized = (values - values.mean(axis=0)) / values.std(axis=0)
    with tiny(values, rng.normal(size=30), n_blocks=3) as (engine, problem, _, candidates):
        engine._worker.spare_bytes = spare_bytes
        problems = problem, Problem(problem.sample, problem.design, problem.loss, problem.family)
        strength = Strength(0.4, np.array([5]), np.array([0.01]))
        penalty = problem.penalty(np.arange(700), strength)
        for thetas in rng.normal(size=(2, 2, 3, 30)):
            queries = [[Query(theta, strength, 10, True) for theta in own] for own in thetas]
            fits = [screen(each, candidates.terms, BOTH, own) for each, own in zip(problems, queries, strict=True)]
            findings = [finding for own in run(engine, together(fits)) for finding in own]
            for finding, gradient in zip(findings, thetas.reshape(6, 30) @ standardized, strict=True):
                nearest = np.sort(np.argsort(penalty.slack(gradient))[:10])
                np.testing.assert_array_equal(finding.shortlist.columns, nearest)
                np.testing.assert_allclose(finding.shortlist.size, np.abs(gradient[nearest]))
                assert finding.excess == pytest.approx(excess_of(problem, penalty, gradient))
    assert penalty.l1[4:6] == pytest.approx([12, 0.12])
    assert engine.n_passes == (2 if spare_bytes else 4)


def test_an_error_after_a_fork_does_not_carry_the_results_of_its_parts():
    def part():
        yield from ()
        return "values of people"

    def whole():
        yield from together([part(), part()])
        raise ValueError("later")

    with pytest.raises(ValueError, match="later") as caught:
        run(None, whole())
    assert caught.value.__context__ is None


@pytest.mark.filterwarnings("ignore:At tau")
def test_the_drivers_memory_does_not_grow_with_features_times_levels_times_folds(rng, monkeypatch):
    monkeypatch.setattr("fsqrppa_dask.engine.memory.spare_for_passes", lambda *_: 2**20)
    calls, peaks = rng.integers(0, 3, (60, 60_000), np.int8), []
    y = 3.0 * calls[:, 0] + rng.normal(size=60)
    for taus in [0.5], [0.5], np.linspace(0.3, 0.7, 9):
        tracemalloc.start()
        DaskFSQR(taus, alpha=[0.35, 0.3], n_folds=3, n_threads=1).fit(calls, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2 * 60_000 * 8 * 4  # 2 bytes for each feature and further path


def test_stop_reasons():
    goal = Goal(1e-4, 10)
    reasons = [goal.reason(*state) for state in ((1e-4, 10), (2e-4, 10), (2e-4, 9), (np.nan, 10))]
    assert reasons == [Stop.CONVERGED, Stop.MAX_ITER, Stop.ROUNDING, Stop.MAX_ITER]
    assert [goal.goes_on(*state) for state in ((1e-4, 0), (2e-4, 9), (2e-4, 10))] == [False, True, False]


def test_when_a_path_has_turned():
    noisy, valley = np.ones(12, bool), [3, 2, 1, 1.01, 1.02, 1.03, 1.04]
    assert termination.best([3, 1 + 1e-13, 1, 2]) == 1
    assert termination.loss_has_turned(valley, noisy, 10_000)
    assert not termination.loss_has_turned(valley, noisy, 100)  # within the sampling error
    assert not termination.loss_has_turned(valley[:-1], noisy, 10_000)
    assert not termination.loss_has_turned(valley, ~noisy, 10_000)
    assert not termination.loss_has_turned([*valley, 1.035], noisy, 10_000)
    assert termination.hbic_has_turned(valley[:-1], noisy, 0.002)
    assert not termination.hbic_has_turned(valley[:-1], noisy, 0.004)
    assert termination.hbic_has_turned([1, np.inf], ~noisy, 1)


def test_folds_count_by_their_weight():
    with tiny() as (_, problem, _, _):
        validation = CrossValidation([problem] * 2, np.array([[1.0, 0, 0, 0], [0, 1, 1, 1]]), np.ones(3, bool))
    assert validation.pooled([[4, 8, 1], [0, 4]], stop_early=True) == ([1, 5], False)


def test_the_shared_dual_set_bounds_what_evaluation_returns(rng):
    """Making θ orthogonal to a covariate pushes it out of the set, so it must be drawn back."""
    with tiny(rng.normal(size=(40, 2)), rng.normal(size=40)) as (engine, problem, _, _):
        problem = Problem(
            problem.sample, problem.design, SharedLoss(np.array([0.3, 0.6]), problem.sample.weights), problem.family
        )
        point = run(engine, evaluate(problem, BOTH, np.zeros(2), np.zeros(1), 50 * problem.sample.y, BOTH))
    np.testing.assert_allclose(point.gradient, 0, atol=1e-9)
    assert problem.loss.gauge(point.theta) == pytest.approx(1)


def test_only_true_copies_of_a_column_are_marked(rng):
    values = rng.normal(size=(20, 3000))
    values[:, 7], values[:, 9], values[:, 11] = values[:, 2], 5 - 3 * values[:, 2], values[:, 2] + 1e-6 * values[:, 3]
    with tiny(values, rng.normal(size=20)) as (_, problem, _, _):
        assert np.flatnonzero(~problem.design.facts(np.arange(3000)).eligible(skips_copies=True)).tolist() == [7, 9]
