"""Accuracy out of fold."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress
from sklearn.base import clone
from sklearn.metrics import r2_score
from support import genotypes, loopback_cluster, write_bed

from fsqrppa_dask import CalibratedQuantiles, ConformalInterval, DaskFSQR, out_of_fold
from fsqrppa_dask.cli.main import main

QUICK = CalibratedQuantiles(DaskFSQR(n_folds=3, n_alphas=8))


@pytest.mark.parametrize("estimator", [QUICK, DaskFSQR(alpha=0.03), ConformalInterval(DaskFSQR(alpha=0.02))])
def test_each_fold_is_predicted_as_by_a_fit_without_it(estimator, rng):
    (calls, _, y), age = genotypes(rng, 300, 40), rng.normal(size=300)
    y = np.where(np.arange(300) < 10, np.nan, y + age)
    accuracy, predictions = out_of_fold(estimator, calls, y, covariates=age, n_folds=3)
    assert predictions[:10].isna().all(axis=None)
    held = (predictions["fold"] == 2).fillna(False).to_numpy(bool)
    model = clone(estimator).fit(calls, np.where(held, np.nan, y), covariates=age)
    if "lower" in predictions:
        np.testing.assert_allclose(
            predictions[["lower", "upper"]][held], model.predict_interval(calls, age)[held], atol=0.02
        )
    if "tau_0.5" in predictions:
        np.testing.assert_allclose(predictions["tau_0.5"][held], model.predict(calls, age)[held], atol=0.02)
        line = linregress(predictions["tau_0.5"][10:], y[10:])
        expected = r2_score(y[10:], predictions["tau_0.5"][10:]), line.rvalue, line.slope
        np.testing.assert_allclose(accuracy[["r2", "correlation", "slope"]], expected)
    assert accuracy["n"] == 290
    assert accuracy["r2_gain"] == pytest.approx(accuracy["r2"] - accuracy["baseline_r2"])


def test_pure_noise_has_no_accuracy(rng):
    X, Y = rng.binomial(2, 0.3, (300, 500)).astype(np.int8), pd.DataFrame(rng.normal(size=(300, 3))).add_prefix("t")
    with pytest.warns(UserWarning, match="'flat': Not cross-validated"):
        accuracy, predictions = out_of_fold(QUICK, X, Y.assign(flat=1.0), n_folds=3)
    assert accuracy.index.tolist() == ["t0", "t1", "t2"]
    assert accuracy["r2"].mean() < 0.005
    assert accuracy["coverage"].mean() == pytest.approx(0.8, abs=0.035)
    np.testing.assert_array_equal(predictions["t1_observed"], Y["t1"])


def families(rng, n_families=30, size=20):
    family = np.repeat(np.arange(n_families), size)
    X = rng.normal(size=(len(family), 2)) + [[3, 0]] * rng.normal(size=n_families)[family, None]
    return X, X[:, 0] + 2 * rng.normal(size=n_families)[family] + 2 * rng.normal(size=len(family)), family


def test_errors_allow_for_families_and_accuracy_is_given_within_them(rng):
    found = []
    for _ in range(40):
        X, y, family = families(rng)
        accuracy, predictions = out_of_fold(DaskFSQR(alpha=1e-3), X, y, folds=family, by=family.astype(str), n_folds=2)
        found.append(accuracy.loc["all"])
    assert (predictions["fold"].groupby(family).nunique() == 1).all()
    both = predictions[["observed", "tau_0.5"]]
    assert found[-1]["within_correlation"] == pytest.approx(
        (both - both.groupby(family).transform("mean")).corr().iat[0, 1]
    )
    found = pd.DataFrame(found)
    assert found["within_correlation"].mean() < found["correlation"].mean() - 0.2
    for name in "r2", "correlation", "within_correlation", "pinball":
        assert 0.6 < found[f"{name}_se"].mean() / found[name].std() < 1.4


def test_new_families_are_told_of_and_still_predicted(rng, caplog):
    X, y, family = families(rng, 12)
    covariates = pd.DataFrame({"family": family.astype(str)})
    DaskFSQR(n_alphas=3, n_folds=2).fit(X, y, covariates=covariates, folds=family)
    assert "cannot be predicted" in caplog.text
    with pytest.warns(UserWarning, match="lie in one fold alone|cannot be predicted"):
        result = out_of_fold(DaskFSQR(alpha=1e-3), X, y, covariates=covariates, folds=family)
    assert result.predictions.notna().all(axis=None)


def test_a_dict_is_many_traits_and_a_checkpoint_is_no_url(rng):
    calls, _, y = genotypes(rng, 100, 10)
    assert list(out_of_fold(DaskFSQR(alpha=0.03), calls, {"a": y, "b": -y}, n_folds=2).accuracy.index) == ["a", "b"]
    with pytest.raises(ValueError, match="not the URL"):
        out_of_fold(DaskFSQR(checkpoint="s3://bucket/state"), calls, y)


def test_workers_give_the_same(rng):
    calls, _, y = genotypes(rng, 200, 60)
    expected = out_of_fold(DaskFSQR(alpha=0.03), calls, y).predictions
    with loopback_cluster(2):
        pd.testing.assert_frame_equal(out_of_fold(DaskFSQR(alpha=0.03), calls, y).predictions, expected, atol=0.02)


@pytest.mark.parametrize("chosen", ["--response a", "--traits a,b"])
def test_the_command(chosen, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, 240, 30)
    write_bed(tmp_path / "g", calls)
    table = pd.DataFrame({"IID": [f"s{i}" for i in range(240)], "a": y, "b": -y, "family": list("uvwxyz") * 40})
    table.to_csv("t.tsv", sep="\t", index=False)
    options = "--distribution --n-alphas 6 --folds family --by family --outer-folds 2 --out a.tsv --predictions p.tsv"
    assert not main(f"cv g.bed --pheno t.tsv {chosen} {options}".split())
    accuracy, predictions = (pd.read_csv(name, sep="\t") for name in ("a.tsv", "p.tsv"))
    r2 = accuracy.query("subgroup == 'all' and measure == 'r2'")["value"].iloc[0]
    assert r2 == pytest.approx(r2_score(y, predictions.filter(like="tau_0.5").iloc[:, 0]), abs=1e-5)
    assert {"within_correlation", "slope", "r2_gain"} <= set(accuracy["measure"])
    assert predictions["IID"].equals(table["IID"])


def test_a_report_writes_its_figures(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, 300, 20)
    DaskFSQR(alpha=0.02).fit(write_bed(tmp_path / "old", calls[:150], y[:150])).save("m.fsqr")
    write_bed(tmp_path / "new", calls[150:], y[150:])
    assert not main(["report", "m.fsqr", "--test", "new.bed", "--out", "r.html", "--figures", "figures"])
    names = sorted(path.name for path in (tmp_path / "figures").iterdir())
    assert names[:2] == ["01-observed-against-predicted-values.svg", "02-the-trait-by-tenth-of.svg"]
    assert "Tenth of the score" in (tmp_path / "figures" / names[1]).read_text()
