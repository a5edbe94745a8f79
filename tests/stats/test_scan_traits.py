"""Scans of many traits, and the scores that are fitted once for them."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from support import acting_at, count_rounds, genotypes, many_traits, write_bed, write_bgen

from fsqrppa_dask import quantile_scan, read_scan, scan_traits
from fsqrppa_dask.blocks import GenotypeBlock, simd_bytes
from fsqrppa_dask.engine.columns import OwnColumns
from fsqrppa_dask.fitting import many
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.stats.scan import products, scanner, streaming, testing

pytestmark = pytest.mark.filterwarnings("ignore:.*The genomic inflation", "ignore:.*The GWAS Catalog")
TAUS = [0.25, 0.5, 0.75]


@pytest.fixture
def data(rng, tmp_path, monkeypatch):
    """Three chromosomes, of which the last is X, in many small blocks."""
    monkeypatch.setattr(streaming, "_TESTS_A_BLOCK", 0)
    calls, _, _ = genotypes(rng, 400, 450)
    sites = [([1, 2, "X"][j // 150], f"rs{j}", 3_000_000 + 100_000 * j, "A", "G") for j in range(450)]
    Y = many_traits(rng, calls, 3).set_axis([f"s{i}" for i in range(400)]).rename_axis("IID")
    Y.to_csv(tmp_path / "traits.tsv", sep="\t", na_rep="NA")
    return write_bed(tmp_path / "g", calls, variants=sites), Y


def open_values(path):
    matrix = as_cohort(path).matrix
    return matrix.read(0, matrix.shape[1])


def assert_as_alone(files, X, Y, tolerance=2e-5, **options):
    assert list(files) == list(Y)
    for name, path in files.items():
        alone = quantile_scan(X, Y[name], **options)
        pd.testing.assert_frame_equal(
            read_scan(path)[alone.columns], alone, check_dtype=False, rtol=tolerance, atol=1e-9
        )


def test_each_file_is_the_scan_of_that_trait_alone_and_x_is_read_once(data, rng, tmp_path, monkeypatch):
    (bed, Y), reads, read = data, [], OwnColumns.read
    Y = Y.assign(t1=Y["t1"].round(), complete=rng.normal(size=400), twin=rng.normal(size=400))
    Y.iloc[200:, 0] = Y.iloc[:200, 2] = np.nan
    options = {"tau": TAUS, "covariates": rng.normal(size=(400, 2)), "min_mac": 45}
    with monkeypatch.context() as patch:
        patch.setattr(OwnColumns, "read", lambda own, piece: reads.append(piece.start) or read(own, piece))
        files = scan_traits(bed, Y, out=tmp_path / "scans", compress=True, **options)
    assert len(reads) <= len(set(reads)) + 1  # the block in which X begins
    assert_as_alone(files, bed, Y, **options)
    scan, summary = read_scan(files["t0"]), files.summary()
    assert scan["mac"].min() >= 45
    assert summary["tested"]["t0"] == len(scan) < summary["tested"]["twin"]
    assert summary["hits"]["t0"] == (scan["p"] < 5e-8).sum()
    factors = quantile_scan(bed, Y["twin"], **options).attrs["inflation"]
    assert summary["inflation"]["twin"] == pytest.approx(np.median(list(factors.values())), abs=0.02)


@pytest.mark.parametrize("dosage", [False, True])
def test_whole_numbers_give_the_products_of_floats(dosage, rng, tmp_path, monkeypatch):
    """With enough rows for them, and for the shortcuts of common variants."""
    calls, X, y = genotypes(rng, 6001, 30, missing=0.02)
    source = write_bgen(tmp_path / "g.bgen", np.abs(X - 0.2 * rng.random(X.shape) ** 4)) if dosage else calls
    covariates = np.column_stack([rng.normal(size=6001), np.nan_to_num(X[:, 5]) + 0.01 * rng.normal(size=6001)])
    Y = pd.DataFrame({"plain": y, "tied": np.where(rng.random(6001) < 0.1, np.nan, y.round())})
    files = scan_traits(source, Y, out=tmp_path / "scans", covariates=covariates)
    monkeypatch.setattr(products, "_FEWEST_ROWS", np.inf)
    for name, path in files.items():
        exact, rounded = quantile_scan(source, Y[name], covariates=covariates), read_scan(path)
        errors = (rounded.filter(like="z_") - exact.filter(like="z_")).abs().max(axis=1)
        assert errors.drop(5).max() < 1e-4
        assert errors[5] < 1e-3
        np.testing.assert_allclose(rounded["neg_log10_p"], exact["neg_log10_p"], rtol=1e-4, atol=1e-4)


def test_many_traits_are_counted_together_as_each_is_multiplied_alone(rng, tmp_path):
    calls, X, _ = genotypes(rng, 12_001, 23, missing=0.01)
    calls[:, ::2] = np.maximum(calls[:, ::2], 0)
    Y = pd.DataFrame(np.nan_to_num(X[:, :5]) / 9 + rng.normal(size=(12_001, 5))).add_prefix("t")
    Y, covariates = Y.mask(rng.random(Y.shape) < 0.1).assign(tied=Y["t0"].round()), rng.normal(size=(12_001, 2))
    with pytest.MonkeyPatch.context() as patch:
        counts, sums_over = [], GenotypeBlock.sums_over
        patch.setattr(GenotypeBlock, "sums_over", lambda *own: counts.append(1) or sums_over(*own))
        files = scan_traits(calls, Y, out=tmp_path / "scans", covariates=covariates)
    assert bool(counts) == simd_bytes.AVAILABLE
    assert_as_alone(files, calls, Y, covariates=covariates)


def test_the_shortcuts_of_common_variants_change_little(rng, monkeypatch):
    X, age = rng.binomial(2, 0.2, (8000, 1500)).astype(np.int8), rng.normal(size=8000)
    y = age + X[:, :200].sum(axis=1) * 0.05 + rng.lognormal(size=8000)
    quick = quantile_scan(X, y, covariates=age)
    monkeypatch.setattr(testing, "_PLENTY", np.inf)
    monkeypatch.setattr(testing, "_SLIGHT", 0)
    slow = quantile_scan(X, y, covariates=age)
    np.testing.assert_allclose(quick["neg_log10_p"], slow["neg_log10_p"], atol=0.25)
    assert ((quick["beta"] - slow["beta"]).abs() < 0.6 * slow["se"]).all()
    assert (quick["heterogeneity_p"][:200] < 0.01).sum() < 8


def test_dosages_in_bytes_are_tested_as_their_floats_and_filtered_by_quality(rng, tmp_path):
    calls = rng.binomial(2, rng.uniform(0.003, 0.3, 200), (1500, 200))
    doubt = np.linspace(0, 0.7, 200)
    path = write_bgen(tmp_path / "g.bgen", calls * (1 - doubt) + doubt * calls.mean(axis=0))
    y, floats = rng.lognormal(size=1500), open_values(path)
    scan = quantile_scan(path, y)
    np.testing.assert_allclose(scan["neg_log10_p"], quantile_scan(floats, y)["neg_log10_p"], atol=0.03)
    np.testing.assert_allclose(
        scan["info"], floats.var(axis=0) / (floats.mean(axis=0) * (1 - floats.mean(axis=0) / 2)), rtol=1e-4
    )
    kept = quantile_scan(path, y, min_info=0.4, min_mac=30)
    pd.testing.assert_frame_equal(kept, scan[(scan["info"] >= 0.4) & (scan["mac"] >= 30)].reset_index(drop=True))
    with pytest.raises(ValueError, match="only hard calls"):
        quantile_scan(calls.astype(np.int8), y, min_info=0.4)


def test_bad_traits_stop_no_other_and_names_stay_text(data, tmp_path, monkeypatch):
    (bed, Y), fit_null = data, scanner.fit_null
    Y = Y.set_axis(["summary", "=a/b", "late"], axis=1).assign(flat=1.0, words="x")
    n_late = Y["late"].count()
    monkeypatch.setattr(scanner, "fit_null", lambda *own: 1 / 0 if len(own[3]) == n_late else fit_null(*own))
    with pytest.warns(UserWarning, match="Not scanned"):
        files = scan_traits(bed, Y, out=tmp_path / "scans", tau=0.5)
    assert (list(files), list(files.failed)) == (["summary", "=a/b"], ["late", "flat", "words"])
    assert [read_scan(path).attrs["response"] for path in files.values()] == ["summary", "=a/b"]
    assert not list((tmp_path / "scans").glob(".*"))


def test_dotted_names_name_their_files_and_loci_find_their_trait(data, fsqr, tmp_path):
    bed, Y = data
    Y = Y.set_axis(["blood.ldl", "blood", "blood.tau_0.5"], axis=1).assign(age=Y["t0"].isna() + np.arange(400.0) % 7)
    Y["blood.ldl"] += 3 * open_values(bed)[:, 200] + 5 * Y["age"]
    Y.to_csv("t.tsv", sep="\t", na_rep="NA")
    fsqr(f"scan {bed} --pheno t.tsv --traits blood* --covariates age --tau 0.5 --out scans")
    names = sorted(path.name for path in (tmp_path / "scans").glob("blood*.tsv"))
    assert (names[:2], names[2][:13]) == (["blood.ldl.tsv", "blood.tsv"], "blood_tau_0_5")
    assert "do not give" not in fsqr(f"loci scans/blood.ldl.tsv --genotypes {bed} --pheno t.tsv --out loci.tsv").err
    assert "rs200" in (tmp_path / "loci.tsv").read_text()
    assert "summary.tsv" in fsqr(f"loci scans --genotypes {bed} --out loci.tsv", 1).err


def test_a_stopped_scan_looks_unfinished_and_resumes_with_more_traits(data, tmp_path, monkeypatch):
    (bed, Y), out = data, tmp_path / "scans"
    with monkeypatch.context() as patch:
        count_rounds(patch, interrupt_at=4)
        with pytest.raises(KeyboardInterrupt):
            scan_traits(bed, Y[["t0", "t1"]], out=out, tau=TAUS, n_threads=1)
    assert sorted(path.name for path in out.glob("[!.]*")) == ["scans.json", "summary.tsv"]
    with (out / ".partial-rows-t0.tsv").open("a") as file:
        file.write("what a kill may leave")
    tests, test = [], testing.Tester.test
    with monkeypatch.context() as patch:
        patch.setattr(
            testing.Tester, "test", lambda own, seen, wanted: tests.append(len(wanted)) or test(own, seen, wanted)
        )
        files = scan_traits(bed, Y, out=out, tau=TAUS, n_threads=2)
        assert 450 < sum(tests) < 3 * 450 - 200
        tests.clear()
        assert (dict(scan_traits(bed, Y, out=out, tau=TAUS)), tests) == (dict(files), [])
    assert_as_alone(files, bed, Y, tau=TAUS)
    with pytest.raises(ValueError, match="is a scan of 't0' that differs from this one in: y"):
        scan_traits(bed, Y + 1, out=out, tau=TAUS)


def test_workers_write_what_threads_do_though_one_is_killed(data, tmp_path, client, monkeypatch):
    with acting_at(monkeypatch, ("Test", 3, lambda address: os.kill(client.run(os.getpid)[address], signal.SIGKILL))):
        files = scan_traits(*data, out=tmp_path / "scans", tau=TAUS, client=client)
    assert_as_alone(files, *data, tau=TAUS)


def test_the_two_commands_and_their_report(data, fsqr, tmp_path, monkeypatch):
    (bed, Y), fitted, attempt = data, [], many._attempt

    def interrupted(study, task, ledger):
        if len(fitted) == 1 and not list(tmp_path.glob("once")):
            (tmp_path / "once").touch()
            raise KeyboardInterrupt
        fitted.append(task.trait.name)
        return attempt(study, task, ledger)

    with monkeypatch.context() as patch:
        patch.setattr(many, "_attempt", interrupted)
        patch.setattr(many, "_MOST_BESIDE", 1)
        first_step = "loco g.bed --pheno traits.tsv --traits t0,t1 --out step1.loco --threads 1"
        fsqr(first_step, 130)
        assert not (tmp_path / "step1.loco").exists()
        fsqr(first_step)
    assert (fitted, list(tmp_path.glob(".partial*"))) == (["t0", "t1"], [])
    output = fsqr("scan g.bed --pheno traits.tsv --traits * --loco step1.loco --tau 0.25,0.75 --out scans", 4)
    assert "no scores for 't2'" in output.err
    saved, refitted = read_scan("scans/t0.tsv"), quantile_scan(bed, Y["t0"], tau=[0.25, 0.75], loco=True)
    assert np.corrcoef(saved["z_0.25"], refitted["z_0.25"])[0, 1] > 0.98

    order = np.arange(400)[::-1][:390]
    shuffled = write_bgen(
        tmp_path / "chr1.bgen", np.where((calls := open_values(bed)[order, :150]) < 0, np.nan, calls), Y.index[order]
    )
    assert (
        np.corrcoef(quantile_scan(shuffled, Y["t0"], tau=0.25, loco="step1.loco")["z_0.25"], saved["z_0.25"][:150])[
            0, 1
        ]
        > 0.9
    )
    for y, scale, cause in (
        (Y["t1"], "identity", "of another trait"),
        (np.exp(Y["t0"]), "identity", "on another scale"),
        (Y["t0"], "rank", "on the identity scale"),
    ):
        with pytest.raises(ValueError, match=cause):
            quantile_scan(bed, y.rename("t0"), loco="step1.loco", scale=scale)
    with pytest.raises(ValueError, match="lacks .* of the samples"):
        quantile_scan(bed, Y["t0"].fillna(0), loco="step1.loco")

    fsqr("loci scans/t0.tsv --genotypes g.bed --pheno traits.tsv --response t0 --out loci.tsv")
    fsqr("report scans --out scans.html")
    page, best = (tmp_path / "scans.html").read_text(), saved["feature"][saved["p"].idxmin()]
    assert best in pd.read_csv("loci.tsv", sep="\t")["feature"].tolist()
    assert all(
        text in page for text in (best, "Loci across the traits", "1 of 3 traits could not be scanned", "<figure>")
    )
    (tmp_path / "step1.loco").write_bytes((tmp_path / "step1.loco").read_bytes()[:-50])
    assert "is damaged" in fsqr("scan g.bed --pheno traits.tsv --response t0 --loco step1.loco --out t0.tsv", 1).err


def test_scores_can_be_fitted_on_the_way(data, tmp_path):
    bed, Y = data
    scan = read_scan(scan_traits(bed, Y[["t0", "t1"]], out=tmp_path / "scans", tau=0.5, loco=True)["t1"])
    assert np.corrcoef(scan["z_0.5"], quantile_scan(bed, Y["t1"], tau=0.5, loco=True)["z_0.5"])[0, 1] > 0.98


def test_the_predictions_of_regenie(data, rng, tmp_path):
    (bed, Y), scores = data, rng.normal(size=(2, 400))
    Y = pd.DataFrame({"a": 50 * (scores[0] + rng.normal(size=400)), "b": scores[1] + rng.normal(size=400)}, Y.index)

    def write(name, score):
        rows = pd.DataFrame(np.tile(score / np.sqrt(2), (23, 1)), range(1, 24), Y.index + "_" + Y.index)
        rows.iloc[:, ::-1].to_csv(tmp_path / name, sep=" ", index_label="FID_IID")

    write("fit_1.loco", scores[0])
    write("fit_2.loco", scores[0])
    (listed := tmp_path / "fit_pred.list").write_text(f"a {tmp_path}/fit_1.loco\nb /moved/away/fit_2.loco\n")
    with pytest.warns(UserWarning, match="'b': Not scanned.*of another trait"):
        files = scan_traits(bed, Y, out=tmp_path / "scans", tau=0.5, loco=listed)
    slope = np.polyfit(scores[0], Y["a"], 1)[0]
    np.testing.assert_allclose(
        read_scan(files["a"])["z_0.5"], quantile_scan(bed, Y["a"] - slope * scores[0], tau=0.5)["z_0.5"], atol=1e-3
    )
    write("fit_1.loco", 1000 * scores[0])
    with pytest.raises(ValueError, match="on another scale"):
        quantile_scan(bed, Y["a"], loco=listed)
    (tmp_path / "fit_1.loco").write_bytes((tmp_path / "fit_1.loco").read_bytes()[:-3])
    with pytest.raises(ValueError, match="truncated"):
        quantile_scan(bed, Y["a"], loco=listed)
