"""Objectives and certificates against HiGHS."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor
from support import assert_optimal, deviations, genotypes, highs, objective, pinball, regression

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.solver.certificate import move_to

pytestmark = pytest.mark.filterwarnings("ignore:At tau=.*only about", "ignore:The response is binary")
SOLVERS = pytest.mark.parametrize("solver", ["auto", "ppa"])


@SOLVERS
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_alpha_means_what_it_does_in_scikit_learn(solver, tau, rng):
    X, y = regression(rng)
    ours = DaskFSQR(tau, alpha=0.02, standardize=False, solver=solver).fit(X, y)
    theirs = QuantileRegressor(quantile=tau, alpha=0.02).fit(X, y)
    best = pinball(y - theirs.predict(X), tau) + 0.02 * np.abs(theirs.coef_).sum()
    assert -1e-9 <= objective(ours, X, y) / best - 1 <= ours.dual_gap_ + 1e-9 <= 1e-4


@SOLVERS
@given(
    seed=st.integers(0, 10**6), n=st.integers(5, 150), p=st.integers(1, 150), tau=st.floats(0.02, 0.98),
    alpha=st.floats(0.002, 0.2), standardize=st.booleans(), intercept=st.booleans(), extras=st.booleans(),
)  # fmt: skip
def test_random_problems(solver, seed, n, p, tau, alpha, standardize, intercept, extras):
    rng = np.random.default_rng(seed)
    X, y = regression(rng, n, p)
    X = X * rng.uniform(0.3, 3, p) + rng.normal(size=p)
    weights, covariates, factor = None, None, None
    if extras:
        weights, covariates = rng.uniform(0.1, 3, n), rng.normal(size=(n, 2))
        factor = rng.uniform(0.2, 2, p) * (np.arange(p) != 2)
    model = DaskFSQR(
        tau, alpha=alpha, solver=solver, standardize=standardize, fit_intercept=intercept, penalty_factor=factor
    )
    model.fit(X, y, covariates=covariates, sample_weight=weights)
    assert_optimal(model, X, y, covariates, weights)


def test_an_interpolating_fit_converges_in_good_time():
    """β must travel far where X β hardly moves. Taking that for drift drove the primal weight to its limit."""
    rng = np.random.default_rng(759919)
    X, y = regression(rng, 55, 114)
    X = X * rng.uniform(0.3, 3, 114) + rng.normal(size=114)
    weights, covariates = rng.uniform(0.1, 3, 55), rng.normal(size=(55, 2))
    factor = rng.uniform(0.2, 2, 114) * (np.arange(114) != 2)
    model = DaskFSQR(alpha=0.002, solver="ppa", fit_intercept=False, penalty_factor=factor, max_iter=30_000)
    assert_optimal(model.fit(X, y, covariates=covariates, sample_weight=weights), X, y, covariates, weights)


def awkward(name, rng):
    X, y = regression(rng, 150, 30)
    dummies = np.eye(6)[rng.integers(0, 6, 150)]
    return {
        "wide": lambda: regression(rng, 40, 600),
        "tall": lambda: regression(rng, 4000, 25),
        "duplicate columns": lambda: (np.hstack([X, X[:, :10], -2 * X[:, :5] + 1]), y),
        "constant columns": lambda: (np.hstack([np.full((150, 2), 0.1), X, np.zeros((150, 1))]), y),
        "only constant columns": lambda: (np.ones((150, 3)), y),
        "all-missing column": lambda: (np.hstack([X, np.full((150, 1), np.nan)]), y),
        "missing values": lambda: (np.where(rng.random(X.shape) < 0.1, np.nan, X), y),
        "genotypes": lambda: genotypes(rng)[1:],
        "all dummies": lambda: (np.hstack([dummies, X[:, :3]]), y + dummies @ np.arange(6)),
        "duplicate rows": lambda: (np.tile(X[:50], (3, 1)), np.tile(y[:50], 3)),
        "tied y": lambda: (X, np.round(y / 2)),
        "tied y and X": lambda: (np.round(X), np.round(y / 3)),
        "binary y": lambda: (X, (y > 0) * 1.0),
        "constant y": lambda: (X, np.full(150, 3.3)),
        "zero-inflated y": lambda: (X, np.maximum(y - 1.5, 0)),
        "perfect fit": lambda: (X, X[:, :3] @ [1, -2, 3] + 5),
        "tiny y": lambda: (X, y * 1e-12),
        "huge y": lambda: (X, y * 1e12),
        "offset y": lambda: (X, y + 1e7),
        "outlier": lambda: (X, np.where(np.arange(150) == 7, 1e7, y)),
        "column scales": lambda: (X * np.logspace(-6, 6, 30), y),
        "column offsets": lambda: (X + 1e5, y),
        "two rows": lambda: (X[:2], y[:2]),
    }[name]()


AWKWARD = [
    "wide", "tall", "duplicate columns", "constant columns", "only constant columns", "all-missing column",
    "missing values", "genotypes", "all dummies", "duplicate rows", "tied y", "tied y and X", "binary y", "constant y",
    "zero-inflated y", "perfect fit", "tiny y", "huge y", "offset y", "outlier", "column scales", "column offsets",
    "two rows",
]  # fmt: skip


@SOLVERS
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(("tau", "alpha", "standardize"), [(0.5, 0.02, True), (0.8, 0.004, False), (0.3, 0.0, True)])
def test_awkward_problems(name, solver, tau, alpha, standardize, rng):
    X, y = awkward(name, rng)
    assert_optimal(DaskFSQR(tau, alpha=alpha, standardize=standardize, solver=solver).fit(X, y), X, y)


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_perfect_fit_does_not_drift_among_its_solutions(seed):
    X, y = regression(np.random.default_rng(seed), 40, 600)
    model = DaskFSQR(0.3, alpha=0.0, solver="ppa", max_iter=5000).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-8)
    assert np.abs(model.coef_).max() < 10


@SOLVERS
@pytest.mark.filterwarnings("ignore:At tau")
@pytest.mark.parametrize("name", AWKWARD)
def test_automatic_path_on_awkward_problems(name, solver, rng):
    X, y = awkward(name, rng)
    model = DaskFSQR(0.7, solver=solver, n_alphas=15).fit(X, y)
    assert_optimal(model, X, y)
    assert model.path_.gap.max() <= 1e-4


@SOLVERS
@pytest.mark.parametrize("tau", [0.001, 0.01, 0.99, 0.999])
def test_extreme_levels(tau, solver, rng):
    X, y = regression(rng, 300, 20)
    assert_optimal(DaskFSQR(tau, alpha=min(tau, 1 - tau) / 3, solver=solver).fit(X, y), X, y)


@SOLVERS
def test_an_outlier_does_not_loosen_the_fit(solver, rng):
    X, y = regression(rng, 300, 10)
    fits = [DaskFSQR(alpha=0.01, solver=solver).fit(X, np.where(np.arange(300) == 0, size, y)) for size in (50, 1e12)]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=0.02)


@SOLVERS
def test_one_column_and_many_rows_in_linear_memory(solver, rng):
    X, y = regression(rng, 50_000, 1)
    DaskFSQR(0.3, alpha=0.01, solver=solver).fit(X[:100], y[:100])
    tracemalloc.start()
    model = DaskFSQR(0.3, alpha=0.01, solver=solver).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * y.nbytes

    def profile(slope):
        rest = y - slope * X[:, 0]
        return pinball(rest - np.quantile(rest, 0.3, method="inverted_cdf"), 0.3) + 0.01 * X.std() * abs(slope)

    from scipy.optimize import minimize_scalar

    best = minimize_scalar(profile, bounds=(0, 4), options={"xatol": 1e-10}).fun
    assert -1e-9 <= objective(model, X, y) / best - 1 <= model.dual_gap_ + 1e-9 <= 1e-4


@SOLVERS
def test_many_tied_rows(solver, rng):
    X = rng.binomial(2, 0.3, (3000, 12)).astype(float)
    y = np.maximum(np.round(X[:, 0] + X[:, 1] - 1 + rng.normal(size=3000)), 0)
    assert_optimal(DaskFSQR(0.6, alpha=0.003, solver=solver).fit(X, y), X, y)


@SOLVERS
def test_a_support_beyond_the_simplex(solver, rng):
    X, y = regression(rng, 500, 600, signal=300)
    model = DaskFSQR(0.4, alpha=0.008, solver=solver).fit(X, y)
    assert np.count_nonzero(model.coef_) > 350
    assert_optimal(model, X, y)


@SOLVERS
def test_dual_coef_is_a_certificate(solver, rng):
    X, y = regression(rng, 100, 300)
    covariates, factor = rng.normal(size=(100, 2)), np.where(np.arange(300) < 3, 0.0, 1.0)
    model = DaskFSQR(0.25, alpha=0.04, solver=solver, penalty_factor=factor).fit(X, y, covariates=covariates)
    theta = model.dual_coef_
    assert -0.75 <= theta.min() <= theta.max() <= 0.25
    np.testing.assert_allclose(theta @ np.column_stack([np.ones(100), covariates]), 0, atol=1e-9)
    assert (np.abs(theta @ X) <= 100 * 0.04 * factor * deviations(X) + 1e-8).all()
    assert objective(model, X, y, covariates) / (y @ theta / 100) - 1 == pytest.approx(model.dual_gap_, abs=1e-9)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-9])
def test_the_iteration_reaches_any_tolerance(tol, rng):
    X, y = regression(rng)
    assert_optimal(DaskFSQR(alpha=0.02, solver="ppa", tol=tol).fit(X, y), X, y, rounding=1e-10)


@pytest.mark.parametrize("solver", ["auto", "ppa", "ppa-plain"])
@pytest.mark.parametrize("max_iter", [1, 10])
def test_running_out_of_iterations_warns_with_a_true_gap(solver, max_iter, rng):
    X, y = regression(rng)
    with pytest.warns(ConvergenceWarning, match="stop reason: max_iter.*Raise max_iter"):
        model = DaskFSQR(alpha=0.01, solver=solver, max_iter=max_iter).fit(X, y)
    best, _ = highs(X, y, 0.5, 0.01 * deviations(X))
    assert not model.converged_
    assert model.path_.stop.item() == "max_iter"
    assert model.n_iter_ <= max_iter
    assert model.dual_gap_ >= objective(model, X, y) / best - 1


@pytest.mark.filterwarnings("ignore:At tau")
def test_rows_left_out_with_a_nearly_settled_theta_cannot_hold_up_the_gap(rng, monkeypatch):
    """Each is too close to its bound to be chosen, and together they make up more than the tolerance."""

    def shrunk(*args):
        point = yield from move_to(*args)
        return replace(point, theta=point.theta * (1 - 2e-4), gradient=point.gradient * (1 - 2e-4))

    monkeypatch.setattr("fsqrppa_dask.solver.path.move_to", shrunk)
    model = DaskFSQR(alpha=np.geomspace(0.02, 0.019, 5), solver="ppa", max_iter=3000).fit(*regression(rng, 5000, 30))
    assert (model.path_.gap <= 1e-4).all()
