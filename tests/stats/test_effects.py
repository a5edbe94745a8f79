"""Effects across quantiles, against R's quantreg."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import genotypes, highs, impute, pinball, regression

from fsqrppa_dask import DaskFSQR, convert, quantile_effects, write_store

DATA = Path(__file__).parents[1] / "fixtures/reference"


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_engel_matches_quantreg(unit):
    engel, expected = pd.read_csv(DATA / "engel.csv"), pd.read_csv(DATA / "engel_rq.csv")
    found = quantile_effects(engel[["income"]], engel["foodexp"] * unit, tau=[0.1, 0.5, 0.9], include_covariates=True)
    both = expected.merge(found, left_on=["term", "tau"], right_on=["feature", "tau"], validate="1:1")
    assert len(both) == 6
    np.testing.assert_allclose(both[["coef_y", "se"]] / unit, both[["coef_x", "se_ker"]], rtol=1e-8)
    np.testing.assert_allclose(found["upper"] - found["coef"], 1.959964 * found["se"], rtol=1e-6)


def test_a_store_with_covariates_and_chosen_rows(rng, tmp_path):
    calls, X, y = genotypes(rng, 400, 90)
    age, rows = rng.normal(size=400), np.arange(400) >= 100
    store = write_store(
        tmp_path / "x.zarr", pd.DataFrame(calls).add_prefix("rs"), y, covariates=pd.DataFrame({"age": age}), n_blocks=9
    )
    found = quantile_effects(store, features=["rs89", "rs3"], tau=0.3, rows=rows, include_covariates=True)
    assert found["feature"].tolist() == ["(Intercept)", "age", "rs89", "rs3"]
    design = np.column_stack([np.ones(300), age[rows], impute(X[rows][:, [89, 3]])])
    assert pinball(y[rows] - design @ found["coef"], 0.3) == pytest.approx(
        highs(design[:, 1:], y[rows], 0.3, np.zeros(3))[0]
    )


def test_features_active_at_both_extremes_and_sign_changes(rng):
    X = rng.binomial(2, 0.4, (3000, 50)).astype(float)
    noise = rng.normal(size=3000)
    y = X[:, 0] + (1 + X[:, 1]) * noise + 2 * X[:, 2] * np.maximum(noise, 0)
    models = [DaskFSQR([0.1, 0.5, 0.9]).fit(X, y), DaskFSQR(0.1, penalty="mcp").fit(X, y)]
    with pytest.warns(UserWarning, match="optimistic"):
        found = quantile_effects(X, y, features=models)
    assert found.groupby("feature")["sign_change"].all().to_dict() == {0: False, 1: True}
    np.testing.assert_allclose(found["tau"].unique(), np.arange(0.1, 0.91, 0.05))


def test_what_cannot_be_estimated_is_explained(rng):
    X, y = regression(rng, 100, 3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(twin=2 - X[:, 0], total=X[:, 1] + X[:, 2], flat=0.1)
    with pytest.warns(
        UserWarning, match="'twin' is a duplicate of 'a'; 'total' is collinear with 'b', 'c'; 'flat' is constant"
    ):
        found = quantile_effects(frame, y)
    pd.testing.assert_frame_equal(found, quantile_effects(frame[list("abc")], y))
    with pytest.raises(ValueError, match="Too few rows: 3 features.*at least 6, and there are 4"):
        quantile_effects(X[:4], y[:4])
    with pytest.raises(ValueError, match="most residuals are zero"):
        quantile_effects(X, np.arange(100) < 5, tau=0.5)
    with pytest.raises(ValueError, match="no feature, or several, called 'z'"):
        quantile_effects(frame, y, features=["z"])


def test_models_bring_their_own_response_and_covariates(rng, tmp_path):
    X, y = regression(rng, 300, 6)
    traits = pd.DataFrame({"height": y, "age": rng.normal(size=300), "pc": rng.normal(size=300)})
    np.save(tmp_path / "x.npy", X)
    store = convert(tmp_path / "x.npy", tmp_path / "x.zarr", pheno=traits, response="pc", covariates=[])
    model, rows = DaskFSQR([0.2, 0.8], alpha=0.05).fit(store, "height", covariates=["age"]), np.arange(300) > 99
    with pytest.warns(UserWarning, match="optimistic"):
        found = quantile_effects(store, features=model, rows=rows)
    expected = quantile_effects(X, y, features=found["feature"].unique(), covariates=traits["age"], rows=rows)
    pd.testing.assert_frame_equal(found, expected)
    with pytest.warns(UserWarning, match="values without a name; X's own response 'pc' is used"):
        DaskFSQR(alpha=0.05).fit(store, y).score(store)


def test_more_features_than_the_rows_can_bear_are_fitted_one_by_one(rng):
    X, age = rng.normal(size=(100, 120)), rng.normal(size=100)
    y = X[:, 7] + age + rng.normal(size=100)
    with pytest.warns(UserWarning, match="120 features are too many .* each is fitted alone"):
        each = quantile_effects(X, y, covariates=age, tau=[0.4, 0.6])
    alone = quantile_effects(X, y, covariates=age, tau=[0.4, 0.6], features=[7])
    pd.testing.assert_frame_equal(each[each["feature"] == 7].reset_index(drop=True), alone)
    with pytest.raises(ValueError, match="Too few rows"):
        quantile_effects(X, y, joint=True)
