"""Full disks, private files, damaged inputs, and inputs whose cost must not outgrow the job."""

import errno
import os
import stat
import tracemalloc
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from support import genotypes, write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, convert, read_scan
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.formats import plink, store_writer, vcf_zarr
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.tables.cells import TableOptions
from fsqrppa_dask.tables.sample_table import SampleTable


@pytest.fixture
def study(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, 100, 30)
    DaskFSQR(alpha=0.05).fit(write_bed(Path("g"), calls, y)).save("m.fsqr")
    return calls, y


@pytest.mark.parametrize(
    "command",
    ["export m.fsqr --out w", "predict m.fsqr g.bed --out w --matches w.m", "cv g.bed --out w --predictions w.p"],
)
def test_files_that_belong_together_change_together(command, study, monkeypatch):
    assert not main(command.split())
    outputs = [path for path in Path().glob("w*") if path.suffix != ".log"]
    for path in outputs:
        path.write_text("old")
    flushes = iter(range(len(outputs) - 1, -1, -1))

    def fsync(_):
        if not next(flushes):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert main(command.split()) == 1
    assert {path.read_text() for path in outputs} == {"old"}
    assert not list(Path().glob(".partial*"))


@pytest.mark.parametrize(
    ("command", "mode"),
    [("predict m.fsqr g.bed --out", 0o600), ("scan g.bed --out", 0o640), ("convert --overwrite g.bed", 0o700)],
)
def test_an_output_keeps_its_permissions(command, mode, study):
    assert not main([*command.split(), "out"])
    os.chmod("out", mode)
    assert not main([*command.split(), "out"])
    assert stat.S_IMODE(os.stat("out").st_mode) == mode


def test_a_fam_that_lost_a_line_is_named(study):
    Path("g.fam").write_text(Path("g.fam").read_text().partition("\n")[2])
    with pytest.warns(UserWarning, match="more than the 99 samples of its .fam"):
        as_cohort("g.bed")


def test_a_truncated_scan_is_named(study):
    for name in "s.tsv", "s.tsv.gz":
        assert not main(["scan", "g.bed", "--out", name])
    Path("s.tsv").write_text("".join(Path("s.tsv").read_text().splitlines(True)[:11]))
    with pytest.warns(UserWarning, match="10 of the 30 rows"):
        read_scan("s.tsv")
    Path("s.tsv.gz").write_bytes(Path("s.tsv.gz").read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        read_scan("s.tsv.gz")


def test_filesets_of_one_cohort_parse_its_samples_once(study, monkeypatch):
    parsed, parse = [], plink._parse_samples
    monkeypatch.setattr(plink, "_parse_samples", lambda *own: parsed.append(own) or parse(*own))
    parts = [write_bed(Path(f"part{k}"), part, study[1]) for k, part in enumerate(np.split(study[0], 3, axis=1))]
    np.testing.assert_array_equal(as_cohort(parts).matrix.read(0, 30), study[0])
    assert len(parsed) == 1


def test_a_chunk_of_vcf_zarr_is_decoded_about_once(rng, tmp_path, monkeypatch):
    for module in vcf_zarr, store_writer:
        monkeypatch.setattr(module, "BLOCK_BYTES", 2000)
    group, alleles = (
        zarr.open_group(tmp_path / "c.vcz", mode="w", zarr_format=2),
        rng.integers(0, 2, (200, 300, 2), "i1"),
    )
    group.create_array("call_genotype", data=alleles, chunks=(100, 100, 2))
    sites = {"variant_allele": [["A", "C"]] * 200, "variant_contig": [0] * 200, "variant_position": range(200)}
    for name, values in (sites | {"sample_id": [f"s{i}" for i in range(300)], "contig_id": ["1"]}).items():
        group.create_array(name, data=np.array(values))
    reads, get = Counter(), zarr.storage.LocalStore.get

    async def counted(self, key, *others, **named):
        reads[key] += "call_genotype" in f"{self.root}/{key}" and key.rpartition("/")[2][0].isdigit()
        return await get(self, key, *others, **named)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    store = convert(tmp_path / "c.vcz", tmp_path / "c.zarr")
    assert 0 < max(reads.values()) <= 3
    np.testing.assert_array_equal(as_cohort(store).matrix.read(0, 200), alleles.sum(axis=2).T)


def test_the_cells_of_a_table_take_about_their_text(rng, tmp_path):
    table = pd.DataFrame(rng.random((2000, 300)).round(2)).add_prefix("c").rename_axis("IID")
    table.to_csv(tmp_path / "t.tsv", sep="\t")
    opened = SampleTable(tmp_path / "t.tsv", TableOptions(), set())
    tracemalloc.start()
    opened.load(np.inf)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10 * table.size
    np.testing.assert_array_equal(opened.values("IID"), table)


def test_genotype_files_at_a_url_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="to a local disk"):
        as_cohort("memory://cohort.bed")


def test_a_level_in_two_unicode_forms_is_warned_of(study):
    site = pd.DataFrame({"site": ["Zürich", unicodedata.normalize("NFD", "Zürich")] * 50})
    with pytest.warns(UserWarning, match="accents are encoded"):
        DaskFSQR(alpha=0.05).fit(*study, covariates=site)


def test_one_dominant_weight_is_named(study):
    with pytest.warns(UserWarning, match="weights are so uneven"):
        CalibratedQuantiles(DaskFSQR(n_folds=2, n_alphas=3), ridge=False).fit(*study, sample_weight=[100] + [1] * 99)
