"""BGEN, VCF and BCF, against files that plink2 and the library bgen write; and dosages in a byte."""

import gzip
import shutil
import sys
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bgen import BgenWriter
from support import assert_optimal, needs_plink2, plink2, write_bed, write_bgen

from fsqrppa_dask import DaskFSQR, convert, quantile_scan
from fsqrppa_dask.formats import bgen_dosages
from fsqrppa_dask.opening.sources import open_source
from fsqrppa_dask.tables.cells import TableOptions

HALF_A_STEP = 0.5 / 127 + 1e-4
HEADER = (
    '##fileformat=VCFv4.2\n##contig=<ID=1>\n##contig=<ID=X>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t'
)


def values_of(source, **options):
    cohort = open_source(source, TableOptions(**options))
    return cohort, cohort.matrix.encoding.as_numbers(cohort.matrix.read(0, cohort.matrix.shape[1]))


def write_vcf(path, rows, n):
    lines = ["\t".join([*site.split(), ".", ".", ".", *cells.split()]) for site, cells in rows]
    path.write_text(HEADER + "\t".join(f"s{i}" for i in range(n)) + "\n" + "\n".join(lines) + "\n")
    return path


@pytest.fixture
def dosages(rng):
    values = np.clip(rng.binomial(2, 0.3, (61, 12)) + rng.normal(0, 0.1, (61, 12)), 0, 2).round(3)
    return np.where(rng.random(values.shape) < 0.05, np.nan, values)


@pytest.fixture
def pgen(dosages, tmp_path):
    """The last four variants are on X, where the men are haploid."""
    is_man = np.arange(61) % 2 == 0
    rows = []
    for j, column in enumerate(dosages.T):
        cells = [
            "./.:." if np.isnan(d) else f"{round(d / 2)}:{d / 2:.4f}" if man and j > 7 else f"./.:{d}"
            for d, man in zip(column, is_man, strict=True)
        ]
        rows.append((f"{'X' if j > 7 else 1} {5_000_000 + j} rs{j} G A", " ".join(["GT:DS", *cells])))
    pd.DataFrame({"#IID": [f"s{i}" for i in range(61)], "SEX": 2 - is_man}).to_csv(
        tmp_path / "sex", sep="\t", index=False
    )
    plink2(
        "--vcf",
        write_vcf(tmp_path / "in.vcf", rows, 61),
        "dosage=DS",
        "--psam",
        tmp_path / "sex",
        "--make-pgen",
        "--out",
        tmp_path / "g",
    )
    return tmp_path / "g"


@needs_plink2
@pytest.mark.parametrize(
    ("export", "name", "error"),
    [
        ("bgen-1.1", "out.bgen", 0),
        ("bgen-1.2 bits=8 ref-first", "out.bgen", 1 / 255),
        ("bgen-1.2 bits=5", "out.bgen", 1 / 31),
        ("bgen-1.3", "out.bgen", 0),
        ("vcf vcf-dosage=DS", "out.vcf", 1e-3),
        ("vcf bgz vcf-dosage=DS-force", "out.vcf.gz", 1e-3),
        ("bcf vcf-dosage=DS", "out.bcf", 0),
    ],
)
def test_what_plink2_exports(export, name, error, pgen, dosages, tmp_path):
    plink2("--pfile", pgen, "--export", *export.split(), "--out", tmp_path / "out")
    cohort, values = values_of(tmp_path / name)
    counts_alt = "bgen" not in export or "ref-first" in export
    assert set(cohort.features["allele"]) == {"A" if counts_alt else "G"}
    np.testing.assert_allclose(values, dosages if counts_alt else 2 - dosages, atol=HALF_A_STEP + error)
    assert cohort.samples["sample_id"].tolist() == [f"s{i}" for i in range(61)]
    assert cohort.features["feature_id"].tolist() == [f"rs{j}" for j in range(12)]


@needs_plink2
def test_frequencies_and_imputation_quality_are_those_of_plink2(pgen, rng, tmp_path):
    plink2("--pfile", pgen, "--export", "bgen-1.2", "ref-first", "--out", tmp_path / "out")
    plink2("--pfile", pgen, "--freq", "cols=+machr2", "--out", tmp_path / "out")
    theirs = pd.read_csv(tmp_path / "out.afreq", sep="\t")
    scan = quantile_scan(tmp_path / "out.bgen", rng.normal(size=61), tau=0.5)
    np.testing.assert_allclose(scan["frequency"], theirs["ALT_FREQS"], atol=1e-3)
    np.testing.assert_allclose(
        scan["mac"], theirs["OBS_CT"] * np.minimum(theirs["ALT_FREQS"], 1 - theirs["ALT_FREQS"]), atol=0.1
    )
    np.testing.assert_allclose(scan["info"][:8], theirs["MACH_R2"][:8], atol=0.01)


@pytest.mark.parametrize("bits", [1, 8, 11, 16, 32])
@pytest.mark.parametrize(("phased", "compression"), [(False, "zlib"), (True, "zstd"), (False, None)])
def test_any_depth_with_haploids_and_three_alleles(bits, phased, compression, rng, tmp_path):
    ploidy, expected = np.array([2, 1, 2, 2, 1, 2, 2], np.uint8), []
    with BgenWriter(tmp_path / "g.bgen", 7, list("abcdefg"), compression) as file:
        for alleles, own in (["A", "G"], np.full(7, 2, np.uint8)), (["A", "G"], ploidy), (["A", "GT", "C"], ploidy):
            k = len(alleles)
            single, paired = np.eye(k)[1], [0, 1, 2, 0, 1, 0][: k * (k + 1) // 2]
            probabilities, copies = np.full((7, 2 * k if phased else len(paired)), np.nan), np.full(7, np.nan)
            for i in range(6):
                worth = np.tile(single, own[i]) if phased or own[i] == 1 else paired
                draws = rng.dirichlet(np.ones(k), own[i]) if phased else rng.dirichlet(np.ones(len(worth)), 1)
                draws = (draws == draws.max(axis=1, keepdims=True) if bits == 1 else draws).ravel()
                probabilities[i, : len(draws)], copies[i] = draws, 2 * (draws @ worth) / own[i]
            file.add_variant("own", ".", "01", 5, alleles, probabilities, own, phased, bits)
            expected.append(copies)
    with pytest.warns(UserWarning, match="1 variants with several ALT alleles"):
        cohort, values = values_of(tmp_path / "g.bgen")
    np.testing.assert_allclose(values.T, expected, atol=HALF_A_STEP + (bits > 1) * 3 / 2**bits)
    assert cohort.features.iloc[2].tolist() == ["own", "01", 5, "GT", "A", 3]


def test_an_index_is_used_only_if_it_fits_and_zlib_does_without_libdeflate(dosages, tmp_path, monkeypatch, caplog):
    path, other = write_bgen(tmp_path / "g.bgen", dosages), write_bgen(tmp_path / "other.bgen", dosages[:, ::-1])
    caplog.set_level("INFO", "fsqrppa_dask")
    indexed, values = values_of(path)
    assert not caplog.text
    shutil.copy(f"{other}.bgi", f"{path}.bgi")
    monkeypatch.setattr(bgen_dosages, "_inflater", lambda: lambda data, _: zlib.decompress(data))
    stale, again = values_of(path)
    assert "is not used" in caplog.text
    pd.testing.assert_frame_equal(indexed.features, stale.features)
    np.testing.assert_array_equal(values, again)


@pytest.mark.parametrize("indexed", [False, True])
def test_a_bgen_that_is_cut_or_changed_anywhere_is_named(indexed, dosages, tmp_path):
    path = write_bgen(tmp_path / "g.bgen", dosages)
    whole = path.read_bytes()
    if not indexed:
        path.with_suffix(".bgen.bgi").unlink()
    for end in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="g.bgen is truncated"):
            values_of(path)
    path.write_bytes(whole[:-300] + bytes(8) + whole[-292:])
    with pytest.raises(ValueError, match="g.bgen is truncated or damaged: variant 11"):
        values_of(path)


def test_samples_come_from_the_sample_file_unless_that_contradicts(dosages, tmp_path):
    def sample_file(name, ids):
        (tmp_path / name).write_text(
            "ID_1 ID_2 missing sex\n0 0 0 D\n" + "".join(f"f {own} 0 {i % 3}\n" for i, own in enumerate(ids))
        )
        return tmp_path / name

    ids, bare = [f"s{i}" for i in range(61)], write_bgen(tmp_path / "bare.bgen", dosages, ids=[])
    with pytest.raises(FileNotFoundError, match="holds no sample IDs.*--sample"):
        values_of(bare)
    cohort, _ = values_of(bare, sample=sample_file("all.sample", ids))
    assert (cohort.samples["sample_id"].tolist(), cohort.phenotypes["sex"][:3].tolist()) == (ids, [np.nan, "1", "2"])
    for wrong, message in (ids[::-1], "in another order"), (ids[:-1], "has 60 samples"):
        sample_file("g.sample", wrong)
        with pytest.raises(ValueError, match=message):
            values_of(write_bgen(tmp_path / "g.bgen", dosages))


def test_calls_and_dosages_of_a_vcf_by_the_specification(tmp_path):
    rows = [
        ("1 1 a G A", "GT 0/0 0|1 1/1 ./1"),
        ("X 2 . G A", "GT 0 1 1/0 ."),
        ("1 3 c G A,T", "GT 0/2 1/2 2/2 1/1"),
        ("1 4 d G .", "GT 0/0 0/0 0/0 0/0"),
    ]
    with pytest.warns(UserWarning, match="several ALT"):
        cohort, values = values_of(write_vcf(tmp_path / "calls.vcf", rows, 4))
    np.testing.assert_array_equal(values.T, [[0, 1, 2, np.nan], [0, 2, 1, np.nan], [0, 1, 0, 2], [0, 0, 0, 0]])
    assert (cohort.matrix.encoding.name, cohort.features["feature_id"].tolist()) == ("genotypes", list("a.cd"))
    rows = [("1 1 a G A", "GT:DS 0/0:0.1 0/1 ./.:1.5 ./.:."), ("X 2 b G A", "GT:DS 1:0.9 0:0.1 0/1:0.9 1")]
    _, values = values_of(write_vcf(tmp_path / "dosages.vcf", rows, 4))
    np.testing.assert_allclose(values.T, [[0.1, 1, 1.5, np.nan], [1.8, 0.2, 0.9, 2]], atol=HALF_A_STEP)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-2], "is truncated"),
        (lambda text: text[:-9] + b"\n", "damaged after 1:1"),
        (lambda text: text.replace(b"0/1:1.25", b"0/1/1:1"), "ploidy of 3"),
        (lambda text: text.replace(b"1.25", b"3.5"), "outside 0 to 2"),
        (lambda text: gzip.compress(text)[:-9], "is truncated"),
    ],
)
def test_a_bad_vcf_is_named(spoil, message, tmp_path):
    path = write_vcf(tmp_path / "g.vcf", [(f"1 {j} v{j} G A", "GT:DS 0/0:0 0/1:1.25") for j in (1, 2)], 2)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        convert(path, tmp_path / "g.zarr")
    assert [own.name for own in tmp_path.iterdir()] == ["g.vcf"]


def test_without_its_library_a_vcf_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(ImportError, match="pip install cyvcf2"):
        convert(write_vcf(tmp_path / "g.vcf", [("1 1 a G A", "GT 0/0")], 1), tmp_path / "g.zarr")


def test_a_store_has_a_byte_for_each_dosage_and_its_fit_is_optimal(dosages, rng, tmp_path, client):
    write_bgen(tmp_path / "chr1.bgen", dosages[:, :7])
    bed = write_bed(tmp_path / "chr2", calls := rng.integers(-1, 3, (61, 5)))
    store = convert([tmp_path / "chr1.bgen", bed], tmp_path / "g.zarr", n_blocks=3)
    cohort, values = values_of(store)
    np.testing.assert_allclose(values, np.hstack([dosages[:, :7], np.where(calls < 0, np.nan, calls)]), atol=0.01)
    np.testing.assert_allclose(xr.open_zarr(store)["X"], values, atol=1e-6)
    assert cohort.matrix.block(0, 12, None).nbytes == 61 * 12
    y, exact = (
        np.nan_to_num(values[:, 0] - values[:, 9]) + rng.normal(size=61),
        np.rint(values.astype(float) * 127) / 127,
    )
    y[3] = np.nan
    for source, where, p in (store, {}, 12), (tmp_path / "chr1.bgen", {"client": client, "solver": "ppa"}, 7):
        assert_optimal(DaskFSQR(alpha=0.03, **where).fit(source, y), np.delete(exact, 3, 0)[:, :p], np.delete(y, 3))


def test_other_dosages_are_rounded_only_if_asked(dosages, tmp_path):
    np.save(tmp_path / "x.npy", dosages)
    cohort, values = values_of(convert(tmp_path / "x.npy", tmp_path / "x.zarr", round_dosages=True))
    assert cohort.matrix.encoding.name == "dosages"
    np.testing.assert_allclose(values, dosages, atol=HALF_A_STEP)
    np.save(tmp_path / "x.npy", dosages + 1)
    with pytest.raises(ValueError, match="Only dosages from 0 to 2"):
        convert(tmp_path / "x.npy", tmp_path / "y.zarr", round_dosages=True)
