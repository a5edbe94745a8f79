"""The scan against a known truth, on data as they come."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import write_bed

from fsqrppa_dask import quantile_scan, read_scan


def common(rng, n, p, frequency=0.3):
    return (rng.random((2, n, p), np.float32) < frequency).sum(axis=0, dtype=np.int8)


def variance_of_z(scan):
    return (scan.filter(regex="^z_") ** 2).mean()


OBSERVED = {
    "floor": lambda y, batch: (np.maximum(y, 0.3), None),
    "whole numbers": lambda y, batch: (np.round(y), None),
    "limits by batch": lambda y, batch: (np.maximum(y, batch - 0.5), -1 * (y < batch - 0.5)),
    "upper limit": lambda y, batch: (np.minimum(y, 0.8), 1 * (y > 0.8)),
}


@pytest.mark.parametrize("name", OBSERVED)
def test_effects_are_those_on_the_values_behind_ties_and_limits(name, rng):
    X, batch = common(rng, 8000, 40), rng.integers(0, 2, 8000)
    effects = np.tile([0.15, -0.15], 20)
    y, censored = OBSERVED[name]((X - 0.6) @ effects + rng.normal(size=8000), batch)
    scan = quantile_scan(X, y, covariates=batch, censored=censored)
    errors = (scan["beta"] - effects) / scan["se"]
    assert (scan["beta"] / effects).mean() == pytest.approx(1, abs=0.1)
    assert errors.std() == pytest.approx(1, abs=0.35)
    assert (scan["heterogeneity_p"] > 1e-4).all()
    hidden = {"floor": "beta_0.2", "limits by batch": "beta_0.1", "upper limit": "beta_0.9"}.get(name)
    levels = scan.filter(regex="^beta_").dropna(axis=1)
    assert hidden not in levels
    assert len(levels.columns) >= 3
    np.testing.assert_allclose(levels.div(effects, axis=0).mean(), 1, atol=0.2)


@pytest.mark.parametrize("trait", ["floor", "ceiling", "weights"])
def test_variants_of_a_minority_whose_scores_vary_more(trait, rng):
    minority = np.arange(2000) < 400
    X, y = common(rng, 2000, 2000, np.where(minority, 0.4, 0.03)[:, None]), rng.normal(size=2000) + 2 * minority
    y = {"floor": np.maximum(y, 0.5), "ceiling": np.minimum(-y, -0.5), "weights": y}[trait]
    weights = 1 + 5 * minority if trait == "weights" else None
    scan = quantile_scan(X, y, covariates=minority + 0.01 * rng.normal(size=2000), sample_weight=weights)
    np.testing.assert_allclose(variance_of_z(scan), 1, atol=0.13)
    assert (scan["p"] < 0.01).mean() < 0.02


def test_weights_that_undo_a_selection_on_the_trait(rng):
    X = common(rng, 40_000, 10)
    y = (X - 0.6).sum(axis=1) * 0.2 + rng.normal(size=40_000)
    chance = 1 / (1 + np.exp(2 - y))
    rows = rng.random(40_000) < chance
    X = np.hstack([X[rows], common(rng, rows.sum(), 1500)])
    scan = quantile_scan(X, y[rows], sample_weight=1 / chance[rows])
    assert variance_of_z(scan[10:]).between(0.8, 1.12).all()
    assert scan["beta"][:10].mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("known_group", [True, False])
def test_errors_where_the_carriers_are_noisier(known_group, rng):
    group, found = np.arange(1500) < 300, []
    for _ in range(60):
        g = rng.binomial(2, 0.3 * group).astype(np.int8)
        y = 0.5 * g + np.where(group if known_group else g > 0, 2.5, 1) * rng.normal(size=1500)
        found.append(quantile_scan(g[:, None], y, covariates=group if known_group else None, tau=[0.25, 0.5, 0.75]))
    scan = pd.concat(found)
    assert scan["beta"].std() / scan["se"].mean() == pytest.approx(1, abs=0.25)
    assert scan["beta"].mean() == pytest.approx(0.5, abs=0.08)


def test_calls_that_fail_in_the_upper_half_of_a_minority(rng):
    minority, y = np.arange(3000) < 600, rng.normal(size=3000)
    X = common(rng, 3000, 500, np.where(minority, 0.8, 0.1)[:, None])
    X[minority & (y > 0) & (rng.random(3000) < 0.5)] = -1
    X[minority, 0] = -1
    scan = quantile_scan(X, y, covariates=minority)
    assert scan["p"].min() > 1e-4
    assert abs(scan["z_0.5"].mean()) < 0.2


def test_very_rare_dosages_and_calls_raise_no_alarm(rng):
    carriers = rng.random((1000, 3000)) < 0.0015
    X = carriers * rng.uniform(0.3, 1, carriers.shape) + (rng.random(carriers.shape) < 0.02) * 0.004
    age = rng.normal(size=1000)
    for values in X, X, (rng.random(carriers.shape) < 0.006).astype(np.int8):
        scan = quantile_scan(values, rng.lognormal(0.3 * age), covariates=age)
        assert scan[["p", "shift_p", "heterogeneity_p"]].min(axis=None) > 2e-6


@pytest.mark.parametrize(("noise", "least"), [(stats.norm(), 0.9), (stats.t(3), 1.6), (stats.lognorm(1), 4)])
def test_the_shift_has_the_power_of_least_squares_or_more(noise, least, rng):
    X = common(rng, 20_000, 30)
    y = 0.06 * noise.std() * X.sum(axis=1) + noise.rvs(20_000, random_state=rng)
    scan, linear = quantile_scan(X, y), 20_000 * (0.06 * X.std(axis=0)) ** 2  # its expected z²
    assert stats.chi2.isf(scan["shift_p"], 1).mean() > least * linear.mean()
    assert stats.chi2.isf(scan["p"], 1).mean() > 0.93 * least * linear.mean()


def test_heterogeneity_that_a_scale_removes_and_one_that_none_does(rng):
    X = common(rng, 10_000, 2)
    y = np.exp(0.3 * X[:, 0] + 0.5 * (1 + 0.2 * X[:, 1]) * rng.normal(size=10_000))
    plain, logs, ranks = (quantile_scan(X, y, scale=scale) for scale in ("identity", "log", "rank"))
    assert (plain["heterogeneity_p"] < 1e-10).all()
    assert plain["flattest_scale"][0] in ("log", "rank")
    assert plain["flattest_heterogeneity_p"][1] < 1e-10 < 0.01 < plain["flattest_heterogeneity_p"][0]
    assert min(logs["heterogeneity_p"][0], ranks["heterogeneity_p"][0]) > 0.01
    pd.testing.assert_series_equal(logs["beta"], quantile_scan(X, np.log(y))["beta"])
    assert ranks["beta"][0] == pytest.approx(0.3 / np.log(y).std(), abs=0.04)
    for message, options in ("positive values", {"scale": "log"}), ("scale must be", {"scale": "auto"}):
        with pytest.raises(ValueError, match=message):
            quantile_scan(X, y - 1, **options)


def test_a_condition_is_a_covariate(rng):
    X = common(rng, 800, 6)
    y = X[:, 2] + rng.normal(size=800)
    scan = quantile_scan(X, y, condition=[2])
    pd.testing.assert_frame_equal(scan, quantile_scan(X, y, covariates=X[:, 2]), atol=1e-6)
    assert (scan["reason"][2], scan.attrs["condition"]) == ("collinear with covariates", [2])
    with pytest.raises(ValueError, match="'rs1', which X lacks"):
        quantile_scan(X, y, condition="rs1")


def test_offsets_with_an_extract_scaffolds_and_numbers_within_families(rng, fsqr, tmp_path):
    calls = rng.binomial(2, (rng.binomial(2, 0.4, (12, 900)) * 0.3 + 0.2)[np.arange(480) % 12]).astype(np.int8)
    y = calls[:, :400] @ rng.normal(0, 0.12, 400) + rng.normal(size=480)
    names = [1 + j // 200 if j < 800 else f"scaffold{j}" for j in range(900)]
    write_bed(tmp_path / "g", calls, y, variants=[(c, f"v{j}", j + 1, "A", "G") for j, c in enumerate(names)])
    (tmp_path / "g.fam").write_text("".join(f"f{i % 12} {i // 12 + 1} 0 0 0 {y[i]}\n" for i in range(480)))
    (tmp_path / "few").write_text("".join(f"v{j}\n" for j in range(600, 900)))
    (tmp_path / "one").write_text("f0 1\n")
    for options in "--loco", "--remove one --loco g.bed":
        fsqr(f"scan g.bed --tau 0.5 --extract few --out s.tsv {options}")
        assert variance_of_z(read_scan("s.tsv")).max() < 1.4
    write_bed(tmp_path / "h", calls, y, variants=[(0, f"v{j}", 0, "A", "G") for j in range(900)])
    assert "principal components" in fsqr("scan h.bed --loco --out s.tsv", 1).err
    assert "--loco" not in fsqr("scan h.bed --out s.tsv").err


def test_the_frequency_filter_counts_those_who_are_tested(rng, fsqr, tmp_path):
    calls = common(rng, 600, 100, 0.06)
    write_bed(tmp_path / "g", calls, np.where(np.arange(600) < 150, rng.normal(size=600), -9))
    assert "shift_p" in fsqr("scan g.bed --maf 0.05 --out s.tsv").out
    counts = calls[:150].sum(axis=0)
    np.testing.assert_array_equal(read_scan("s.tsv")["mac"], counts[counts >= 15])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["identity", "rank"]), st.sampled_from([1, 2, 19]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_awkward_trait_gets_tests_and_effects(seed, scale, n_levels):
    rng = np.random.default_rng(seed)
    X = common(rng, n := rng.choice([80, 400]), 3)
    u = X[:, 0] * rng.choice([0, 8]) + rng.normal(size=n)
    y = rng.choice([u.round(), np.maximum(u - np.quantile(u, 0.9), 0), u > np.median(u), np.r_[1e9, u[1:].round()]])
    censored = rng.choice([-1, 0, 0, 0, 1], n) * (rng.random() < 0.5)
    scan = quantile_scan(X, y, tau=np.linspace(0.9, 0.1, n_levels), scale=scale, censored=censored)
    assert np.isfinite(scan[["p", "shift_p", "beta", "se"]]).all(axis=None)
    assert scan["p"][1:].min() > 1e-6
