"""Group and sparse-group lasso against a conic solver."""

import signal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import acting_at, assert_optimal, deviations, genotypes, impute, regression, signalling

from fsqrppa_dask import DaskFSQR, write_store


def assert_conic_optimum(model, X, y, labels, covariates=None, weights=None):
    X, n = impute(X, weights), len(y)
    w = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    factor = np.ones(X.shape[1]) if model.penalty_factor is None else model.penalty_factor
    ratio = model.l1_ratio if model.penalty == "sparse-group" else 0
    b0, b, gamma = cp.Variable(), cp.Variable(X.shape[1]), cp.Variable(1 if covariates is None else covariates.shape[1])
    r = y - b0 * model.fit_intercept - X @ b - (0 if covariates is None else covariates @ gamma)
    scaled = cp.multiply(deviations(X, weights) if model.standardize else 1, b)
    members = [np.flatnonzero((labels == label) & (factor > 0)) for label in set(labels)]
    norms = sum(np.linalg.norm(factor[at]) * cp.norm(scaled[at]) for at in members if len(at))
    total = w @ cp.maximum(model.tau * r, (model.tau - 1) * r) + model.alpha_ * (
        ratio * factor @ cp.abs(scaled) + (1 - ratio) * norms
    )
    best = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    b0.value, b.value = model.intercept_, model.coef_
    gamma.value = np.zeros(1) if covariates is None else model.covariate_coef_
    assert -1e-7 <= total.value / best - 1 <= model.dual_gap_ + 1e-7 <= 1.01e-4
    assert model.path_.objective.sel(alpha=model.alpha_).item() == pytest.approx(total.value)


@pytest.mark.parametrize(
    "penalty", [{"penalty": "group"}, *({"penalty": "sparse-group", "l1_ratio": r} for r in (0, 0.5, 0.99))], ids=str
)
@pytest.mark.parametrize(
    ("standardize", "intercept", "extras"), [(True, True, False), (False, True, True), (True, False, True)]
)
def test_objective(penalty, standardize, intercept, extras, rng):
    X, y = regression(rng, 100, 160)
    X, labels = X * rng.uniform(0.5, 3, 160) + 0.3, np.r_[np.zeros(70), rng.integers(1, 40, 90)][rng.permutation(160)]
    X[:, 9], X[:, 10] = 1.5, X[:, 11]
    covariates, weights, factor = (
        (rng.normal(size=(100, 2)), rng.uniform(0.3, 2, 100), rng.choice([0, 1, 2], 160, p=[0.02, 0.7, 0.28]))
        if extras
        else [None] * 3
    )
    model = DaskFSQR(
        0.3,
        alpha=0.025,
        groups=labels,
        standardize=standardize,
        fit_intercept=intercept,
        penalty_factor=factor,
        n_blocks=7,
        **penalty,
    )
    assert_conic_optimum(
        model.fit(X, y, covariates=covariates, sample_weight=weights), X, y, labels, covariates, weights
    )


@pytest.mark.parametrize(
    "params", [{"groups": np.arange(40)}, {"groups": [None] * 40}, {"groups": np.arange(40) // 4, "alpha": 0}]
)
def test_groups_of_one_are_the_lasso(params, rng):
    X, y = regression(rng)
    assert_optimal(DaskFSQR(**{"alpha": 0.03, "penalty": "group"} | params).fit(X, y), X, y)


@pytest.mark.parametrize("penalty", ["group", "sparse-group"])
def test_the_path_begins_at_alpha_max_and_selects_whole_groups(penalty, rng):
    X, y = regression(rng, 401, 200, signal=10)
    labels = np.arange(200) // 5
    model = DaskFSQR(penalty=penalty, groups=labels).fit(X, y)
    assert {0, 1} <= set(labels[model.coef_ != 0])
    assert len(set(labels[model.coef_ != 0])) < 6
    assert penalty != "group" or np.count_nonzero(model.coef_) % 5 == 0
    assert_conic_optimum(model, X, y, labels)
    top = model.path_.alpha[0].item()
    assert [
        DaskFSQR(alpha=top * s, penalty=penalty, groups=labels, tol=1e-7).fit(X, y).coef_.any() for s in (1, 0.99)
    ] == [False, True]
    validated = DaskFSQR(penalty=penalty, groups=labels, selection="cv", n_folds=3, n_alphas=20).fit(X, y)
    assert validated.coef_[:10].all()


@pytest.mark.parametrize("solver", ["auto", "ppa"])
def test_groups_that_span_workers_and_block_types_and_survive_a_kill(solver, rng, tmp_path, client, monkeypatch):
    _, X, y = genotypes(rng, 200, 240)
    X[:, 120:] *= 0.75
    labels, store = rng.integers(0, 50, 240), write_store(tmp_path / "x.zarr", X, y, n_blocks=8)
    client.wait_for_workers(2, timeout=60)
    with acting_at(monkeypatch, ("StartSteps", 5, signalling(client, signal.SIGKILL))):
        model = DaskFSQR(alpha=0.02, penalty="group", groups=labels, client=client, solver=solver).fit(store)
    assert_conic_optimum(model, X, y, labels)


def test_labels_of_any_type_or_by_id(rng):
    X, y = regression(rng, 100, 6)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    forms = (
        [1, 2, 1, 2, 3, 4],
        ["x", (0, 1), "x", (0, 1), None, np.nan],
        {"d": "B", "a": "A", "c": "A", "b": "B", "z": "A"},
    )
    fits = [DaskFSQR(alpha=0.1, penalty="group", groups=groups).fit(frame, y).coef_ for groups in forms]
    np.testing.assert_array_equal(fits[1:], [fits[0]] * 2)
    for groups, message in [
        (pd.Series(["A", "B", "A"], ["a", "a", "b"]), "Groups overlap: 'a' is in 'A', 'B'"),
        ([1, 2], "one label for each of the 6"),
        ([["A", "B"]] * 6, "cannot overlap"),
        (None, "go together"),
    ]:
        with pytest.raises(ValueError, match=message):
            DaskFSQR(penalty="group", groups=groups).fit(frame, y)
