"""The association scan."""

import os
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats
from support import acting_at, genotypes, write_bed

from fsqrppa_dask import quantile_effects, quantile_scan, read_scan, write_store
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.data.cohort import Cohort
from fsqrppa_dask.simulate import SimulatedGenotypes
from fsqrppa_dask.tables.output import table_parts, table_text


def of_levels(scan, name):
    return scan.filter(regex=rf"^{name}_0").to_numpy()


def qrank_data():
    """From the legacy generator, whose numbers never change."""
    rng = np.random.RandomState(0)
    covariates = np.column_stack([rng.binomial(1, 0.4, 501), rng.normal(50, 9, 501)])
    X = rng.binomial(2, rng.uniform(0.03, 0.4, 12) + 0.1 * covariates[:, :1])
    y = covariates @ [1, 0.05] + 0.4 * X[:, 0] + (1 + X[:, 1] / 2) * rng.gamma(2, size=501)
    return X.astype(np.int8), y, covariates


@pytest.mark.parametrize("form", [np.asarray, lambda X: X * 0.3 + 5, sp.csr_array], ids=["calls", "floats", "sparse"])
def test_the_statistic_is_that_of_qrank(form):
    (X, y, covariates), expected = (
        qrank_data(),
        pd.read_csv(Path(__file__).parents[1] / "fixtures/reference/qrank.csv").to_numpy(),
    )
    scan = quantile_scan(form(X), y, covariates=covariates, tau=[0.1, 0.35, 0.5, 0.9])
    np.testing.assert_allclose(np.abs(of_levels(scan, "z")), expected, atol=1e-9)
    np.testing.assert_allclose(of_levels(scan, "p")[expected < 2], 2 * stats.norm.sf(expected[expected < 2]))
    assert scan["z_0.5"][0] > 0
    assert (scan["feature"].tolist(), set(scan["n"])) == (list(range(12)), {501})


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array], ids=["calls", "floats", "sparse"])
def test_weights_and_missing_values_against_a_linear_program(form, rng):
    from scipy.optimize import linprog

    calls, X, y = genotypes(rng, 300, 20, missing=0.1)
    w, Z = rng.uniform(0.2, 3, 300), np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    scan = quantile_scan(form(X / 2) if form else calls, y, covariates=Z[:, 1:], tau=0.3, sample_weight=w)
    theta = linprog(-y, A_eq=Z.T, b_eq=np.zeros(3), bounds=np.outer(w, [-0.7, 0.3])).x
    for g, z in zip(X.T, scan["z_0.3"], strict=True):
        known = ~np.isnan(g)
        g, own = g[known], w[known] ** 2
        adjusted = g - Z[known] @ np.linalg.lstsq(Z[known], g)[0]
        excess = own @ (g - np.average(g, weights=own)) ** 2 / np.mean(w**2) / (len(g) * g.var())
        variance = theta @ theta / 297 * (adjusted @ adjusted) * max(excess, 1)
        assert z == pytest.approx(theta[known] @ adjusted / np.sqrt(variance), abs=1e-7)
    np.testing.assert_array_equal(scan["n"], (calls >= 0).sum(axis=0))
    np.testing.assert_array_equal(scan["p"], scan["p_0.3"])
    assert scan["heterogeneity_p"].isna().all()


@pytest.mark.parametrize("dosage", [False, True])
@pytest.mark.parametrize(("carriers", "below"), [(20, [6, 9, 12, 18]), (100, [18, 25, 40])])
def test_tails_of_rare_variants_are_the_hypergeometric_ones(carriers, below, dosage):
    n, X = 20_000, np.zeros((20_000, len(below)))
    for j, count in enumerate(below):
        X[:count, j] = X[n - carriers + count :, j] = 0.97 if dosage else 1
    scan, expected = quantile_scan(X, np.arange(n), tau=0.1), stats.hypergeom.sf(np.array(below) - 1, n, 2000, carriers)
    expected += stats.hypergeom.cdf(carriers // 5 - np.array(below), n, 2000, carriers)
    np.testing.assert_allclose(scan["p"], expected, rtol=0.25)


def test_no_p_value_is_zero_and_what_cannot_be_tested_says_why(rng):
    g, covariate = rng.binomial(2, 0.5, 9000).astype(float), rng.normal(size=9000)
    X = np.column_stack([g, np.ones(9000), np.full(9000, np.nan), 2 * covariate + 1, np.r_[np.inf, g[1:]]])
    scan = quantile_scan(X, 5 * g + rng.normal(size=9000), covariates=covariate)
    assert scan["reason"].tolist() == ["", "constant", "all missing", "collinear with covariates", "infinite"]
    assert scan.filter(regex="p$|p_|z|beta|se$|se_")[1:].isna().all(axis=None)
    assert 0 < scan["p"][0] < 1e-307
    assert 1000 < scan["neg_log10_p"][0] < 2000
    assert scan["beta"][0] == pytest.approx(5, abs=0.1)


def test_effects_are_near_those_of_a_refit_and_the_spread_is_seen(rng):
    X, sex = rng.binomial(2, [0.3, 0.3, 0.3, 0.01], (20_000, 4)).astype(np.int8), rng.integers(0, 2, 20_000)
    y = X @ [0.15, 0, 0, 1.5] + sex + (1 + 0.12 * X[:, 1]) * rng.normal(size=20_000)
    scan = quantile_scan(X, y, covariates=sex, tau=[0.1, 0.5, 0.9])
    for j in range(4):
        refit = quantile_effects(X, y, features=[j], covariates=sex, tau=[0.1, 0.5, 0.9])
        assert (np.abs(of_levels(scan, "beta")[j] - refit["coef"]) < (1.5 if j == 3 else 0.6) * refit["se"]).all()
        np.testing.assert_allclose(of_levels(scan, "se")[j], refit["se"], rtol=0.4 if j == 3 else 0.15)
    assert (scan["p"] < 1e-10).tolist() == [True, True, False, True]
    assert scan["heterogeneity_p"][1] < 1e-15 < 1e-3 < scan["heterogeneity_p"][[0, 2, 3]].min()


TRAITS = {
    "skewed, unequal spread": lambda rng, c: (1 + c) * rng.lognormal(size=len(c)),
    "five values": lambda rng, c: np.clip(np.round(c / 2 + rng.normal(size=len(c))), -2, 2),
    "mostly zero": lambda rng, c: rng.exponential(size=len(c)) * (rng.random(len(c)) < 0.3),
    "binary": lambda rng, c: rng.random(len(c)) < 0.05 + 0.1 * c,
}


@pytest.mark.parametrize("trait", ["mostly zero", "binary"])
@pytest.mark.filterwarnings("ignore:The response is binary", "ignore:The genomic inflation")
def test_ties_fake_neither_heterogeneity_nor_precision(trait, rng):
    X = rng.binomial(2, 0.02, (400, 5000)).astype(np.int8)
    scan = pd.concat([quantile_scan(X, TRAITS[trait](rng, np.zeros(400))) for _ in range(4)])
    assert (scan["heterogeneity_p"] < 1e-4).sum() < 8
    assert ((scan["beta"] / scan["se"]).abs() > 3.89).sum() < 8


@pytest.mark.parametrize("trait", TRAITS)
@pytest.mark.filterwarnings("ignore:The response is binary")
def test_calibration_under_the_null_whatever_the_order_of_rows(trait, rng):
    X, covariate = (rng.random((2000, 10_000)) < 0.2).astype(np.int8), rng.integers(0, 2, 2000)
    y, order = TRAITS[trait](rng, covariate), rng.permutation(2000)
    scan = quantile_scan(X, y, covariates=covariate)
    rates = (scan.filter(regex="^p|^shift_p|^heterogeneity_p") < 0.01).mean()
    assert rates[:1].between(0.005, 0.016).all()
    assert (rates < 0.016).all()
    assert np.median(rates) > 0.006
    again = quantile_scan(X[order, :50], y[order], covariates=covariate[order])
    np.testing.assert_allclose(of_levels(again, "z"), of_levels(scan, "z")[:50], atol=1e-3)


def test_offsets_from_other_chromosomes_calm_a_structured_cohort(rng, tmp_path):
    families = rng.binomial(2, 0.4, (12, 1200)) / 2 * 0.6 + 0.2
    calls = rng.binomial(2, families[np.arange(600) % 12]).astype(np.int8)
    y = calls[:, :600] @ rng.normal(0, 0.1, 600) + rng.normal(size=600)
    bed = write_bed(tmp_path / "g", calls, y, variants=[(1 + j // 300, f"v{j}", j + 1, "A", "G") for j in range(1200)])
    last = write_bed(tmp_path / "last", calls[::-1, 900:], y[::-1], [f"s{i}" for i in range(600)][::-1],
                     [("chr4", f"v{j}", j, "A", "G") for j in range(1, 301)])  # fmt: skip
    with pytest.warns(UserWarning, match="inflation factor is high.*loco=True"):
        assert quantile_scan(bed, tau=0.5).attrs["inflation"][0.5] > 2.5
    scan = quantile_scan(bed, tau=0.5, loco=True)
    assert np.median(scan["z_0.5"][600:] ** 2) / 0.455 < 1.2
    assert np.corrcoef(quantile_scan(last, tau=0.5, loco=bed)["z_0.5"], scan["z_0.5"][900:])[0, 1] > 0.8
    with pytest.raises(ValueError, match="To scan one chromosome"):
        quantile_scan(last, loco=True)
    renamed = write_bed(
        tmp_path / "other", calls, y, variants=[(f"c{j // 300}", f"v{j}", 1, "A", "G") for j in range(1200)]
    )
    with pytest.raises(ValueError, match="no chromosome '4', but has 'c0'"):
        quantile_scan(last, loco=renamed)


@pytest.mark.filterwarnings("ignore:The genomic inflation")
def test_offsets_do_not_shrink_the_effects(rng, tmp_path):
    """Each of 150 genomes is there eight times, so the other chromosomes tell much of every variant."""
    calls = np.repeat(rng.binomial(2, 0.4, (150, 900)), 8, axis=0)
    calls = np.where(rng.random(calls.shape) < 0.3, rng.binomial(2, 0.4, calls.shape), calls).astype(np.int8)
    y = calls[:, :600] @ rng.normal(0, 0.1, 600) + 0.4 * calls[:, 600:620].sum(axis=1) + rng.normal(size=1200)
    bed = write_bed(tmp_path / "g", calls, y, variants=[(1 + j // 300, f"v{j}", j + 1, "A", "G") for j in range(900)])
    scan = quantile_scan(bed, tau=[0.3, 0.7], loco=True)[600:620]
    np.testing.assert_allclose([scan["beta"].mean(), of_levels(scan, "beta").mean()], 0.4, rtol=0.15)


def test_workers_give_the_answer_of_threads_though_one_is_killed(rng, tmp_path, client, monkeypatch, caplog):
    calls, _, y = genotypes(rng, 300, 800)
    store = write_store(tmp_path / "x.zarr", calls, np.r_[np.nan, y[1:]], n_blocks=100)
    with acting_at(monkeypatch, ("Test", 4, lambda address: os.kill(client.run(os.getpid)[address], signal.SIGKILL))):
        remote = quantile_scan(store, client=client)
    assert "is lost" in caplog.text
    pd.testing.assert_frame_equal(remote, quantile_scan(calls[1:], y[1:]))


def test_memory_grows_only_by_the_result(rng, monkeypatch, capsys):
    monkeypatch.setattr("fsqrppa_dask.data.matrix.BLOCK_BYTES", 2**20)
    y, peaks = rng.normal(size=8000), []
    for p in 500, 2000, 8000:
        tracemalloc.start()
        quantile_scan(Cohort(SimulatedGenotypes(8000, p, 0.01, 0)), y, tau=0.5, n_threads=1, progress=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 6000 * 8000 / 4 / 3
    assert "/8000 features" in capsys.readouterr().err


def test_the_command_writes_summary_statistics(rng, tmp_path, capsys):
    calls, _, y = genotypes(rng, 300, 40)
    calls[:, 1] = 0
    sites = [
        ("X" if j > 30 else 1, f"rs{j}" if j else "=A1", -9 if j == 2 else 1000 * j + 1, "A", "G") for j in range(40)
    ]
    bed, out = write_bed(tmp_path / "g", calls, y, variants=sites), tmp_path / "scan.tsv.gz"
    assert main(["scan", str(bed), "--tau", "0.25,0.75", "--out", str(out)]) == 0
    assert "39 tested, 1 constant" in capsys.readouterr().out
    table, scan = pd.read_csv(out, sep="\t"), quantile_scan(bed, tau=[0.25, 0.75])
    standard = (
        "chromosome base_pair_location effect_allele other_allele beta standard_error effect_allele_frequency p_value"
    )
    assert list(table)[:8] == standard.split()
    assert (table["variant_id"][0], table["chromosome"][39], table["base_pair_location"].isna()[2]) == (
        "'=A1",
        23,
        True,
    )
    again = read_scan(out)
    pd.testing.assert_frame_equal(
        again[scan.columns], scan.assign(position=scan["position"].clip(0)), check_dtype=False
    )
    assert again.attrs == {name: value for name, value in scan.attrs.items() if name != "inflation"}


def test_rounded_tables_are_those_of_printf(rng):
    edges = [0, 0.5, 999999.5, 999999.4, 1e-4, 9.999999e-5, 5e-324, 1.797e308, np.inf, -np.inf, np.nan, 120000]
    any_float = rng.integers(0, 2**63 - 2**52, 5000).view(float)
    x = np.concatenate([edges, 10.0 ** np.arange(-320, 308), any_float, rng.normal(size=5000) * 100])
    frame = pd.DataFrame({"a": x, "b": -x + 0, "name": 'x,"y', "at": pd.array([None] + [7] * len(x[1:])), "c": x[::-1]})
    expected = frame.to_csv(index=False, float_format="%.6g", na_rep="NA", lineterminator="\n")
    assert "".join(table_parts(frame, ",", 6)).splitlines() == expected.splitlines()
    assert table_text(frame[:0], digits=6) == "a\tb\tname\tat\tc\n"
