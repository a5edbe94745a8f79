"""What a fit claims is true, and what it cannot vouch for it says."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from support import deviations, genotypes, highs, objective, pinball, regression

from fsqrppa_dask import ConformalInterval, DaskFSQR, load_model, quantile_effects, write_store
from fsqrppa_dask.fitting import task
from fsqrppa_dask.solver import path


def said_during(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("solver", ["auto", "ppa"])
@given(
    seed=st.integers(0, 10**6), tau=st.floats(0.1, 0.9), alpha=st.floats(0.005, 0.1), degree=st.integers(1, 4),
    unit=st.integers(-30, 30), spread=st.floats(0, 2), ties=st.booleans(),
)  # fmt: skip
def test_the_gap_bounds_the_excess_over_highs(solver, seed, tau, alpha, degree, unit, spread, ties):
    """HiGHS gets well-scaled covariates of the same span, and zeros for the columns that were set aside."""
    rng = np.random.default_rng(seed)
    _, X, y = genotypes(rng, 150, 30, missing=0)
    X[:, 5:8] = 1e-3 * (rng.random((150, 3)) < 0.05)
    X[:, 8] = np.where(np.arange(150) == 0, 1, 1e-4 * rng.random(150))
    year, weights = rng.uniform(1930, 1990, 150), np.exp(spread * rng.normal(size=150))
    raw, scaled = (np.vander(v, degree + 1)[:, :-1] for v in (year * 10.0**unit, (year - 1960) / 17))
    y = np.round(y + scaled[:, 0]) if ties else y + scaled[:, 0]
    model = DaskFSQR(tau, alpha=alpha, solver=solver)
    _, said = said_during(lambda: model.fit(X, y, covariates=raw, sample_weight=weights))
    assert {*model.set_aside_} <= {5, 6, 7, 8}
    assert "covariates" not in said
    X[:, model.set_aside_] = 0
    best, _ = highs(X, y, tau, alpha * deviations(X, weights), scaled, weights)
    assert model.converged_
    assert -1e-6 <= objective(model, X, y, raw, weights) / best - 1 <= model.dual_gap_ + 1e-6


@pytest.mark.parametrize("role", ["covariates", "unpenalized columns"])
@pytest.mark.parametrize("degree", range(2, 10))
def test_powers_of_a_year_are_fitted_or_named(role, degree, rng):
    year = rng.uniform(1937, 1971, 300)
    raw, scaled = (np.vander(v, degree + 1)[:, :-1] for v in (year, (year - 1954) / 10))
    y = scaled[:, 0] + 0.3 * rng.normal(size=300)
    X, covariates, alpha = (rng.normal(size=(300, 2)), raw, 9) if role == "covariates" else (raw, None, 0)
    model, said = said_during(lambda: DaskFSQR(alpha=alpha, max_iter=500).fit(X, y, covariates=covariates))
    assert (f"The {role} " in said) == (degree > 4)
    if degree <= 4:
        best, _ = highs(scaled, y, 0.5, np.zeros(degree))
        assert pinball(y - model.predict(X, covariates), 0.5) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_covariates_in_extreme_units(unit, rng):
    X, y = regression(rng)
    plain, extreme = (DaskFSQR(alpha=0.05).fit(X[:, 1:], y, covariates=X[:, :1] * u) for u in (1, unit))
    assert extreme.covariate_coef_ * unit == pytest.approx(plain.covariate_coef_)


def test_a_covariate_that_varies_only_in_held_out_rows_is_named(rng):
    X, y = regression(rng)
    covariates = pd.DataFrame({"age": rng.normal(size=120), "carrier": np.r_[1, 1e-6 * rng.random(119)]})
    with pytest.warns(UserWarning, match="covariates 'carrier' vary over a thousand times more"):
        DaskFSQR(alpha=0.05).fit(X, y, covariates=covariates, validation=np.arange(120) < 30)


@pytest.mark.parametrize(
    ("one", "other"), [(1, 1 - 1e-7), (0.1, 0.1 + 1e-7), (0.5, 0.5 - 1e-7), (3, 3 + 1e-7), (0, 1e-9)]
)
def test_the_grid_and_hbic_are_continuous_in_the_weights(one, other, rng):
    X, y = regression(rng, 202, 300)
    first, second = (DaskFSQR(0.4).fit(X, y, sample_weight=np.r_[w, np.ones(201)]) for w in (one, other))
    np.testing.assert_allclose(first.path_.alpha, second.path_.alpha, rtol=1e-5)
    np.testing.assert_allclose(first.path_.score, second.path_.score, rtol=1e-5)
    assert np.count_nonzero(first.coef_) < 12


def test_hbic_counts_the_effective_rows(rng):
    X, y = regression(rng, 200, 30)
    weights = rng.integers(1, 5, 200)
    model, n = DaskFSQR(alpha=0.05).fit(X, y, sample_weight=weights), weights.sum() ** 2 / (weights**2).sum()
    price = np.count_nonzero(model.coef_) * np.log(np.log(n)) * np.log(30) / n
    assert model.path_.score.item() == pytest.approx(np.log(n * pinball(y - model.predict(X), 0.5, weights)) + price)


def test_an_outlier_cannot_make_a_poor_fit_look_converged(rng):
    X, y = regression(rng, 300, 10)
    y[0] = 1e12
    with pytest.warns(ConvergenceWarning):
        model = DaskFSQR(alpha=0.01, solver="ppa", max_iter=10).fit(X, y)
    assert not model.converged_
    assert model.dual_gap_ > 1e-3


@pytest.mark.filterwarnings("ignore:At tau")
def test_any_point_of_the_path_above_tol_warns(rng):
    X, y = regression(rng, 150, 60)
    worst = []
    for max_iter in range(150, 900, 50):
        model, said = said_during(
            lambda n=max_iter: DaskFSQR(alpha=[0.9, 0.08, 0.005], solver="ppa", max_iter=n).fit(X, y)
        )
        worst.append(model.path_.gap.max().item() if model.converged_ else 0)
        assert ("did not converge" in said) == (model.path_.gap.max() > 1e-4)
    assert any(1e-4 < gap < 1e-3 for gap in worst)


def test_hbic_says_that_it_wastes_validation_rows(rng):
    with pytest.warns(UserWarning, match="no use for validation rows"):
        DaskFSQR(selection="hbic").fit(*regression(rng), validation=0.2)


@pytest.fixture
def splits(monkeypatch):
    """Receives the rows in use and the training flags of each fit."""
    seen, begin_trait = [], task.begin_trait
    monkeypatch.setattr(
        task, "begin_trait", lambda study, trait, *rest: seen.append(trait) or begin_trait(study, trait, *rest)
    )
    return seen


@pytest.mark.filterwarnings("ignore:At tau")
@pytest.mark.parametrize(("selection", "validation"), [("cv", None), ("validation", 0.2), ("hbic", None)])
def test_families_stay_together_in_every_split(selection, validation, splits, rng):
    X, y = regression(rng, 400, 10)
    family, site = rng.integers(0, 60, 400), np.r_[list("abcdef"), ["z"] * 394]
    interval = ConformalInterval(DaskFSQR(selection=selection, n_alphas=5), calibration=0.25)
    interval.fit(X, y, covariates=pd.DataFrame({"site": site}), folds=family, validation=validation)
    (training,) = splits
    assert 60 < interval.n_calibration_ == 400 - len(training.rows) < 110
    assert not {*family[training.rows]} & {*np.delete(family, training.rows)}
    for train in training.splits:
        assert not {*family[training.rows][train]} & {*family[training.rows][~train]}


@pytest.mark.filterwarnings("ignore:At tau")
def test_splitting_families_is_never_silent(rng):
    X, y = regression(rng, 200, 10)
    with pytest.warns(UserWarning, match="calibration rows split 40 of the labels"):
        ConformalInterval(DaskFSQR(n_alphas=5), calibration=np.arange(200) < 40).fit(X, y, folds=np.arange(200) % 50)
    with pytest.warns(UserWarning, match=r"too few labels \(2\)"):
        ConformalInterval(DaskFSQR(n_alphas=5)).fit(X, y, folds=np.arange(200) % 2)


def test_thin_tails_are_named(rng):
    X, y = regression(rng, 200, 2)
    with pytest.warns(UserWarning, match="At tau=0.02, 0.99, too few of the 200 rows"):
        quantile_effects(X, y, tau=[0.02, 0.5, 0.99])
    with pytest.warns(UserWarning, match=r"1 features \('rare'\) differ"):
        quantile_effects(pd.DataFrame({"common": X[:, 0], "rare": np.arange(200) < 6}).astype(float), y)
    with pytest.warns(UserWarning, match="only about 2 of the 200 training rows"):
        DaskFSQR(0.99, alpha=0.01).fit(X, y)


@pytest.mark.parametrize("params", [{}, {"penalty": "scad"}, {"relax": True}, {"tau": 0.8}])
@pytest.mark.parametrize("n_causal", [3, 150])
def test_hbic_warns_of_a_polygenic_trait_and_only_then(n_causal, params, rng):
    X = rng.binomial(2, 0.3, (1500, 400)).astype(np.int8)
    score = X[:, :n_causal] @ rng.choice([-1, 1], n_causal)
    y = score / score.std() + 1.2 * X[:, -1] + 0.7 * rng.normal(size=1500)
    model, said = said_during(lambda: DaskFSQR(**params).fit(X, y))
    assert model.coef_.any()
    assert "looks polygenic" in said and "selection='cv'" in said if n_causal > 3 else not said


@pytest.mark.parametrize("with_ids", [True, False])
def test_rows_that_a_model_has_seen_are_recognised(with_ids, rng, tmp_path):
    calls, _, y = genotypes(rng, 1200, 40)
    frame = pd.DataFrame(calls, index=[f"id{i}" for i in range(1200)])
    y = np.round(y) if with_ids else y

    def part(rows):
        return (frame.iloc[rows] if with_ids else calls[rows]), y[rows]

    fitted = ConformalInterval(DaskFSQR(alpha=0.02), calibration=np.arange(600) < 150).fit(*part(slice(600)))
    fitted.save(tmp_path / "model.fsqr")
    model = load_model(tmp_path / "model.fsqr")
    assert model.evaluate(*part(slice(600, None)))["n"] == 600  # of the same shape, and no warning
    for rows in slice(None), slice(150), slice(500, 300, -1), slice(400, 800):
        with pytest.warns(UserWarning, match="used in training, selection or calibration"):
            model.evaluate(*part(rows))
    with pytest.warns(UserWarning, match="optimistic"):
        quantile_effects(*part(slice(None)), features=model, tau=0.5, rows=np.arange(1200) < 700)
    assert len(quantile_effects(*part(slice(None)), features=model, tau=0.5, rows=np.arange(1200) >= 600))


def test_a_report_on_training_rows_says_so_after_keep(rng, tmp_path, monkeypatch, capsys):
    from fsqrppa_dask.cli.main import main

    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, 500, 20)
    ids = [f"person{i}" for i in range(500)]
    write_store("x.zarr", pd.DataFrame(calls, index=ids), y)
    (tmp_path / "train.txt").write_text("\n".join(ids[:350]))
    options = ["--keep", "train.txt", "--coverage", "0.8", "--alpha", "0.02"]
    assert main(["fit", "x.zarr", *options, "--out", "m.fsqr"]) == 0
    for filters, seen in ([], True), (["--remove", "train.txt"], False):
        assert main(["report", "m.fsqr", "--test", "x.zarr", "--out", "r.html", *filters]) == 0
        assert ("used in training" in capsys.readouterr().err) == seen
        assert ("used in training" in (tmp_path / "r.html").read_text()) == seen


def test_a_crowded_refit_is_announced_and_exact(rng):
    X, y = regression(rng, 150, 160)
    with pytest.warns(UserWarning, match="relax=True is about to refit"):
        model = DaskFSQR(alpha=0.002, relax=True).fit(X, y)
    support = np.flatnonzero(model.coef_)
    best, _ = highs(X[:, support], y, 0.5, 0 * support)
    assert pinball(y - model.predict(X), 0.5) == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize(
    ("shape", "levels", "message"), [((200, 5), 2, "binary"), ((1100, 1000), 3, "tie at one value")]
)
def test_ties_are_announced_before_x_is_read(shape, levels, message, rng, monkeypatch):
    monkeypatch.setattr(task, "open_study", lambda *_: pytest.fail("it was fitted"))
    with pytest.raises(UserWarning, match=f"{message}.*slower"):
        DaskFSQR().fit(np.zeros(shape, np.int8), rng.integers(0, levels, shape[0]))


def neglect(monkeypatch, condition):
    """Solve to a gap of only 0.5 wherever `condition(problem, penalty, attempt)` holds."""
    solve = path.solve_convex

    def neglecting(problem, options, learnt, penalty, attempt, goal, resumed):
        goal = goal._replace(tol=0.5) if condition(problem, penalty, attempt) else goal
        return solve(problem, options, learnt, penalty, attempt, goal, resumed)

    monkeypatch.setattr(path, "solve_convex", neglecting)


def test_a_fold_that_misses_tol_warns(rng, monkeypatch):
    neglect(monkeypatch, lambda problem, *_: problem.sample.n < 120)
    with pytest.warns(ConvergenceWarning, match="the path has a duality gap"):
        assert DaskFSQR(alpha=0.05, solver="ppa", n_folds=2).fit(*regression(rng)).converged_


@pytest.mark.parametrize(
    ("params", "neglected"), [({"relax": True}, "lasso"), ({"relax": True}, "refit"), ({"penalty": "mcp"}, "lasso")]
)
def test_the_gap_covers_every_fit_behind_the_model(params, neglected, rng, monkeypatch):
    conditions = {
        "lasso": lambda _, penalty, attempt: penalty.l1.any() and not attempt.work.history,
        "refit": lambda _, penalty, attempt: not penalty.l1.any(),
    }
    neglect(monkeypatch, conditions[neglected])
    with pytest.warns(ConvergenceWarning):
        assert not DaskFSQR(alpha=0.2, solver="ppa", **params).fit(*regression(rng)).converged_


def test_the_dual_vector_of_an_unfinished_fit_is_feasible_for_all_features(rng):
    X, y = regression(rng, 60, 2000)
    with pytest.warns(ConvergenceWarning):
        model = DaskFSQR(alpha=0.01, max_iter=30).fit(X, y)
    assert (np.abs(model.dual_coef_ @ X) <= 60 * 0.01 * X.std(axis=0) + 1e-9).all()
    assert model.dual_gap_ == pytest.approx(objective(model, X, y) / (y @ model.dual_coef_ / 60) - 1)


def test_hbic_prices_a_ridge_by_the_rows_that_it_fits_exactly(rng):
    X, y = regression(rng, 100, 40)
    model = DaskFSQR(alpha=1.0, penalty="elasticnet", l1_ratio=0, tol=1e-10).fit(X, y)
    size = np.count_nonzero(np.abs(y - model.predict(X)) < 1e-6) - 1
    assert size < 30
    expected = np.log(100 * pinball(y - model.predict(X), 0.5)) + size * np.log(np.log(100)) * np.log(40) / 100
    assert model.path_.score.item() == pytest.approx(expected)
