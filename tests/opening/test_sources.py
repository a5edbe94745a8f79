"""Every source of `convert`, where possible as plink2 and bio2zarr write it."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import genotypes, needs_plink2, plink2, write_bed

from fsqrppa_dask import DaskFSQR, convert, load_model
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.formats import text_matrix
from fsqrppa_dask.formats.store import open_zarr
from fsqrppa_dask.opening.inputs import as_cohort


def values(store):
    X = xr.open_zarr(store)["X"].values
    return np.where(X < 0, np.nan, X) if X.dtype == np.int8 else X


def plink_counts(tmp_path, *source):
    """plink2's own reading of a fileset: copies of ALT."""
    plink2(*source, "--export", "A", "--out", tmp_path / "counts")
    return 2 - pd.read_csv(tmp_path / "counts.raw", sep="\t").iloc[:, 6:].to_numpy(float)


@needs_plink2
@pytest.mark.parametrize("dosages", [False, True])
def test_filesets_that_plink2_wrote(dosages, tmp_path):
    prefix = tmp_path / "g.v1"
    plink2(
        "--dummy",
        53,
        70,
        0.05,
        "acgt",
        "scalar-pheno",
        *["dosage-freq=0.3"] * dosages,
        "--seed",
        1,
        "--make-pgen",
        "vzs",
        "--out",
        prefix,
    )
    store = convert(prefix, tmp_path / "p.zarr", n_blocks=3)
    np.testing.assert_allclose(values(store), plink_counts(tmp_path, "--pfile", prefix, "vzs"), atol=1e-3)
    assert (open_zarr(store).matrix.encoding.holds_calls, open_zarr(store).response) == (not dosages, "PHENO1")
    plink2("--pfile", prefix, "vzs", "--make-bed", "--out", tmp_path / "b")
    from_bed = convert(tmp_path / "b.bed", tmp_path / "b.zarr")
    np.testing.assert_array_equal(values(from_bed), plink_counts(tmp_path, "--bfile", tmp_path / "b"))
    pd.testing.assert_frame_equal(open_zarr(from_bed).features, open_zarr(store).features)
    pgen = tmp_path / "g.v1.pgen"
    pgen.write_bytes(pgen.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"g\.v1\.pgen is damaged"):
        convert(pgen, tmp_path / "bad.zarr")


VCF = """##fileformat=VCFv4.2
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT 007 b c
1 10 rs1 A G . . . GT 0/0 0|1 1/1
1 20 . C T,G . . . GT 1/2 2/2 ./.
1 30 rs3 G . . . . GT 0/0 0/0 0/.
1 40 rs4 T C . . . GT 1 0/1 0
""".replace(" ", "\t")
VCF_COUNTS = [[0, 1, 0, 2], [1, 0, 0, 1], [2, np.nan, np.nan, 0]]


def assert_fits_directly(source):
    with pytest.warns(UserWarning, match="several ALT alleles"):
        model = DaskFSQR(alpha=0.01).fit(source, [1.0, 5, 2])
    np.testing.assert_allclose(model.coef_, DaskFSQR(alpha=0.01).fit(np.array(VCF_COUNTS), [1.0, 5, 2]).coef_)
    assert model.coef_.any()


def test_vcf_zarr_that_bio2zarr_wrote(tmp_path):
    (tmp_path / "g.vcf").write_text(VCF)
    subprocess.run(
        [sys.executable, "-m", "bio2zarr", "vcf2zarr", "convert", "-Q", tmp_path / "g.vcf", tmp_path / "g.vcz"],
        check=True,
    )
    with pytest.warns(UserWarning, match="1 variants with several ALT"):
        store = convert(tmp_path / "g.vcz", tmp_path / "x.zarr")
    np.testing.assert_array_equal(values(store), VCF_COUNTS)
    assert_fits_directly(tmp_path / "g.vcz")
    assert open_zarr(store).features.iloc[3].tolist() == ["rs4", "1", 40, "C", "T", 2]
    assert open_zarr(store).samples["sample_id"].tolist() == ["007", "b", "c"]


@needs_plink2
def test_the_same_vcf_through_pgen(tmp_path):
    (tmp_path / "g.vcf").write_text(VCF)
    plink2("--vcf", tmp_path / "g.vcf", "--vcf-half-call", "m", "--make-pgen", "--out", tmp_path / "g")
    with pytest.warns(UserWarning, match="several ALT"):
        np.testing.assert_array_equal(values(convert(tmp_path / "g.pgen", tmp_path / "x.zarr")), VCF_COUNTS)
    assert_fits_directly(tmp_path / "g.pgen")


def test_one_fileset_per_chromosome_on_a_cluster(rng, tmp_path, client):
    calls, X, y = genotypes(rng, 50, 30)
    for part, chromosome in enumerate([1, 2, 10]):
        order = rng.permutation(50) if part else np.arange(50)
        variants = [(chromosome, f"c{chromosome}_{j}", j + 1, "A", "G") for j in range(10)]
        write_bed(
            tmp_path / f"chr{chromosome}",
            calls[order, 10 * part :][:, :10],
            y[order],
            [f"s{i}" for i in order],
            variants,
        )
    with client.as_current():
        store = convert(tmp_path / "chr*.bed", tmp_path / "x.zarr", n_blocks=4, max_missing=0.5)
    np.testing.assert_array_equal(values(store), X)
    assert any(
        "write_piece" in str(event) for event in client.story("_write_piece") or client.cluster.scheduler.transition_log
    )
    write_bed(tmp_path / "chr3", calls[1:])
    with pytest.raises(ValueError, match=r"differ in 1 samples \('s49'\)"):
        convert(tmp_path / "chr*.bed", tmp_path / "y.zarr")


@needs_plink2
def test_filters_agree_with_plink2(rng, tmp_path, caplog):
    bed = write_bed(tmp_path / "g", genotypes(rng, 100, 200, missing=0.05)[0])
    lists = {
        "keep": [f"s{i} s{i}" for i in range(80)],
        "remove": ["s3 s3"],
        "extract": [f"rs{j}" for j in range(5, 190)],
        "exclude": ["rs9"],
    }
    for name, lines in lists.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    with caplog.at_level("INFO", "fsqrppa_dask"):
        store = convert(
            bed, tmp_path / "x.zarr", **{name: tmp_path / name for name in lists}, maf=0.2, max_missing=0.06
        )
    flags = [part for name in lists for part in (f"--{name}", tmp_path / name)]
    np.testing.assert_array_equal(
        values(store), plink_counts(tmp_path, "--bfile", tmp_path / "g", *flags, "--maf", 0.2, "--geno", 0.06)
    )
    assert "Dropped 20 of 100 samples: keep" in caplog.text
    with pytest.raises(ValueError, match="None of the IDs of keep"):
        convert(bed, tmp_path / "y.zarr", keep=["nobody"])


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(rng.normal(size=(30, 5)).round(6), columns=["y", "11", "12", "b c", "d"])
    frame.iloc[3, 2] = np.nan
    return frame.set_index(pd.Index([f"{i:03}" for i in range(30)], name="line"))


WRITERS = {
    "x.csv": lambda frame, path: frame.to_csv(path),
    "unnamed.csv": lambda frame, path: frame.rename_axis(None).to_csv(path, na_rep="NA"),
    "x.tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", na_rep="."),
    "european.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "x.parquet": lambda frame, path: frame.to_parquet(path),
    "column.parquet": lambda frame, path: frame.reset_index().to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_tables_of_features(name, table, tmp_path, monkeypatch):
    monkeypatch.setattr(text_matrix, "BLOCK_BYTES", 200)
    WRITERS[name](table, tmp_path / name)
    cohort = open_zarr(
        store := convert(tmp_path / name, tmp_path / "x.zarr", response="y", covariates=["d"], n_blocks=2)
    )
    np.testing.assert_array_equal(values(store), table[["11", "12", "b c"]])
    np.testing.assert_array_equal(cohort.phenotypes[["y", "d"]], table[["y", "d"]])
    assert (cohort.samples["sample_id"][7], cohort.features["feature_id"][0], cohort.covariates) == (
        "007",
        "11",
        ("d",),
    )
    model = DaskFSQR(alpha=0.01).fit(store)
    np.testing.assert_allclose(model.predict(tmp_path / name), model.predict(store))


def test_a_very_wide_table_of_genotypes(rng, tmp_path):
    calls = rng.integers(0, 3, (4, 200_000))
    lines = [
        ",".join(["id", *(f"v{j}" for j in range(200_000))]),
        *(f"p{i}," + ",".join(map(str, row)) for i, row in enumerate(calls)),
    ]
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode(), 1))
    store = convert(tmp_path / "x.csv.gz", tmp_path / "x.zarr")
    assert open_zarr(store).matrix.encoding.holds_calls
    np.testing.assert_array_equal(values(store), calls)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.csv.gz", "x.zarr"]


def test_numeric_ids_are_found_through_the_phenotype_table(table, tmp_path):
    table = table.set_index(pd.Index(np.arange(100, 130), name="plot"))
    table.drop(columns="y").to_csv(tmp_path / "x.csv")
    table["y"][::-1].to_csv(tmp_path / "y.csv")
    cohort = open_zarr(convert(tmp_path / "x.csv", tmp_path / "x.zarr", pheno=tmp_path / "y.csv"))
    np.testing.assert_array_equal(cohort.phenotypes[cohort.response], table["y"])
    with pytest.warns(UserWarning, match="'plot', is read as a feature"):
        convert(tmp_path / "x.csv", tmp_path / "y.zarr")


def test_a_stray_word_among_features(tmp_path):
    (tmp_path / "x.csv").write_text("id,a,b\np,1,2\nq,3,oops\n")
    with pytest.raises(ValueError, match="line 3: 'oops' in the numeric column 'b'"):
        convert(tmp_path / "x.csv", tmp_path / "x.zarr")
    (tmp_path / "x.csv").write_text("id,a,b,c\n#p,1")
    with pytest.raises(ValueError, match="no rows"):
        convert(tmp_path / "x.csv", tmp_path / "x.zarr")


@pytest.mark.parametrize("order", "CF")
def test_npy_with_phenotypes_in_order(order, rng, tmp_path):
    calls, X, y = genotypes(rng, 30, 20)
    np.save(tmp_path / "x.npy", np.asarray(calls, order=order))
    pd.DataFrame({"y": y}).to_csv(tmp_path / "y.csv", index=False)
    store = convert(tmp_path / "x.npy", tmp_path / "x.zarr", pheno=tmp_path / "y.csv", n_blocks=3)
    np.testing.assert_array_equal(values(store), X)
    np.testing.assert_array_equal(open_zarr(store).phenotypes["y"], y)


def test_broken_filesets(rng, tmp_path):
    bed = write_bed(tmp_path / "g", genotypes(rng, 8, 4)[0])
    bed.with_suffix(".bim").write_text("1 rs1 0 100 A G\n1 rs2 0 here A G\n")
    with pytest.raises(ValueError, match=r"g\.bim, line 2"):
        convert(bed, tmp_path / "x.zarr")
    bed.with_suffix(".bim").unlink()
    with pytest.raises(FileNotFoundError, match=r"g\.bim does not exist"):
        convert(bed, tmp_path / "x.zarr")


def test_a_missing_extra_says_what_to_install(table, tmp_path, monkeypatch):
    table.to_parquet(tmp_path / "x.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow.*'parquet'"):
        convert(tmp_path / "x.parquet", tmp_path / "x.zarr")


@needs_plink2
@pytest.mark.parametrize(
    "psam",
    [
        "f 007 0 0 1 1.5\nf b 0 0 2 2.5\nf c 0 0 0 3.5\n",
        "#IID SEX PHENO1\n007 m 1.5\nb f 2.5\nc U 3.5\n",
        "#IID SEX PHENO1\n007 1 1.5\nb 2 2.5\nc U 3.5\n",
    ],
)
def test_sample_files_read_as_plink2_reads_them(psam, tmp_path):
    plink2("--dummy", 3, 5, "--make-pgen", "vzs", "--out", tmp_path / "g")
    (tmp_path / "g.psam").write_text(psam)
    plink2("--pfile", tmp_path / "g", "vzs", "--make-just-psam", "--out", tmp_path / "theirs")
    theirs = pd.read_csv(tmp_path / "theirs.psam", sep="\t")
    ours = open_zarr(convert(tmp_path / "g.pvar.zst", tmp_path / "x.zarr"))
    np.testing.assert_array_equal(ours.phenotype(ours.response), theirs["PHENO1"])
    np.testing.assert_array_equal(ours.phenotype("SEX").astype(float), theirs["SEX"])


@needs_plink2
@pytest.mark.parametrize("modifiers", [[], ["include-alt"]])
def test_a_raw_table_keeps_its_counted_alleles(modifiers, rng, tmp_path):
    calls, _, y = genotypes(rng, 100, 60)
    bed = write_bed(tmp_path / "g", calls, y)
    plink2("--bfile", tmp_path / "g", "--export", "A", *modifiers, "--out", tmp_path / "g")
    sources = [bed, tmp_path / "g.raw"]
    for number, (train, new) in enumerate([sources, sources[::-1]]):
        model = DaskFSQR(alpha=0.05).fit(convert(train, tmp_path / f"{number}.zarr"))
        assert set(model.match_features(new)["status"]) == {"flipped"}
        np.testing.assert_allclose(model.predict(new), model.predict(train))


def test_variants_of_unknown_position_are_kept(rng, tmp_path):
    calls, X, _ = genotypes(rng, 20, 4)
    bed = write_bed(tmp_path / "g", calls, variants=[(1, f"rs{j}", -9, "A", "G") for j in range(4)])
    np.testing.assert_array_equal(values(convert(bed, tmp_path / "x.zarr")), X)


@pytest.mark.parametrize("n", [201, 256])
def test_a_bed_is_fitted_as_its_store_is(n, rng, tmp_path, client):
    calls, X, y = genotypes(rng, n, 90)
    y[5] = np.nan
    variants = [(1 + j // 40, f"rs{j}", j + 1, "A", "G") for j in range(90)]
    whole = write_bed(tmp_path / "all", calls, y, variants=variants)
    for k in range(3):
        write_bed(tmp_path / f"chr{k + 1}", calls[:, 40 * k :][:, :40], y, variants=variants[40 * k :][:40])
    expected = DaskFSQR(alpha=0.03).fit(convert(whole, tmp_path / "x.zarr"))
    for source, where in (whole, None), (tmp_path / "all", client), (tmp_path / "chr*.bed", client):
        model = DaskFSQR(alpha=0.03, client=where, n_blocks=4).fit(source)
        pd.testing.assert_frame_equal(model.selected_features(), expected.selected_features(), check_dtype=False)
        np.testing.assert_allclose(model.predict(source), expected.predict(X))
    (tmp_path / "people").write_text("\n".join(f"s{i}" for i in range(0, n, 3)))
    (tmp_path / "variants").write_text("rs3\nrs41")
    lists = ["--remove", tmp_path / "people", "--exclude", tmp_path / "variants"]
    command = ["fit", *sorted(tmp_path.glob("chr?.bed")), *lists, "--alpha", "0.03", "--out", tmp_path / "m"]
    assert main(list(map(str, command))) == 0
    rows = np.arange(n) % 3 > 0
    expected = DaskFSQR(alpha=0.03).fit(np.delete(X[rows], [3, 41], axis=1), y[rows])
    np.testing.assert_allclose(load_model(tmp_path / "m").coef_, expected.coef_, atol=1e-9)


def test_a_bed_that_changes_under_a_fit_is_refused(rng, tmp_path):
    calls, _, y = genotypes(rng)
    cohort = as_cohort(bed := write_bed(tmp_path / "g", calls, y))
    write_bed(tmp_path / "g", calls[::-1], y)
    os.utime(bed, (0, 0))
    with pytest.raises(OSError, match="has changed since it was opened"):
        DaskFSQR().fit(cohort)


def test_a_table_must_be_converted_before_a_fit(tmp_path):
    (tmp_path / "x.csv").write_text("y,a\n1,2\n3,5\n")
    with pytest.raises(ValueError, match="not a Zarr store.*convert"):
        DaskFSQR().fit(tmp_path / "x.csv", [1, 3])
