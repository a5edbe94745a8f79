"""Refits, cross-validation and rearrangement."""

import numpy as np
import pandas as pd
import pytest
from support import assert_optimal, genotypes, highs, impute, pinball, regression, residuals

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.engine.columns import OwnColumns
from fsqrppa_dask.fitting.splits import deal_folds


@pytest.mark.parametrize("solver", ["auto", "ppa"])
def test_relax_refits_the_lassos_support(solver, rng):
    X, y = regression(rng, 200, 100)
    covariates = rng.normal(size=(200, 1))
    lasso, relaxed = (
        DaskFSQR(0.3, alpha=0.06, relax=relax, solver=solver).fit(X, y, covariates=covariates)
        for relax in (False, True)
    )
    support = np.flatnonzero(lasso.coef_)
    np.testing.assert_array_equal(np.flatnonzero(relaxed.coef_), support)
    best, _ = highs(X[:, support], y, 0.3, np.zeros(len(support)), covariates)
    assert -1e-9 <= pinball(residuals(relaxed, X, y, covariates), 0.3) / best - 1 <= relaxed.dual_gap_ + 1e-9 <= 1e-4


def test_relax_scores_the_refits(rng):
    X, y = regression(rng, 300, 100)
    model = DaskFSQR(relax=True).fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3]
    expected = np.log(300 * highs(X[:, :4], y, 0.5, np.zeros(4))[0]) + 4 * np.log(np.log(300)) * np.log(100) / 300
    assert model.path_.score.min() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:At tau")
def test_cv_scores_are_those_of_separate_fits_on_the_training_folds(rng):
    _, X, y = genotypes(rng, 210, 60, missing=0.1)
    folds, weights, alphas = rng.integers(0, 3, 210), rng.uniform(0.5, 2, 210), [0.2, 0.08, 0.04, 0.01]
    covariates = np.column_stack([rng.normal(size=210), (folds == 0) * rng.normal(size=210)])  # constant without fold 0
    model = DaskFSQR(0.35, alpha=alphas).fit(X, y, covariates=covariates, sample_weight=weights, folds=folds)
    for alpha, score in zip(alphas, model.path_.score.values, strict=True):
        errors = np.empty(210)
        for k in range(3):
            train = folds != k
            fit = DaskFSQR(0.35, alpha=alpha).fit(
                X[train], y[train], covariates=covariates[train], sample_weight=weights[train]
            )
            errors[~train] = y[~train] - fit.predict(X[~train], covariates[~train])
        assert score == pytest.approx(pinball(errors, 0.35, weights))
    assert model.alpha_ == alphas[np.argmin(model.path_.score.values)]
    assert_optimal(model, X, y, covariates, weights)


def test_cv_stops_early_and_agrees_on_workers(rng, client):
    X, y = regression(rng, 300, 400)
    local, remote = (DaskFSQR([0.3, 0.7], selection="cv", client=where).fit(X, y) for where in (None, client))
    np.testing.assert_allclose(remote.coef_, local.coef_, atol=1e-8)
    assert local.coef_[:, :4].all()
    assert local.path_.sel(tau=0.3).dropna("alpha").alpha.size < 50


def test_levels_and_folds_share_their_passes(rng, monkeypatch):
    X, y = regression(rng, 300, 400)
    alone, scan, scans = DaskFSQR(0.3).fit(X, y, validation=0.2), OwnColumns.scan, []
    monkeypatch.setattr(OwnColumns, "scan", lambda own, work: scans.append(work.__name__) or scan(own, work))
    together = DaskFSQR([0.3, 0.7], selection="cv").fit(X, y)
    assert together.n_passes_ == scans.count("multiply")
    assert alone.n_passes_ < together.n_passes_ < 4 * alone.n_passes_  # twelve separate paths would make twelve times


def test_families_stay_together_in_even_folds(rng):
    families = rng.integers(0, 60, 500).astype(str)
    folds = deal_folds(500, pd.factorize(families)[0], None, 0)
    assert (pd.Series(folds).groupby(families).nunique() == 1).all()
    assert np.ptp(np.bincount(folds, minlength=5)) < 8
    X, y = regression(rng)
    with pytest.raises(ValueError, match="5 folds cannot be made from 1 distinct labels"):
        DaskFSQR().fit(X, y, folds=np.zeros(120))
    with pytest.raises(ValueError, match="one or the other"):
        DaskFSQR(selection="cv").fit(X, y, validation=0.2)


def test_quantiles_do_not_cross_unless_asked(rng):
    X, y = regression(rng, 60, 20)
    model, new = DaskFSQR([0.6, 0.4, 0.5], alpha=0.01).fit(X, y), 3 * rng.normal(size=(200, 20))
    raw = model.predict(new, rearrange=False)
    np.testing.assert_allclose(raw, impute(new) @ model.coef_.T + model.intercept_)
    assert (raw[:, 0] < raw[:, 1]).any()
    np.testing.assert_array_equal(model.predict(new)[:, [1, 2, 0]], np.sort(raw, axis=1))
