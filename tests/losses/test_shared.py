"""Levels that share their slopes, against HiGHS and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from support import deviations, fit_counting, genotypes, impute, pinball, record_traffic, regression, with_room

from fsqrppa_dask import DaskFSQR, load_model, write_store
from fsqrppa_dask.losses import SharedLoss

pytestmark = pytest.mark.filterwarnings("ignore:At tau", "ignore:What looks like a code")
TAUS = [0.9, 0.25, 0.5]


def highs_shared(X, y, taus, l1, covariates=None, weights=None):
    """The optimum of the program with a copy of every row for each level."""
    (n, p), K = X.shape, len(taus)
    w = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    C = np.empty((n, 0)) if covariates is None else covariates
    slopes = sp.csc_array(np.tile(np.hstack([C, X, -X]), (K, 1)))
    matrix = sp.hstack([sp.kron(sp.eye(K), np.ones((n, 1))), slopes, sp.eye(n * K), -sp.eye(n * K)])
    cost = np.r_[np.zeros(K + C.shape[1]), l1, l1, np.kron(taus, w) / K, np.kron(1 - np.array(taus), w) / K]
    bounds = [(None, None)] * (K + C.shape[1]) + [(0, None)] * (2 * p + 2 * n * K)
    return linprog(cost * n, A_eq=matrix, b_eq=np.tile(y, K), bounds=bounds).fun / n


def shared_loss(model, X, y, covariates=None, weights=None):
    fitted = model.predict(X, covariates, rearrange=False)
    return np.mean([pinball(y - fitted[:, k], tau, weights) for k, tau in enumerate(model.tau)])


def assert_certified(model, value, best, rounding=1e-8):
    assert model.converged_.all()
    assert (model.coef_ == model.coef_[0]).all()
    assert -rounding <= value / best - 1 <= model.dual_gap_[0] + rounding <= model.tol + rounding


def assert_lasso_optimal(model, X, y, covariates=None, weights=None):
    l1 = model.alpha_[0] * deviations(X, weights) * (1 if model.penalty_factor is None else model.penalty_factor)
    value = shared_loss(model, X, y, covariates, weights) + l1 @ np.abs(model.coef_[0])
    assert model.path_.objective.sel(alpha=model.alpha_[0]).values == pytest.approx(value)
    assert_certified(model, value, highs_shared(X, y, model.tau, l1, covariates, weights))


def test_the_loss_by_hand():
    """The quartiles of four rows give them the scores −1/2, 0, 0, 1/2."""
    loss = SharedLoss(np.array([0.25, 0.75]), np.array([1.0, 1, 0, 1, 1]))
    assert loss.value(np.array([5.0, 1, 99, 2, -3])) == 4
    np.testing.assert_allclose(loss.project(np.array([50.0, 10, 99, 20, -30])), [0.5, 0, 0, 0, -0.5])
    np.testing.assert_allclose(loss.project(np.array([9.0, 9, 0, 0, -9])), [0.25, 0.25, 0, 0, -0.5])
    assert loss.gauge(np.array([0.5, 0.5, 0, -0.5, -0.5])) == 2
    np.testing.assert_array_equal(loss.offsets(np.array([5.0, 1, 99, 2, -3])), [-3, 2])


@pytest.mark.parametrize("ties", [0, 0.5, 0.99])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_many_rows_are_projected_as_by_sorting(scale, ties, rng):
    from sklearn.isotonic import isotonic_regression

    n, taus = 20_000, np.arange(1, 20) / 20
    v = scale * np.where(rng.random(n) < ties, rng.integers(0, 3, n), rng.standard_cauchy(n))
    scores = np.mean([tau - np.clip(n * tau - np.arange(n), 0, 1) for tau in taus], axis=0)
    loss, order = SharedLoss(taus, np.ones(n)), np.argsort(v)
    expected = v[order] - isotonic_regression(v[order] - scores)
    np.testing.assert_allclose(loss.project(v)[order], expected, atol=1e-9 + 1e-13 * np.abs(v).max())
    assert loss.value(v) == pytest.approx(scores @ v[order], rel=1e-10)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.filterwarnings("ignore:At tau")
def test_the_gap_of_a_fit_with_rough_products_holds_in_dense_numpy(shared, rng):
    calls, X, y = genotypes(rng, 5200, 700)
    taus, alpha, X = np.array([0.2, 0.4, 0.6, 0.8]), 0.002, impute(X)
    model = DaskFSQR(taus, alpha=alpha, shared=shared, n_threads=2).fit(calls, y)
    for levels in [range(4)] if shared else np.arange(4)[:, None]:
        coef, theta = model.coef_[levels[0]], model.dual_coef_[levels[0]]
        loss = np.mean([pinball(y - model.intercept_[k] - X @ coef, taus[k]) for k in levels])
        scores = np.mean([taus[k] - np.clip(len(y) * taus[k] - np.arange(len(y)), 0, 1) for k in levels], axis=0)
        assert np.count_nonzero(coef) > 200
        assert np.min(np.cumsum(np.sort(theta) - scores)) > -1e-7 < -abs(theta.sum())
        assert np.max(np.abs(theta @ X) / deviations(X)) <= len(y) * alpha * (1 + 1e-8)
        assert loss + alpha * deviations(X) @ np.abs(coef) <= theta @ y / len(y) * (1 + 1e-4)


def test_the_projection_with_weights_is_the_nearest_point(rng):
    taus, weights, v = np.array([0.1, 0.3, 0.8]), rng.uniform(0.1, 3, 25), rng.normal(size=25) / 2
    parts = cp.Variable((3, 25))
    theta = cp.sum(parts, axis=0) / 3
    inside = [parts <= np.outer(taus, weights), parts >= np.outer(taus - 1, weights), cp.sum(parts, axis=1) == 0]
    cp.Problem(cp.Minimize(cp.square(theta - v) @ (1 / weights)), inside).solve("CLARABEL")
    loss = SharedLoss(taus, weights)
    np.testing.assert_allclose(loss.project(v), theta.value, atol=1e-4)
    assert loss.gauge(3 * loss.project(v)) == pytest.approx(3)


@pytest.mark.parametrize("solver", ["auto", "ppa"])
@given(
    seed=st.integers(0, 10**6), n=st.integers(8, 90), p=st.integers(1, 90), K=st.integers(2, 6),
    alpha=st.floats(0.004, 0.15), ties=st.booleans(), extras=st.booleans(),
)  # fmt: skip
def test_random_problems(solver, seed, n, p, K, alpha, ties, extras):
    rng = np.random.default_rng(seed)
    X, y = regression(rng, n, p)
    X, y = (np.round(X), np.round(y / 2)) if ties else (X, y)
    weights, covariates, factor = None, None, None
    if extras:
        weights, covariates = np.exp(rng.normal(size=n)), rng.normal(size=(n, 2))
        factor = rng.uniform(0.2, 2, p) * (np.arange(p) != 2)
    model = DaskFSQR(rng.uniform(0.03, 0.97, K), shared=True, alpha=alpha, solver=solver, penalty_factor=factor)
    assert_lasso_optimal(model.fit(X, y, covariates=covariates, sample_weight=weights), X, y, covariates, weights)


@pytest.mark.parametrize("name", ["outlier", "perfect fit", "constant", "zero-inflated", "tight"])
def test_awkward_responses(name, rng):
    X, y = regression(rng, 100, 20)
    y = {"outlier": np.r_[1e7, y[1:]], "perfect fit": X[:, 0] - X[:, 1], "zero-inflated": np.maximum(y - 1, 0)}.get(
        name, y
    )
    model = DaskFSQR(TAUS, shared=True, n_alphas=10, tol=1e-8 if name == "tight" else 1e-4)
    if name == "constant":
        np.testing.assert_array_equal(model.fit(X, np.full(100, 3.0)).predict(X), 3)
    else:
        assert_lasso_optimal(model.fit(X, y), X, y)


@pytest.mark.parametrize(
    ("penalty", "ratio"), [("elasticnet", 0), ("elasticnet", 0.4), ("group", 0.5), ("sparse-group", 0.3)]
)
def test_other_penalties_against_cvxpy(penalty, ratio, rng):
    X, y = regression(rng, 80, 24)
    y, weights, groups = np.round(y), rng.uniform(0.3, 2, 80), np.arange(24) // 4 if "group" in penalty else None
    model = DaskFSQR(TAUS, shared=True, alpha=0.03, penalty=penalty, l1_ratio=ratio, groups=groups)
    model.fit(X, y, sample_weight=weights)
    scale, beta, intercepts, r = deviations(X, weights), cp.Variable(24), cp.Variable(3), ratio * (penalty != "group")
    rest = cp.sum_squares(beta) / 2 if groups is None else 2 * sum(cp.norm(beta[groups == g]) for g in range(6))
    errors = [y - intercepts[k] - X / scale @ beta for k in range(3)]
    loss = sum(cp.maximum(t * e, (t - 1) * e) @ weights for t, e in zip(TAUS, errors, strict=True)) / weights.sum() / 3
    program = cp.Problem(cp.Minimize(loss + 0.03 * (r * cp.norm1(beta) + (1 - r) * rest)))
    best = program.solve("CLARABEL")
    beta.value, intercepts.value = model.coef_[0] * scale, model.intercept_
    assert_certified(model, program.objective.value, best, 1e-6)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_concave_penalties_reweight_the_shared_lasso(penalty, rng):
    X, y = regression(rng, 120, 30)
    lasso = DaskFSQR(TAUS, shared=True, alpha=0.08, tol=1e-8).fit(X, y)
    model, size = (
        DaskFSQR(TAUS, shared=True, alpha=0.08, tol=1e-8, penalty=penalty).fit(X, y),
        np.abs(lasso.coef_[0]) * X.std(axis=0),
    )
    slope = np.clip((3.7 * 0.08 - size) / (2.7 * 0.08), 0, 1) if penalty == "scad" else np.maximum(1 - size / 0.24, 0)
    l1 = 0.08 * slope * X.std(axis=0)
    assert_certified(model, shared_loss(model, X, y) + l1 @ np.abs(model.coef_[0]), highs_shared(X, y, TAUS, l1), 1e-5)


def test_relax_refits_the_selected_support(rng):
    X, y = regression(rng, 200, 60)
    model = DaskFSQR(TAUS, shared=True, relax=True).fit(X, y)
    assert np.flatnonzero(model.coef_[0]).tolist() == [0, 1, 2, 3]
    assert_certified(model, shared_loss(model, X, y), highs_shared(X[:, :4], y, TAUS, np.zeros(4)))


@pytest.mark.parametrize("selection", ["hbic", "validation", "cv"])
def test_the_selected_point_is_certified_and_the_others_are_near(selection, rng):
    X, y = regression(rng, 240, 150)
    held = np.arange(240) >= 180 if selection == "validation" else None
    params = {"tau": np.arange(1, 10) / 10, "shared": True, "selection": selection, "n_alphas": 15}
    model, exact = (DaskFSQR(**params, solver=solver).fit(X, y, validation=held) for solver in ("auto", "ppa"))
    path, rows = model.path_.isel(tau=0), slice(model.n_samples_)
    assert_lasso_optimal(model, X[rows], y[rows])
    assert model.alpha_[0] == path.alpha[path.score.argmin("alpha")]
    assert path.certified.sel(alpha=model.alpha_[0])
    assert {*path.stop.values[~path.certified]} == {"approximate"}
    assert exact.path_.certified.all()
    excess = path.objective / exact.path_.objective.isel(tau=0) - 1
    assert (excess <= np.minimum(path.gap + 1e-9, 2e-3)).all()
    if held is not None:
        assert path.score.min() == pytest.approx(shared_loss(model, X[held], y[held]))


def test_ridge_with_hbic_counts_its_degrees_of_freedom(rng):
    X, y = regression(rng, 200, 10)
    model = DaskFSQR(TAUS, shared=True, penalty="elasticnet", l1_ratio=0, n_alphas=10).fit(X, y)
    assert model.path_.certified.all()
    assert model.score(X, y) > 0.4


def test_workers_get_one_vector_each_way_whatever_the_levels(client, rng, tmp_path, monkeypatch):
    calls, X, y = genotypes(rng, 600, 200)
    store, sent = write_store(tmp_path / "x.zarr", calls, y), record_traffic(monkeypatch)
    params = {"tau": np.arange(1, 20) / 20, "shared": True, "alpha": 0.02}
    remote, local = DaskFSQR(**params, solver="ppa", client=client).fit(store), DaskFSQR(**params).fit(X, y)
    np.testing.assert_allclose(remote.path_.objective, local.path_.objective, rtol=1e-4)
    np.testing.assert_allclose(DaskFSQR(**params, client=client).fit(store).coef_, local.coef_, atol=5e-3)
    assert 2 * 4 * 600 < max(size for _, names, size in sent if names == ["Step"]) < 2 * 4 * 600 + 1000


def test_streaming(rng, tmp_path, monkeypatch):
    calls, X, y = genotypes(rng, 150, 1000)
    with_room(monkeypatch, 1, 150)
    model = DaskFSQR(TAUS, shared=True).fit(write_store(tmp_path / "x.zarr", calls, y, n_blocks=10))
    assert_lasso_optimal(model, impute(X), y)


@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_checkpoint_resumes_in_descent_and_in_certification(share, rng, tmp_path):
    data, params = genotypes(rng, 200, 100)[1:], {"tau": TAUS, "shared": True, "n_alphas": 12}
    whole, resumed = DaskFSQR(**params), DaskFSQR(**params, checkpoint=tmp_path)
    total = fit_counting(whole, data)
    with pytest.raises(KeyboardInterrupt):
        fit_counting(resumed, data, int(share * total))
    assert fit_counting(resumed, data) < total
    assert resumed.alpha_ == pytest.approx(whole.alpha_)
    assert_lasso_optimal(resumed, impute(data[0]), data[1])
    with pytest.raises(ValueError, match="different shared"):
        resumed.set_params(shared=False).fit(*data)


def test_a_saved_model_keeps_its_levels(rng, tmp_path):
    X, y = regression(rng)
    model = DaskFSQR(TAUS, shared=True, n_alphas=8).fit(X, y)
    model.save(tmp_path / "m.fsqr")
    again = load_model(tmp_path / "m.fsqr")
    assert again.shared
    assert again.path_.identical(model.path_)
    np.testing.assert_array_equal(again.predict(X), model.predict(X))
    assert (model.dual_coef_.shape, len(again.coef_path())) == ((3, 120), 3)


def test_what_cannot_be_shared_is_explained(rng):
    X, y = regression(rng)
    with pytest.raises(ValueError, match="needs fit_intercept=True"):
        DaskFSQR(TAUS, shared=True, fit_intercept=False).fit(X, y)
    with pytest.raises(ValueError, match="fits each level alone"):
        DaskFSQR(TAUS, shared=True, solver="ppa-plain").fit(X, y)
    with pytest.warns(UserWarning, match="shared=True has no effect"):
        DaskFSQR(shared=True, alpha=0.1).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="tau=0.25 to 0.9.*max_iter"):
        assert not DaskFSQR(TAUS, shared=True, alpha=0.01, max_iter=40).fit(X, y).converged_.any()


@pytest.mark.filterwarnings("ignore:At tau")
def test_a_weak_ridge_on_few_haplotypes_does_not_run_away(rng):
    founders = rng.integers(0, 2, (12, 2, 64))
    X = np.hstack([own[rng.integers(0, 2, (2, 120))].sum(axis=0) for own in founders]).astype(np.int8)
    X ^= (rng.random(X.shape) < 0.003) & (X < 2)
    y, alphas = rng.normal(size=120) + X[:, ::50].sum(axis=1) / 3, np.geomspace(0.3, 0.0003, 5)
    model = DaskFSQR(np.arange(1, 20) / 20, shared=True, penalty="elasticnet", l1_ratio=0, alpha=alphas)
    assert (np.diff(model.fit(X, y, validation=0.1).path_.objective.values[0]) < 0).all()
