"""Other species, ploidies and the sex chromosomes, against plink2 where it has an answer."""

import shlex
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import zarr
from support import genotypes, needs_plink2, plink2, write_bed

from fsqrppa_dask import DaskFSQR, convert, quantile_scan, write_store
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.formats.store import open_zarr


def on(names, positions=None):
    positions = positions or [10**7 + j for j in range(len(names))]
    return [(name, f"v{j}", at, "A", "G") for j, (name, at) in enumerate(zip(names, positions, strict=True))]


def vcf_zarr(path, copies, ploidy, alleles=("G", "A"), text=str):
    (n, p), group = copies.shape, zarr.open_group(path, mode="w", zarr_format=2)
    group["call_genotype"] = (np.arange(ploidy) < copies.T[:, :, None]).astype(np.int8)
    words = {"sample_id": [f"s{i}" for i in range(n)], "variant_id": [f"v{j}" for j in range(p)]}
    for name, values in (words | {"variant_allele": [alleles] * p, "contig_id": ["1A"]}).items():
        group[name] = np.array(values, text)
    group["variant_contig"], group["variant_position"] = np.zeros(p, int), np.arange(1, p + 1)
    return path


@needs_plink2
@pytest.mark.parametrize("ids", ["name", "position"])
@pytest.mark.parametrize(
    "names",
    [["1A", "1B", "chr7D", "Un"], ["1", "23", "24", "26"], ["5", "24", "29", "X"], ["1", "23", "23", "25"]],
    ids=str,
)
def test_the_printed_command_gives_our_predictions(names, ids, rng, tmp_path, capsys):
    calls, _, y = genotypes(rng, 100, 4)
    calls[::2] = np.where((calls[::2] == 1) & np.isin(names, ["X", "23"]), 0, calls[::2])
    positions = [10**7, 10**7 + 1, 10**7 + 2, 10**6]
    bed = write_bed(tmp_path / "g", calls, y, variants=on(names, positions))
    (model := DaskFSQR(alpha=1e-4).fit(bed)).save(tmp_path / "m")
    assert main(["export", str(tmp_path / "m"), "--ids", ids, "--out", str(tmp_path / "w")]) == 0
    with chdir(tmp_path):
        plink2(*shlex.split(capsys.readouterr().out.partition("Score with:")[2].replace("COHORT", "g"))[1:])
    sums = pd.read_csv(tmp_path / "plink2.sscore", sep="\t").iloc[:, -1]
    np.testing.assert_allclose(sums + model.intercept_, model.predict(bed), atol=1e-4)


@pytest.fixture
def sexed(rng, tmp_path):
    """Even rows are men, who carry the alleles more often."""
    names, male = ["1"] * 5 + ["X"] * 20 + ["Y"] * 20 + ["XY"] * 5, np.arange(400)[:, None] % 2 == 0
    frequency = rng.uniform(0.02, 0.3, 50) * np.where(male, 1, 0.3)
    calls = np.where(male & np.isin(names, ["X", "Y"]), 2 * rng.binomial(1, frequency), rng.binomial(2, frequency))
    calls = np.where((~male & np.isin(names, "Y")) | (rng.random((400, 50)) < 0.02), -1, calls)
    positions = [*range(10**7, 10**7 + 45), *range(100, 105)]
    return write_bed(tmp_path / "g", calls, 13 * male[:, 0] + 6 * rng.normal(size=400), variants=on(names, positions))


@needs_plink2
def test_frequencies_and_filters_on_x_and_y_are_plink2s(sexed, tmp_path):
    plink2("--bfile", tmp_path / "g", "--freq", "--out", tmp_path / "plink2")
    theirs = pd.read_csv(tmp_path / "plink2.afreq", sep="\t")["ALT_FREQS"]
    np.testing.assert_allclose(quantile_scan(sexed)["frequency"], theirs, atol=1e-5)
    plink2(
        "--bfile", tmp_path / "g", "--out", tmp_path / "plink2", "--maf", "0.1", "--geno", "0.025", "--write-snplist"
    )
    kept = open_zarr(convert(sexed, tmp_path / "s.zarr", maf=0.1, max_missing=0.025)).features["feature_id"]
    assert kept.tolist() == (tmp_path / "plink2.snplist").read_text().split()


def test_x_and_y_are_tested_given_sex(sexed):
    plain, given = quantile_scan(sexed), quantile_scan(sexed, covariates="SEX")
    np.testing.assert_allclose(plain["z_0.9"][5:45], given["z_0.9"][5:45], atol=1e-6)
    sexed.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 {i}\n" for i in range(400)))
    with pytest.warns(UserWarning, match="40 variants are on X or Y"):
        quantile_scan(sexed)


def scanned(source, *options):
    out = source.parent / "scan.tsv"
    assert main(["scan", str(source), "--out", str(out), "--quiet", *options]) == 0
    return pd.read_csv(out, sep="\t", dtype={"chromosome": str})


def test_a_scan_has_x_in_one_piece(sexed):
    table = scanned(sexed)
    assert table["chromosome"].tolist() == ["1"] * 5 + ["23"] * 25 + ["24"] * 20
    assert table["base_pair_location"][5:30].is_monotonic_increasing


def test_x_is_not_written_as_an_autosome(rng, tmp_path):
    calls, _, y = genotypes(rng, 100, 4)
    bed = write_bed(tmp_path / "g", calls, y, variants=on(["22", "23", "24", "X"]))
    assert scanned(bed)["chromosome"].tolist() == ["22", "23", "24", "X"]


def test_a_scan_for_the_gwas_catalog(rng, tmp_path, capsys):
    calls, _, y = genotypes(rng, 100, 4)
    calls[:, 1] = 0
    variants = [(2, "2:5:G:A", 5, "A", "G"), (2, "rs1", 9, "A", "G"), (1, "rs2", 7, "c", "t"), (1, "rs3", 8, "I", "D")]
    bed = write_bed(tmp_path / "g", calls, y, variants=variants)
    assert scanned(bed)["variant_id"].tolist() == ["2:5:G:A", "rs1", "rs2", "rs3"]
    assert "refuse this file for 2 rows" in capsys.readouterr().err
    strict = scanned(bed, "--gwas-ssf")
    assert strict[["variant_id", "original_id"]].to_numpy().tolist() == [["1_7_T_C", "rs2"], ["2_5_G_A", "2:5:G:A"]]
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("text", [str, bytes])
def test_tetraploids(text, rng, tmp_path):
    copies = rng.binomial(4, [0.02, 0.3, 0.5, 0.7, 0.98], (300, 5))
    y = copies.sum(axis=1) + rng.normal(size=300)
    store = convert(vcf_zarr(tmp_path / "g.vcz", copies, 4, text=text), tmp_path / "s.zarr", maf=0.05)
    model = DaskFSQR(alpha=0.001).fit(store, y)
    assert model.feature_names_in_.tolist() == ["v1", "v2", "v3"]
    swapped = vcf_zarr(tmp_path / "h.vcz", 4 - copies, 4, ("A", "G"), text)
    np.testing.assert_allclose(model.predict(swapped), model.intercept_ + copies[:, 1:4] @ model.coef_)
    np.testing.assert_allclose(quantile_scan(store, y)["frequency"], copies[:, 1:4].mean(axis=0) / 4)
    with pytest.warns(UserWarning, match="plink2 reads only diploid"):
        written = model.export(tmp_path / "w", "pgs", genome_build="GRCh38")
    frequencies = pd.read_csv(written[0], sep="\t", comment="#")["allelefrequency_effect"]
    np.testing.assert_allclose(frequencies, copies[:, 1:4].mean(axis=0) / 4)
    with pytest.warns(UserWarning, match="half of those"):
        model.predict(vcf_zarr(tmp_path / "i.vcz", rng.binomial(2, copies.mean(axis=0) / 4, (300, 5)), 2))


@pytest.mark.parametrize(("ploidy", "low"), [(1, 0), (2, 0), (2, -1), (4, 0), (6, 0)])
def test_maf_of_a_table_in_any_coding(ploidy, low, rng, tmp_path):
    values = pd.DataFrame(low + rng.binomial(ploidy, [0.01, 0.99, 0.12, 0.88, 0.5], (400, 5)), columns=list("abcde"))
    store = convert(write_store(tmp_path / "a.zarr", values.astype(float)), tmp_path / "b.zarr", maf=0.05)
    assert open_zarr(store).features["feature_id"].tolist() == ["c", "d", "e"]


def test_ref_is_not_inferred_from_one_of_several_alts(rng, tmp_path):
    copies = rng.binomial(2, 0.4, (100, 3))
    model = DaskFSQR(alpha=0.001).fit(
        vcf_zarr(tmp_path / "g.vcz", copies, 2), copies.sum(axis=1) + rng.normal(size=100)
    )
    new = vcf_zarr(tmp_path / "h.vcz", 2 - copies, 2)
    zarr.open_group(new, mode="a")["variant_allele"] = np.array([["A", "G", "T"], ["A", "G", ""], ["A", "G", ""]])
    with pytest.warns(UserWarning, match="several ALT alleles"):
        store = convert(new, tmp_path / "s.zarr")
    assert model.match_features(store)["status"].tolist() == ["several ALT alleles", "flipped", "flipped"]
