"""`evaluate` for every kind of model, against sums written out here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import QuantileRegressor
from support import pinball, regression

from fsqrppa_dask import ConformalInterval, DaskFSQR, interval_metrics, load_model, write_store
from fsqrppa_dask.cli.main import main


@pytest.fixture
def halves(rng):
    X, y = regression(rng, 600, 10)
    age = pd.DataFrame({"age": rng.uniform(20, 80, 600)})
    y = y + age["age"].to_numpy() / 10
    return (X[:300], y[:300], age[:300]), (X[300:], np.r_[np.nan, y[301:]], age[300:])


def test_one_level_beside_the_covariates_alone(halves):
    (X, y, age), (new_X, new_y, new_age) = halves
    model = DaskFSQR(0.7, alpha=0.02).fit(X, y, covariates=age)
    found = model.evaluate(new_X, new_y, covariates=new_age)
    residual = (new_y - model.predict(new_X, new_age))[1:]
    base = pinball((new_y - QuantileRegressor(quantile=0.7, alpha=0).fit(age, y).predict(new_age))[1:], 0.7)
    losses = np.maximum(0.7 * residual, -0.3 * residual)
    assert found[["n", "below", "pinball", "pinball_se", "baseline_pinball", "gain"]].tolist() == pytest.approx(
        [299, np.mean(residual < 0), losses.mean(), losses.std(ddof=1) / np.sqrt(299), base, 1 - losses.mean() / base]
    )
    assert "coverage" not in found


@pytest.mark.parametrize("kind", ["separate", "shared", "conformal"])
def test_intervals_by_subgroup(kind, halves):
    (X, y, age), (new_X, new_y, new_age) = halves
    model = DaskFSQR([0.9, 0.1, 0.5], alpha=0.02, shared=kind == "shared")
    model = (ConformalInterval(model) if kind == "conformal" else model).fit(X, y, covariates=age)
    bounds = model.predict_interval(new_X, new_age) if kind == "conformal" else model.predict(new_X, new_age)[:, [1, 0]]
    labels = np.where(np.arange(300) % 3, "b", "a")
    table = model.evaluate(new_X, new_y, covariates=new_age, by=labels)
    assert table.index.tolist() == ["all", "group=a", "group=b"]
    expected = interval_metrics(new_y[labels == "a"], bounds[labels == "a"], 0.8)
    np.testing.assert_allclose(table.loc["group=a", expected.index], expected)
    assert model.evaluate(new_X, new_y, covariates=new_age, by="age")["n"].sum() == 2 * 299
    with pytest.raises(ValueError, match=r"by names 'sex', but.*\['age'\]"):
        model.evaluate(new_X, new_y, covariates=new_age, by="sex")


def test_the_standard_error_of_the_gain_is_that_of_repeated_samples(rng):
    X, y = regression(rng, 20_200, 4)
    model = DaskFSQR(alpha=0.02).fit(X[:200], y[:200])
    table = model.evaluate(X[200:], y[200:], by=(np.arange(20_000) % 100).astype(str))[1:]
    assert table["gain"].std() == pytest.approx(table["gain_se"].mean(), rel=0.2)


def test_a_model_of_the_first_format_gets_a_baseline(caplog):
    folder = Path(__file__).parents[1] / "fixtures/v1"
    with pytest.warns(UserWarning, match="used in training"):
        found = load_model(folder / "model.fsqr").evaluate(folder / "store.zarr")
    assert "too old to hold a baseline" in caplog.text
    assert found["gain"] > 0.3


def test_the_command_takes_traits_and_subgroups_from_tables(halves, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (X, y, _), (new_X, new_y, _) = halves
    model = DaskFSQR(alpha=0.02).fit(X, pd.Series(y, name="height"))
    model.save("m.fsqr")
    ids = [f"s{i}" for i in range(300)]
    write_store("new.zarr", pd.DataFrame(new_X, index=ids))
    pd.DataFrame({"IID": ids, "weight": -new_y, "height": new_y, "site": ["x", "y"] * 150})[::-1].to_csv(
        "t.csv", index=False
    )
    assert main(["evaluate", "m.fsqr", "new.zarr", "--pheno", "t.csv", "--by", "site", "--out", "e.csv"]) == 0
    found = pd.read_csv("e.csv", index_col=["subgroup", "measure"])["value"]["site=y", "pinball"]
    assert found == pytest.approx(pinball((new_y - model.predict(new_X))[1::2], 0.5), rel=1e-5)
    pd.DataFrame({"IID": ids, "age": np.arange(300)}).to_csv("age.csv", index=False)
    assert main(["evaluate", "m.fsqr", "new.zarr", "--pheno", "age.csv", "--out", "e.csv"]) == 0
    assert "fitted to 'height', which X lacks" in capsys.readouterr().err
    assert main(["evaluate", "m.fsqr", "new.zarr", "--coverage", "0.9"]) == 1
    assert "--coverage applies to a model from fsqr fit --distribution" in capsys.readouterr().err
