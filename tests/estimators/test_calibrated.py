"""CalibratedQuantiles: calibration, sharpness, consistency, and what it saves and exports."""

import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import fit_counting, genotypes, needs_plink2, pinball, write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, convert, load_model, write_store
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.models.calibration import LEVELS, Calibration, Term

N, NEW = 3000, slice(3000, None)


def quick(**params):
    return DaskFSQR(n_folds=3, n_alphas=12, **params)


@pytest.fixture(scope="module")
def people():
    """Variants 0 to 9 move the location, and 9 and 20 the spread. Sex and age change the spread and the skew."""
    rng, n = np.random.default_rng(0), 23_000
    calls = rng.binomial(2, 0.35, (n, 60)).astype(np.int8)
    male, age = rng.random(n) < 0.4, rng.uniform(20, 80, n)
    noise = np.where(male, rng.exponential(size=n) - 1, rng.normal(size=n)) * (0.6 + ((age - 50) / 30) ** 2)
    y = 170 + calls[:, :10].sum(axis=1) / 2 + 3 * male + noise * np.exp(0.3 * (calls[:, 9] + calls[:, 20]))
    return calls, y, pd.DataFrame({"sex": np.where(male, "M", "F"), "age": age})


@pytest.fixture(scope="module")
def model(people):
    X, y, covariates = people
    return CalibratedQuantiles(by=["sex", "age"]).fit(X[:N], y[:N], covariates=covariates[:N])


@pytest.fixture
def new(people):
    return people[0][NEW], people[2][NEW]


@pytest.mark.parametrize("coverage", [0.5, 0.8, 0.95])
def test_it_covers_overall_and_in_every_subgroup(coverage, model, people):
    X, y, covariates = (part[NEW] for part in people)
    table = model.evaluate(X, y, covariates=covariates, coverage=coverage, by=["sex", "age"])
    assert len(table) == 6
    np.testing.assert_allclose(table["coverage"], coverage, atol=0.035)
    np.testing.assert_allclose(table[["below", "above"]], (1 - coverage) / 2, atol=0.03)
    assert (table["gain"] > 3 * table["gain_se"]).all()


def test_it_says_which_variants_move_what(model):
    features = model.selected_features()
    assert {*features.index[features["location"] > 0.3]} == {*range(10)}
    assert {*features.nlargest(2, "spread").index} == {9, 20}
    assert features["moves"][9] == "both"
    assert model.converged_
    assert model.scale_ == "identity"  # a skew that differs by sex is the calibration's to mend
    assert model.components_["gap"].max() == model.dual_gap_ <= 1e-4


def test_quantiles_intervals_and_tails_agree(model, new):
    taus = np.array([0.9, 0.013, 0.5, 0.1, 0.77])
    quantiles = model.predict_quantiles(*new, tau=taus)
    assert (np.diff(quantiles[:, np.argsort(taus)]) > 0).all()
    np.testing.assert_array_equal(model.predict(*new), quantiles[:, 2])
    np.testing.assert_allclose(model.predict_interval(*new), quantiles[:, [3, 0]])
    for k, tau in enumerate(taus):
        np.testing.assert_allclose(model.predict_tail(*new, below=quantiles[:, k]), tau, atol=1e-6)
    np.testing.assert_allclose(model.predict_tail(*new, above=176) + model.predict_tail(*new, below=176), 1)
    np.testing.assert_allclose(model.predict_tail(*new, below=quantiles[:, 3], above=quantiles[:, 0]), 0.2, atol=1e-6)


def test_tail_probabilities_are_calibrated(model, people, new):
    risk, high = model.predict_tail(*new, above=177), people[1][NEW] > 177
    by_risk = pd.DataFrame({"risk": risk, "high": high}).groupby(pd.qcut(risk, 5, labels=False)).mean()
    np.testing.assert_allclose(by_risk["risk"], by_risk["high"], atol=0.04)
    assert by_risk["risk"].max() > 0.5
    assert 1e-4 < model.predict_tail(*new, above=1e9).min() < 2e-3


def test_it_is_nearly_as_sharp_as_the_truth_and_drops_a_spread_that_is_noise(rng):
    X = rng.normal(size=(6000, 200))
    y = X[:, :5].sum(axis=1) + rng.normal(size=6000)
    model = CalibratedQuantiles(quick()).fit(X[:1000], y[:1000])
    assert model.components_["weight"].tolist()[1:] == [0, 0]
    assert not model.selected_features()["spread"].any()
    upper = model.predict_interval(X[1000:])[:, 1]
    assert pinball(y[1000:] - upper, 0.9) < 1.04 * pinball(y[1000:] - X[1000:, :5].sum(axis=1) - ndtri(0.9), 0.9)


def test_the_ridge_earns_its_place_on_a_polygenic_trait(rng):
    X = rng.binomial(2, 0.3, (3600, 400)).astype(np.int8)
    y = X @ rng.choice([-0.1, 0.1], 400) + rng.normal(size=3600)
    both, lasso = (CalibratedQuantiles(quick(), ridge=ridge).fit(X[:600], y[:600]) for ridge in (None, False))
    assert both.evaluate(X[600:], y[600:])["pinball"] < lasso.evaluate(X[600:], y[600:])["pinball"]
    assert "background" in {*both.selected_features()["moves"]}
    assert lasso.components_["penalty"].tolist() == ["lasso", "lasso"]


def test_one_category_gives_each_groups_conformal_quantiles(rng):
    z, group = rng.normal(size=118), (np.arange(118) < 39) * 1.0
    calibration = Calibration.fit(z, np.ones(118), [Term(0, 0, 1)], group[:, None])
    found = calibration.quantiles(np.array([[1.0], [0]]), np.array([0.1, 0.5, 0.975, 0.98]))
    np.testing.assert_allclose(found[0], [*np.sort(z[:39])[[3, 19, 38]], np.inf], atol=1e-5)
    np.testing.assert_allclose(found[1, :3], np.sort(z[39:])[[7, 39, 77]], atol=1e-5)
    np.testing.assert_allclose(calibration.least_tail(np.array([[1.0], [0]])), [1 / 40, 1 / 80])


def test_weights_set_the_population_that_is_calibrated():
    z = ndtri((np.arange(4000) + 0.5) / 4000)
    calibration = Calibration.fit(z, np.where(z > 0, 3.0, 1.0), [], np.empty((4000, 0)))
    assert calibration.table[LEVELS == 0.25].item() == pytest.approx(0, abs=2e-3)


def test_weighted_rows_decide_the_fit_and_its_calibration(rng):
    X, light = rng.normal(size=(3000, 10)), np.arange(3000) < 400
    y = np.where(light, -X[:, 0] + 5 * rng.normal(size=3000), X[:, 0] + rng.normal(size=3000))
    model = CalibratedQuantiles(quick()).fit(X[:1200], y[:1200], sample_weight=np.where(light, 1e-3, 1)[:1200])
    assert model.selected_features()["location"][0] == pytest.approx(1, abs=0.12)
    assert model.evaluate(X[1200:], y[1200:])["coverage"] == pytest.approx(0.8, abs=0.04)


def test_what_the_rows_cannot_support_is_never_made_up(people, model, new):
    X, y, _ = (part[:300] for part in people)
    site = pd.DataFrame({"site": np.where(np.arange(300) < 6, "small", "large")})
    with pytest.warns(UserWarning, match="6 of the 300 samples are in a cohort or subgroup too small"):
        small = CalibratedQuantiles(quick(), by="site").fit(X, y, covariates=site)
    with pytest.warns(UserWarning, match="tau=0.1, 0.9 for 6 of 300 samples"):
        assert np.isinf(small.predict_interval(X, site)).all(axis=1).tolist() == [True] * 6 + [False] * 294
    with pytest.warns(UserWarning, match="For 6 samples.*only bounds"):
        assert small.predict_tail(X, site, above=500)[0] == pytest.approx(1 / 7)
    with pytest.raises(ValueError, match="levels that training did not see: 'other'"):
        small.predict(X, site.assign(site="other"))
    with pytest.warns(UserWarning, match="Too few calibration rows"):
        assert (model.predict_quantiles(*new, tau=0.99999) == np.inf).all()


def test_families_stay_together(rng):
    family = np.arange(4000) // 10
    parents = rng.binomial(2, 0.4, (400, 150))
    X = np.where(rng.random((4000, 150)) < 0.9, parents[family], rng.binomial(2, 0.4, (4000, 150))).astype(np.int8)
    y = 2 * rng.normal(size=400)[family] + rng.normal(size=4000)
    together, apart = (CalibratedQuantiles(quick()).fit(X[:1000], y[:1000], folds=f) for f in (family[:1000], None))
    assert together.evaluate(X[1000:], y[1000:])["coverage"] == pytest.approx(0.8, abs=0.06)
    assert apart.evaluate(X[1000:], y[1000:])["coverage"] < 0.6


def test_a_biobank_leaves_out_one_fold_and_has_no_ridge(rng):
    """It has over two billion entries, which is what decides. All but 30 of its columns are empty, to be quick."""
    n, p = 26_000, 80_000
    calls, male = rng.binomial(2, 0.3, (2 * n, 30)), rng.random(2 * n) < 0.5
    y = calls[:, :8].sum(axis=1) + male + (1 + calls[:, 9] + calls[:, 20]) * rng.normal(size=2 * n)
    X, sex = sp.hstack([sp.csr_array(calls), sp.csr_array((2 * n, p - 30))], "csr"), pd.DataFrame({"sex": male})
    model = CalibratedQuantiles(by="sex").fit(X[:n], y[:n], covariates=sex[:n])
    assert (model.n_samples_, model.n_calibration_) == (n, n / 5)
    assert model.components_["penalty"].tolist() == ["lasso", "lasso"]
    results = model.evaluate(X[n:], y[n:], covariates=sex[n:].reset_index(drop=True))
    assert results["coverage"] == pytest.approx(0.8, abs=0.02)
    assert {*model.selected_features().nlargest(2, "spread").index} == {9, 20}


def test_it_saves_pickles_and_clones(model, people, new, tmp_path):
    model.save(tmp_path / "m.fsqr")
    for again in load_model(tmp_path / "m.fsqr"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(again.predict_interval(*new), model.predict_interval(*new))
        pd.testing.assert_frame_equal(again.selected_features(), model.selected_features())
        assert clone(again).get_params() == model.get_params()
        with pytest.warns(UserWarning, match="used in training"):
            again.evaluate(people[0][:N], people[1][:N], covariates=people[2][:N])


@pytest.mark.parametrize("share", [0.4, 0.9])
def test_it_resumes_in_either_stage(share, rng, tmp_path):
    data = genotypes(rng, 300, 60)[1:]
    whole, resumed = CalibratedQuantiles(quick()), CalibratedQuantiles(quick(checkpoint=tmp_path))
    total = fit_counting(whole, data)
    with pytest.raises(KeyboardInterrupt):
        fit_counting(resumed, data, int(share * total))
    assert fit_counting(resumed, data) < (1.25 - share) * total
    np.testing.assert_allclose(resumed.predict_interval(data[0]), whole.predict_interval(data[0]), atol=0.03)
    with pytest.raises(ValueError, match="different kind of model"):
        quick(checkpoint=tmp_path).fit(*data)


def test_workers_and_another_penalty(client, rng, tmp_path):
    calls, X, y = genotypes(rng, 300, 60)
    store, params = (
        write_store(tmp_path / "x.zarr", calls, y, n_blocks=4),
        {"penalty": "group", "groups": np.arange(60) // 3},
    )
    remote, local = (CalibratedQuantiles(quick(client=where, **params)).fit(store) for where in (client, None))
    np.testing.assert_allclose(remote.predict_interval(store), local.predict_interval(X), atol=0.03)
    assert remote.components_["penalty"].tolist() == ["group", "group"]


@pytest.mark.parametrize("name", ["noise", "constant", "rounded", "outlier", "tiny", "no variation in X"])
def test_awkward_data(name, rng):
    X = rng.normal(size=(1200, 20)) * (name != "no variation in X")
    y = X[:, 0] * (name != "noise") + rng.normal(size=1200)
    y = {"constant": 0 * y + 2, "rounded": np.round(y), "outlier": np.r_[1e9, y[1:]], "tiny": y * 1e-9}.get(name, y)
    found = CalibratedQuantiles(quick()).fit(X[:400], y[:400]).evaluate(X[400:], y[400:])
    expected = 1 if name == "constant" else found.get("expected_coverage", 0.8)
    assert found["coverage"] == pytest.approx(expected, abs=0.06)
    assert (expected > 0.85) == (name in ("constant", "rounded"))
    assert not found["gain"] < (0.15 if name in ("rounded", "outlier", "tiny") else -0.02)


def test_bad_input_is_explained(model, people, new):
    X, y = people[0][:200], people[1][:200]
    for message, call in [
        (r"by names 'sex', but.*\[\]", lambda: CalibratedQuantiles(by="sex").fit(X, y)),
        ("by must be the name", lambda: CalibratedQuantiles(by=np.ones(200)).fit(X, y)),
        ("at least 20", lambda: CalibratedQuantiles().fit(X[:10], y[:10])),
        ("ridge must be", lambda: CalibratedQuantiles(ridge="no").fit(X, y)),
        ("Give a threshold", lambda: model.predict_tail(*new)),
        ("must not exceed", lambda: model.predict_tail(*new, below=180, above=170)),
        ("An 80% interval is 0.8", lambda: model.predict_interval(*new, coverage=80)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="tau=0.9 has no effect"):
        CalibratedQuantiles(quick(tau=0.9)).fit(X, y)
    with pytest.warns(ConvergenceWarning):
        assert not CalibratedQuantiles(quick(max_iter=3)).fit(X, y).converged_


@pytest.fixture
def files(people, tmp_path, monkeypatch):
    """A model fitted by the command line, and a new cohort whose first variant is counted the other way."""
    monkeypatch.chdir(tmp_path)
    calls, y, covariates = (part[:1500] for part in people)
    ids = [f"s{i}" for i in range(1500)]
    covariates.assign(IID=ids).to_csv("covar.tsv", sep="\t", index=False)
    convert(write_bed(tmp_path / "train", calls[:1000], y[:1000], ids[:1000]), "train.zarr", covar="covar.tsv")
    variants = [(1, f"rs{j}", 100 * (j + 1), *("GA" if j == 0 else "AG")) for j in range(60)]
    write_bed(tmp_path / "new", np.c_[2 - calls[1000:, :1], calls[1000:, 1:]], y[1000:], ids[1000:], variants)
    assert main(["fit", "train.zarr", "--distribution", "--by", "sex", "--cv", "3", "--out", "m.fsqr"]) == 0
    return load_model("m.fsqr"), (calls[1000:], covariates[1000:]), y[1000:]


def test_the_command_line(capsys, files):
    model, new, y = files
    assert "Holds within: sex" in capsys.readouterr().out
    source = ["m.fsqr", "new.bed", "--covar", "covar.tsv"]
    assert main(["predict", *source, "--tau", "0.3", "--coverage", "0.9", "--above", "177", "--out", "p.tsv"]) == 0
    table = pd.read_csv("p.tsv", sep="\t", index_col="IID")
    assert list(table) == ["tau_0.3", "lower", "upper", "above_177"]
    expected = np.c_[model.predict_quantiles(*new, tau=[0.3, 0.05, 0.95]), model.predict_tail(*new, above=177)]
    np.testing.assert_allclose(table, expected)
    assert main(["evaluate", *source, "--out", "e.tsv"]) == 0
    table = pd.read_csv("e.tsv", sep="\t", index_col=["subgroup", "measure"])
    expected = model.evaluate(new[0], y, covariates=new[1], by="sex").loc["sex=M"]
    assert table.loc["sex=M", "width"].tolist() == pytest.approx(
        expected[["n", "width", "width_se", "baseline_width", "baseline_width_se"]].tolist(), rel=1e-5
    )
    for command in ["info"], ["features"], ["report", "--out", "r.html", "--test", "train.zarr"]:
        assert main([*command, "m.fsqr"]) == 0
    capsys.readouterr()
    for wrong, message in (["--distribution", "--tau", "0.9"], "does not go with"), (["--by", "sex"], "only with"):
        assert main(["fit", "train.zarr", "--out", "x.fsqr", *wrong]) == 1
        assert message in capsys.readouterr().err


@needs_plink2
def test_plink2_and_the_exported_numbers_give_the_quantiles(files):
    model, new, _ = files
    assert main(["export", "m.fsqr", "--out", "w"]) == 0
    command = "plink2 --bfile new --read-freq w.afreq --score w 1 2 header-read cols=+scoresums --score-col-nums 3-4"
    subprocess.run(command.split(), check=True, capture_output=True)
    sums = pd.read_csv("plink2.sscore", sep="\t")[["location_SUM", "spread_SUM"]].to_numpy()
    effects, table = (pd.read_csv(f"w.{name}.tsv", sep="\t", index_col=0) for name in ("effects", "quantiles"))
    male = (new[1]["sex"] == "M").to_numpy()
    location, spread = (
        (sums + np.c_[np.ones(500), male, new[1]["age"]] @ effects.loc[["intercept", "sex=M", "age"]]).to_numpy().T
    )
    z = table["constant"][0.9] + male * table["sex=M[0,1]"][0.9]
    np.testing.assert_allclose(
        location + z * (spread + np.sqrt(spread**2 + 1)), model.predict_interval(*new)[:, 1], atol=1e-3
    )
