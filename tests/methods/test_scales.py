"""Traits that are skewed, tied or censored, against the distributions that they were drawn from."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import fit_counting, pinball, plink2, write_bed

from fsqrppa_dask import CalibratedQuantiles, ConformalInterval, DaskFSQR, fit_traits, load_model
from fsqrppa_dask.methods.rank_scale import learn_rank_scale

N, TAUS = 1500, np.array([0.1, 0.5, 0.9])
SHAPES = {
    "normal": ("identity", lambda u: u),
    "lognormal": ("log", np.exp),
    "a share": ("rank", lambda u: 1 / (1 + np.exp(-2 * u))),
    "zeros": ("rank", lambda u: np.maximum(u - 0.3, 0)),
    "tenths": ("rank", lambda u: np.round(u) / 10),
    "floor and ceiling": ("rank", lambda u: np.clip(u, -1, 1)),
    "grades": ("rank", lambda u: 1.0 + np.searchsorted([-2, -1, 0, 1.5], u)),
    "costs": ("rank", lambda u: np.where(u > 0, 200 + 300 * np.exp(u), 0)),
}


def quick(**options):
    return CalibratedQuantiles(DaskFSQR(n_folds=4), ridge=False, **options)


@pytest.fixture
def people(rng):
    """Genotypes, their score, and the score plus standard normal noise."""
    X = rng.binomial(2, 0.3, (N + 10_000, 12)).astype(np.int8)
    score = (X[:, :5].sum(axis=1) - 3) / 1.45
    return X, score, score + rng.normal(size=len(X))


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_is_predicted_nearly_as_well_as_by_the_truth(people, name, tmp_path):
    (X, score, u), (scale, shape) = people, SHAPES[name]
    y = shape(u)
    quick().fit(X[:N], y[:N]).save(tmp_path / "m")
    model = load_model(tmp_path / "m")
    assert (model.scale_, model.converged_) == (scale, True)
    ours, truth = model.predict_quantiles(X[N:], tau=TAUS), shape(score[N:, None] + stats.norm.ppf(TAUS))
    for k, tau in enumerate(TAUS):
        assert pinball(y[N:] - ours[:, k], tau) < 1.03 * pinball(y[N:] - truth[:, k], tau)
        assert (model.predict_tail(X[N:], above=ours[:, k]) <= 1 - tau + 1e-6).all()
        assert (model.predict_tail(X[N:], below=ours[:, k]) <= tau + 1e-6).all()
    for value in np.quantile(y, [0.2, 0.5, 0.8], method="nearest"):
        assert model.predict_tail(X[N:], above=value).mean() == pytest.approx(np.mean(y > value), abs=0.03)
        assert model.predict_tail(X[N:], below=value).mean() == pytest.approx(np.mean(y < value), abs=0.03)
    if name in ("tenths", "grades"):
        assert np.isin(ours, y).all()


@pytest.mark.parametrize("noise", [stats.gamma(2), stats.t(2), stats.uniform(0, 3)], ids=["skewed", "heavy", "flat"])
def test_a_score_plus_any_noise_keeps_the_identity_and_its_model(rng, people, noise):
    X, y = people[0][:N], people[1][:N] + noise.rvs(N, random_state=rng) + 100
    model = quick().fit(X, y)
    assert model.scale_ == "identity"
    np.testing.assert_array_equal(model.predict_interval(X), quick(scale="identity").fit(X, y).predict_interval(X))


def test_nothing_lies_past_a_bound_and_tails_go_past_the_data(people):
    X, _, u = people
    model = quick().fit(X[:N], y := np.maximum(u[:N], 0))
    extremes = np.array([[0] * 12, [2] * 12], np.int8)
    with pytest.warns(UserWarning, match="Too few calibration rows"):
        assert model.predict_quantiles(X[:50], tau=[1e-6, 1 - 1e-6]).tolist() == [[0, np.inf]] * 50
    assert not model.predict_tail(X[N:], below=0).any()
    assert (model.predict_tail(X[N:], above=-1) == 1).all()
    assert model.predict_quantiles(np.vstack([extremes, X[N:]]), tau=0.99)[1, 0] > y.max()


def test_the_order_of_tied_rows_has_no_say(people):
    X, y, folds = people[0][:N], np.round(np.maximum(people[2][:N], 0)), np.arange(N) % 4
    order = np.argsort(y, kind="stable")
    first, second = (quick().fit(X[rows], y[rows], folds=folds[rows]) for rows in (np.arange(N), order))
    np.testing.assert_allclose(first.predict_tail(X, above=0), second.predict_tail(X, above=0), atol=0.01)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(20, 400), st.sampled_from([0, 0.1, 1, 3]), st.floats(-3, 2), st.booleans())
def test_any_rank_scale_rises_and_gives_each_row_its_place(seed, n, step, floor, is_censored):
    rng = np.random.default_rng(seed)
    x, unit = rng.normal(size=(1, n)), 10.0 ** rng.integers(-6, 7)
    y = np.maximum(x[0] + rng.standard_t(3, n), floor)
    y = np.append((np.round(y / step) * step if step else y)[1:], 9) * unit
    scale = learn_rank_scale(y, rng.choice([-1.0, 0, 0, 0, 1], n) if is_censored else None, np.ones(n), x)
    assert np.isfinite([scale.working, scale.values]).all()
    assert min(np.diff(scale.working).min(), np.diff(scale.values).min()) >= 0
    inside = y[(scale.values[0] <= y) & (y <= scale.values[-1])]
    low, high = np.clip(scale.bounds(inside), *scale.working[[0, -1]])
    np.testing.assert_allclose(scale.to_units((low + high) / 2), inside, atol=1e-9 * unit)
    assert len(inside) > 0.9 * n or n < 100


def test_a_fixed_scale_refuses_or_warns_of_what_it_cannot_hold(people):
    X, y = people[0][:300], np.maximum(people[2][:300], 0)
    with pytest.raises(ValueError, match=r"needs positive values.*scale='rank'"):
        quick(scale="log").fit(X, y)
    with pytest.raises(ValueError, match="scale must be"):
        quick(scale="sqrt").fit(X, y)
    with pytest.warns(UserWarning, match="tie at '0'"):
        assert quick(scale="identity").fit(X, y).scale_ == "identity"


def test_both_rounds_resume_from_a_checkpoint(people, tmp_path):
    def model(folder):
        return CalibratedQuantiles(DaskFSQR(n_folds=2, checkpoint=folder), ridge=False)

    data = people[0][:300], np.maximum(people[2][:300], 0)
    rounds = fit_counting(whole := model(None), data)
    with pytest.raises(KeyboardInterrupt):
        fit_counting(model(tmp_path), data, 2 * rounds // 3)
    resumed = model(tmp_path)
    assert fit_counting(resumed, data) < 0.7 * rounds
    np.testing.assert_allclose(resumed.predict_interval(data[0]), whole.predict_interval(data[0]), atol=0.02)
    with pytest.raises(ValueError, match="censored"):
        model(tmp_path).fit(*data, censored=-1 * (data[1] == 0))


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.parametrize("name", ["lognormal", "zeros", "grades"])
def test_the_exported_map_turns_plinks_sums_into_our_quantiles(people, name, tmp_path):
    bed = write_bed(tmp_path / "g", people[0][:N], SHAPES[name][1](people[2][:N]))
    model = quick().fit(bed)
    with pytest.warns(UserWarning, match="working scale"):
        weights, _, effects, z, scale = model.export(tmp_path / "w.txt")
    score = [weights, 1, 2, "header-read", "cols=+scoresums", "--score-col-nums", "3,4"]
    plink2("--bfile", tmp_path / "g", "--score", *score, "--out", tmp_path / "s")
    sums, effects, z, scale = (pd.read_csv(path, sep="\t") for path in (tmp_path / "s.sscore", effects, z, scale))
    location, spread = (sums[f"{key}_SUM"] + effects[key][0] for key in ("location", "spread"))
    working = location + z.set_index("tau")["constant"][0.9] * (spread + np.hypot(spread, 1))
    theirs = np.interp(working, scale["working"], scale["value"])
    np.testing.assert_allclose(theirs, model.predict_quantiles(bed, tau=0.9)[:, 0], rtol=1e-4, atol=1e-4)


def censored_by_batch(rng, u):
    C = pd.DataFrame({"x": rng.normal(size=len(u)), "batch": rng.choice(list("abc"), len(u))})
    y, limit = u + 0.5 * C["x"].to_numpy(), C["batch"].map({"a": -2, "b": -0.5, "c": 0.5}).to_numpy()
    return C, y, np.maximum(y, limit), -1 * (y < limit)


@pytest.mark.parametrize(("side", "scale"), [(1, "identity"), (-1, "identity"), (1, "log")])
def test_censored_rows_count_as_limits_in_the_fit_and_in_the_test(rng, people, side, scale):
    X, to_units = people[0], np.exp if scale == "log" else np.array
    C, y, seen, marks = censored_by_batch(rng, people[2])
    y, seen, marks = to_units(side * y), to_units(side * seen), side * marks
    model, oracle = quick().fit(X[:N], seen[:N], covariates=C[:N], censored=marks[:N]), quick()
    assert model.scale_ == oracle.fit(X[:N], y[:N], covariates=C[:N]).scale_ == scale
    low, high = (model.predict(X[N:], C[N:].assign(x=x)) for x in (-0.5, 0.5))
    assert np.median(np.log(high / low) if scale == "log" else high - low) == pytest.approx(side * 0.5, rel=0.15)
    truth, best = (own.evaluate(X[N:], y[N:], covariates=C[N:]) for own in (model, oracle))
    assert truth["pinball"] < 1.04 * best["pinball"]
    found = model.evaluate(X[N:], seen[N:], covariates=C[N:], censored=marks[N:])
    np.testing.assert_allclose(found[["below", "above", "gain"]], truth[["below", "above", "gain"]], atol=0.015)


def test_a_wrong_model_does_not_vouch_for_itself_on_censored_rows(rng, people):
    X, score, u = people
    model, y = quick().fit(X[:N], u[:N]), (u + 0.7 * (u - score))[N:]
    limit = rng.choice([-3, -1, 0], len(y))
    found = model.evaluate(X[N:], np.maximum(y, limit), censored=-1 * (y < limit))
    assert found["below"] == pytest.approx(model.evaluate(X[N:], y)["below"], abs=0.03)
    assert found["below"] > 0.18


def test_the_marks_of_a_table_reach_the_fit_through_a_store(rng, people, fsqr, tmp_path):
    C, _, seen, marks = censored_by_batch(rng, people[2][:N])
    bed = write_bed(tmp_path / "g", people[0][:N])
    cells = [f"<{value}" if mark else str(value) for value, mark in zip(seen, marks, strict=True)]
    table = C.assign(IID=[f"s{i}" for i in range(N)], y=cells, plain=seen, drug=marks)
    table.sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    assert "read as censored" in fsqr("convert g.bed g.zarr --pheno t.csv --response y --covariates x").err
    expected = quick().fit(bed, seen, covariates=C[["x"]], censored=marks).predict(bed, C[["x"]])
    many = fit_traits(quick(), "g.zarr", ["y*", "plain"], censored=pd.DataFrame({"plain": marks}))
    fit = "fit g.zarr --distribution --cv 4 --no-ridge"
    assert f"{np.count_nonzero(marks)} censored" in fsqr(f"{fit} --pheno t.csv --response y --out a").out
    fsqr(f"{fit} --response plain --censored drug --scale identity --out b")
    for model in quick().fit("g.zarr"), *many.values(), load_model("a"):
        np.testing.assert_allclose(model.predict("g.zarr"), expected, atol=0.01)
    assert list(many) == ["y", "plain"]
    rows = [line.split() for line in fsqr("evaluate b g.zarr").out.splitlines()]
    assert next(float(row[3]) for row in rows if row[2] == "below") == pytest.approx(0.1, abs=0.03)
    table.assign(y=seen + 1).to_csv("other.csv", index=False)
    assert "censored" not in fsqr(f"{fit} --pheno other.csv --response y --out c").out
    for call in DaskFSQR(alpha=0.01).fit, ConformalInterval(DaskFSQR(alpha=0.01)).fit:
        with pytest.warns(UserWarning, match="only limits.*takes them as exact"):
            call("g.zarr")


@pytest.mark.parametrize(
    ("marks", "message"), [([0, 2], "holds '2'"), ([0, np.nan], "is missing for 50"), ([1, 1], "Only 0 of the 100")]
)
def test_marks_that_make_no_sense_are_refused(people, marks, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(people[0][:100], people[2][:100], censored=marks * 50)


def test_an_atom_is_not_called_miscalibrated(people, fsqr, tmp_path):
    X, y = people[0], np.round(np.maximum(people[2], 0))
    write_bed(tmp_path / "a", X[:N], y[:N])
    test = write_bed(tmp_path / "b", X[N:5000], y[N:5000], ids=[f"t{i}" for i in range(5000 - N)])
    fsqr("fit a.bed --distribution --no-ridge --out m")
    result = load_model("m").evaluate(test)
    assert result["coverage"] == pytest.approx(result["expected_coverage"], abs=0.02)
    assert result["coverage"] > 0.9
    fsqr("report m --test b.bed --out r.html")
    assert "interval is calibrated" in (tmp_path / "r.html").read_text()


def test_sites_that_are_the_folds_are_calibrated(rng, people):
    X, site = people[0], rng.integers(0, 4, len(people[0]))
    y, C = people[2] + np.array([0, 1, 3, -1])[site], pd.DataFrame({"site": np.array(list("abcd"))[site]})
    model = CalibratedQuantiles(by="site", ridge=False).fit(X[:N], y[:N], covariates=C[:N], folds=site[:N])
    results = model.evaluate(X[N:], y[N:], covariates=C[N:], by="site")
    np.testing.assert_allclose(results[["below", "above"]], 0.1, atol=0.05)


def test_a_small_ancestry_far_along_a_component_is_calibrated(rng):
    X, group = rng.binomial(2, 0.3, (60_000, 8)).astype(np.int8), rng.choice(3, 60_000, p=[0.94, 0.03, 0.03])
    y = X[:, :3].sum(axis=1) + rng.normal(size=len(X)) + 1.5 * (group == 1)
    C, new = pd.DataFrame({"PC1": np.array([0, 0.4, 1])[group] + 0.02 * rng.normal(size=len(X))}), slice(5000, None)
    model = quick(by="PC1").fit(X[:5000], y[:5000], covariates=C[:5000])
    results = model.evaluate(X[new], y[new], covariates=C[new], by=group[new])
    np.testing.assert_allclose(results[["below", "above"]], 0.1, atol=0.06)


def test_a_floor_too_small_for_an_atom_is_still_a_bound_of_the_rank_scale(rng):
    X = rng.normal(size=(1000, 5))
    y = np.exp(X[:, 0] + rng.normal(size=1000))
    y = np.maximum(y, np.sort(y)[11])
    assert quick().fit(X, y).scale_ != "identity"


@pytest.mark.parametrize(("name", "unit"), [("identity", 1), ("identity", 1e-6), ("log", 0.1)])
def test_a_slight_rounding_keeps_its_scale_and_comes_back(name, unit, rng):
    X = rng.normal(size=(6000, 5))
    u = X[:, 0] + rng.normal(size=6000)
    y = np.round(170 + 6 * u if name == "identity" else 16 * np.exp(0.4 * u)) * unit
    model = quick().fit(X[:2000], y[:2000])
    steps = model.predict_quantiles(X[2000:], tau=[0.1, 0.5, 0.9]) / unit
    assert model.scale_ == name
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    middle = np.median(y)
    outside = model.predict_tail(X, above=middle) + model.predict_tail(X, below=middle)
    assert 1 - outside.mean() == pytest.approx(np.mean(y == middle), abs=0.01)
