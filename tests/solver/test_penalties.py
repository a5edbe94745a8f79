"""Penalties, weights, covariates, several levels, paths and selection."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import assert_optimal, deviations, highs, objective, pinball, regression, residuals

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.solver.grid import pivotal_alpha

SOLVERS = pytest.mark.parametrize("solver", ["auto", "ppa"])


@pytest.mark.parametrize("solver", ["auto", "ppa-plain"])
@pytest.mark.parametrize("ratio", [0, 0.5, 0.99])
@pytest.mark.parametrize("standardize", [True, False])
def test_elastic_net_against_a_conic_solver(ratio, standardize, solver, rng):
    X, y = regression(rng, 60, 80)
    X, y, factor = X * rng.uniform(0.5, 2, 80), 3 * y, rng.uniform(0.5, 2, 80) * (np.arange(80) != 5)
    model = DaskFSQR(
        0.7,
        alpha=0.05,
        penalty="elasticnet",
        l1_ratio=ratio,
        standardize=standardize,
        penalty_factor=factor,
        solver=solver,
    )
    model.fit(X, y)
    b0, b = cp.Variable(), cp.Variable(80)
    r, scaled = y - b0 - X @ b, cp.multiply(deviations(X) if standardize else 1, b)
    total = cp.sum(cp.maximum(0.7 * r, -0.3 * r)) / 60 + 0.05 * factor @ (
        ratio * cp.abs(scaled) + (1 - ratio) * scaled**2 / 2
    )
    best = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    b0.value, b.value = model.intercept_, model.coef_
    assert -1e-7 <= total.value / best - 1 <= model.dual_gap_ + 1e-7 <= 1.01e-4
    assert model.path_.objective.item() == pytest.approx(total.value)


def derivative(penalty, size, alpha):
    if penalty == "scad":
        return np.where(size <= alpha, alpha, np.maximum(3.7 * alpha - size, 0) / 2.7)
    return np.maximum(alpha - size / 3, 0)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(("solver", "tol"), [("auto", 1e-4), ("ppa", 1e-8)])
def test_concave_penalties_are_algorithm_2(penalty, steps, solver, tol, rng):
    X, y = regression(rng, 150, 60)
    y, scale, l1 = y / 4, deviations(X), np.full(60, 0.06)
    for _ in range(steps):
        l1 = derivative(penalty, np.abs(highs(X, y, 0.4, l1 * scale)[1] * scale), 0.06)
    best, _ = highs(X, y, 0.4, l1 * scale)
    model = DaskFSQR(0.4, alpha=0.06, penalty=penalty, lla_steps=steps, solver=solver, tol=tol).fit(X, y)
    assert (l1 == 0).any()
    assert pinball(residuals(model, X, y), 0.4) + l1 @ np.abs(model.coef_ * scale) == pytest.approx(best, rel=1e-6)


@SOLVERS
@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_concave_paths_remove_the_lassos_bias(penalty, solver, rng):
    X, y = regression(rng, 400, 200, signal=3)
    truth = np.r_[2, -1.5, 1, np.zeros(197)]
    concave, lasso = (DaskFSQR(penalty=name, solver=solver).fit(X, y) for name in (penalty, "lasso"))
    assert np.flatnonzero(concave.coef_).tolist() == [0, 1, 2]
    assert np.abs(concave.coef_ - truth).sum() < np.abs(lasso.coef_ - truth).sum() / 2


@pytest.mark.parametrize("ratio", [0, 0.5])
def test_elastic_net_paths_bracket_their_best(ratio, rng):
    X, y = regression(rng, 400, 100, signal=30)
    model = DaskFSQR(penalty="elasticnet", l1_ratio=ratio).fit(X, y, validation=0.3)
    assert model.path_.alpha[-1] < model.alpha_ < model.path_.alpha[0]
    assert model.score(X, y) > 0.5


def test_weights_are_repeated_rows(rng):
    X, y = regression(rng)
    counts = rng.integers(0, 4, 120)
    weighted = DaskFSQR(0.37, alpha=0.02).fit(X, y, sample_weight=counts * 1e6)
    repeated = DaskFSQR(0.37, alpha=0.02).fit(X.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-8)
    assert weighted.dropped_ == {"zero weight": np.sum(counts == 0)}


@SOLVERS
def test_very_uneven_weights(solver, rng):
    X, y = regression(rng, 500, 40)
    weights = np.exp(2 * rng.normal(size=500))
    assert_optimal(DaskFSQR(alpha=0.02, solver=solver).fit(X, y, sample_weight=weights), X, y, weights=weights)


@SOLVERS
def test_collinear_constant_and_rare_covariates(solver, rng):
    X, y = regression(rng, 2000, 30)
    dummies = np.eye(4)[rng.integers(0, 4, 2000)]
    covariates = np.column_stack(
        [dummies, np.full(2000, 0.7), X[:, 0], 1e4 + rng.normal(size=2000), np.arange(2000) < 2]
    )
    assert_optimal(DaskFSQR(0.8, alpha=0.01, solver=solver).fit(X, y, covariates=covariates), X, y, covariates)


def test_text_covariates_are_encoded(rng):
    X, y = regression(rng)
    frame = pd.DataFrame({"site": rng.choice(["b", "a", "c"], 120), "age": rng.normal(50, 5, 120)})
    numbers = np.column_stack([frame.site == "b", frame.site == "c", frame.age])
    model = DaskFSQR(alpha=0.03).fit(X, y, covariates=frame)
    assert model.covariate_names_ == ["site=b", "site=c", "age"]
    assert_optimal(model, X, y, numbers)
    np.testing.assert_allclose(model.predict(X, frame[["age", "site"]]), y - residuals(model, X, y, numbers))
    with pytest.raises(ValueError, match=r"'site' has levels that training did not see: 'z'"):
        model.predict(X, frame.assign(site="z"))
    with pytest.raises(ValueError, match="fitted with the covariates"):
        model.predict(X)


def test_rows_with_a_missing_response_are_dropped_and_counted(rng):
    X, y = regression(rng)
    model = DaskFSQR(alpha=0.03).fit(X, np.where(np.arange(120) % 4, y, np.nan))
    assert (model.n_samples_, model.dropped_, len(model.dual_coef_)) == (90, {"missing response": 30}, 90)
    assert_optimal(model, X[np.arange(120) % 4 > 0], y[np.arange(120) % 4 > 0])


@SOLVERS
def test_several_levels_equal_separate_fits(solver, rng):
    X, y = regression(rng, 300, 50)
    taus = [0.2, 0.5, 0.8]
    joint = DaskFSQR(taus, solver=solver).fit(X, y)
    assert joint.coef_.shape == (3, 50)
    assert joint.dual_coef_.shape == (3, 300)
    assert joint.predict(X).shape == (300, 3)
    for i, tau in enumerate(taus):
        single = DaskFSQR(tau, solver=solver).fit(X, y)
        assert joint.alpha_[i] == pytest.approx(single.alpha_)
        np.testing.assert_allclose(
            joint.path_.sel(tau=tau).dropna("alpha").objective, single.path_.objective, rtol=1e-4
        )
        assert joint.coef_path()[i].shape == single.coef_path().shape


@SOLVERS
def test_a_given_path_is_fitted_exactly_and_scored_by_hbic(solver, rng):
    X, y = regression(rng, 200, 120)
    alphas = np.geomspace(0.3, 0.03, 8)
    model = DaskFSQR(0.3, alpha=rng.permutation(alphas), solver=solver).fit(X, y)
    np.testing.assert_array_equal(model.path_.alpha, alphas)
    coefs, scores = model.coef_path().toarray(), []
    for i, alpha in enumerate(alphas):
        loss, size = pinball(y - model.intercept_path()[i] - X @ coefs[i], 0.3), np.count_nonzero(coefs[i])
        value = loss + alpha * deviations(X) @ np.abs(coefs[i])
        assert value == pytest.approx(model.path_.objective[i].item())
        assert value / highs(X, y, 0.3, alpha * deviations(X))[0] - 1 <= model.path_.gap[i] + 1e-9
        scores.append(
            np.log(200 * loss) + size * np.log(np.log(200)) * np.log(120) / 200 if size <= 200 / np.log(200) else np.inf
        )
    np.testing.assert_allclose(model.path_.score, scores)
    assert model.alpha_ == alphas[np.argmin(scores)]


def test_the_automatic_grid_starts_where_the_first_feature_enters(rng):
    X, y = regression(rng, 201, 50)
    covariates = rng.normal(size=(201, 1))
    top = DaskFSQR(0.3).fit(X, y, covariates=covariates).path_.alpha[0].item()
    sizes = [
        np.count_nonzero(DaskFSQR(0.3, alpha=top * s).fit(X, y, covariates=covariates).coef_) for s in (1.0, 0.999)
    ]
    assert sizes == [0, 1]


def test_pivotal_alpha_matches_simulation(rng):
    scale = rng.uniform(0.5, 2, 300)
    X = rng.normal(size=(1000, 300)) * scale
    simulated = np.quantile(np.abs((0.3 - (rng.random((2000, 1000)) <= 0.3)) @ X).max(axis=1), 0.9)
    counts = np.bincount(np.rint(100 * np.log(scale.max() / scale)).astype(int))
    assert pivotal_alpha(scale.max() * np.sqrt(1000 * 0.3 * 0.7), counts) == pytest.approx(simulated, rel=0.03)


def test_validation_rows_are_only_scored(rng):
    X, y = regression(rng, 400, 60)
    held, weights = np.arange(400) % 3 == 0, rng.uniform(0.5, 2, 400)
    X[held] += 0.1
    model = DaskFSQR(0.6).fit(X, y, validation=held, sample_weight=weights)
    assert model.n_samples_ == np.sum(~held)
    assert_optimal(model, X[~held], y[~held], weights=weights[~held])
    fits = model.intercept_path()[:, None] + model.coef_path() @ X[held].T
    losses = [pinball(y[held] - fit, 0.6, weights[held]) for fit in fits]
    np.testing.assert_allclose(model.path_.score, losses)
    assert model.alpha_ == model.path_.alpha[np.argmin(losses)]


def test_a_validation_fraction_is_seeded(rng):
    X, y = regression(rng, 300, 30)
    fits = [DaskFSQR(alpha=0.02, random_state=seed).fit(X, y, validation=0.25) for seed in (1, 1, 2)]
    assert fits[0].n_samples_ == 225
    assert objective(fits[0], X, y) == objective(fits[1], X, y) != objective(fits[2], X, y)


def test_hbic_never_interpolates(rng):
    X, y = regression(rng, 100, 400, signal=2)
    assert np.count_nonzero(DaskFSQR(alpha=np.geomspace(0.5, 1e-4, 30)).fit(X, y).coef_) < 10


def test_selection_warnings_say_what_to_do(rng):
    X, y = regression(rng, 300, 40)
    with pytest.warns(UserWarning, match="HBIC chose the empty model.*validation="):
        DaskFSQR().fit(X, rng.normal(size=300))
    with pytest.warns(UserWarning, match="edge of the grid.*goes lower"):
        DaskFSQR(alpha=[0.2, 0.15]).fit(X, y)
    with pytest.warns(UserWarning, match="edge of the grid.*larger values"):
        DaskFSQR(alpha=[0.01, 0.001]).fit(X, y)
