"""Tables and lists as PLINK's specification allows them, and as R and GEMMA write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numcodecs import Zstd
from support import genotypes, write_bed

from fsqrppa_dask import DaskFSQR, convert
from fsqrppa_dask.data.ids import restore_ids
from fsqrppa_dask.opening.sources import open_source
from fsqrppa_dask.tables.cells import TableOptions
from fsqrppa_dask.tables.lists import listed
from fsqrppa_dask.tables.phenotypes import with_tables
from fsqrppa_dask.tables.sample_table import SampleTable

N = 40
IDS = [str(i + 1) for i in range(N)]


@pytest.fixture
def bed(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    calls, _, y = genotypes(rng, N, 4)
    return write_bed(Path("g"), calls, y, IDS)


def with_covariates(bed, content):
    Path("c.txt").write_text(content)
    return with_tables(open_source(bed), None, "c.txt", None, TableOptions())


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "1 rs{0} 0 {0}00 A G 0.31\n"),
        ("", "1 rs{0} {0}00 A G\n"),
        ("# made by hand in six words\n", "1 rs{0} 0 {0}00 A G\n"),
        ("##source=array\n#CHROM POS ID REF ALT\n", "1 {0}00 rs{0} G A\n"),
    ],
)
def test_forms_of_a_bim(top, line, bed):
    Path("g.bim").write_text(top + "".join(map(line.format, range(1, 5))))
    assert open_source(bed).features.iloc[2].tolist() == ["rs3", "1", 300, "A", "G"]


@pytest.mark.parametrize("line", ["1 rs 4 0 400 A G\n", "1 rs4 0 400 A\n"])
def test_a_bim_line_whose_fields_have_moved(line, bed):
    Path("g.bim").write_text("1 rs1 0 100 A G\n" * 3 + line)
    with pytest.raises(ValueError, match="line 4"):
        open_source(bed)


@pytest.mark.parametrize(
    "content",
    [
        "#FID IID y\n1 100 0.5 7\n2 101 Na 8\n3 102 nAn 9\n",
        "# a remark\n##another\n#IID y\n100 0.5\n101 NA a b c\n102 nan x\n",
    ],
)
def test_a_psam_has_only_the_fields_of_its_header(content, tmp_path):
    (tmp_path / "g.psam").write_text(content)
    table = SampleTable(tmp_path / "g.psam", TableOptions(), set()).load(100)
    assert table.column("IID").tolist() == ["100", "101", "102"]
    np.testing.assert_array_equal(table.values("IID"), [[0.5], [np.nan], [np.nan]])


def test_remarks_above_a_fam(bed):
    Path("g.fam").write_text("# these are exactly six words\n" + Path("g.fam").read_text())
    assert open_source(bed).samples["sample_id"].tolist() == IDS


def test_sodium_is_not_dropped_in_silence(bed):
    with pytest.warns(UserWarning, match="'Na' is read as missing"):
        with_covariates(bed, "IID salt\n1 K\n2 Na\n3 Ca\n")


def test_a_compressed_list(bed):
    packed = bytes(Zstd().encode(b"##x\n#CHROM\tPOS\tID\tREF\tALT\n1\t5\trs1\tG\tA\n1\t6\trs3\tG\tA\n"))
    Path("few.pvar.zst").write_bytes(packed)
    arguments = open_source(bed), "feature_id", "few.pvar.zst", "extract", TableOptions()
    assert listed(*arguments).tolist() == [False, True, False, True]
    Path("few.pvar.zst").write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="zstd -d"):
        listed(*arguments)


@pytest.mark.parametrize("line", ["1 {odd} {i}.5\n", "{odd} {i}\n", "{i}.25 3\n", "{i}\n"])
def test_a_table_without_ids(line, bed):
    with pytest.raises(ValueError, match=r"no sample IDs.*paste"):
        with_covariates(bed, "".join(line.format(i=i, odd=i % 2) for i in range(N)))


@pytest.mark.parametrize(("sex", "trait", "chosen"), [("NA", -9, ("rs1_A",)), (1, 2.5, ("SEX", "rs1_A"))])
def test_a_raw_file_as_covariates(sex, trait, chosen, bed):
    rows = "".join(f"{name} {name} 0 0 {sex} {trait} {i % 3}\n" for i, name in enumerate(IDS))
    assert with_covariates(bed, "FID IID PAT MAT SEX PHENOTYPE rs1_A\n" + rows).covariates == chosen


def test_a_covariate_that_no_one_has_is_named(bed):
    with pytest.raises(ValueError, match="No one has a value of 'bmi'"):
        DaskFSQR().fit(bed, covariates=pd.DataFrame({"age": np.arange(N), "bmi": np.nan}))


@pytest.mark.parametrize("step", [1, -1])
def test_names_that_r_rewrote(step):
    given, known = (["B-3", "4A", "W 22/1", "L7"], ["B.3", "X4A", "W.22.1", "L7"])[::step]
    with pytest.warns(UserWarning, match="3 IDs .* as R rewrites"):
        assert restore_ids(pd.Index(given), known, "p.csv").tolist() == known


@pytest.mark.parametrize(("given", "known"), [(["B.3"], ["B-3", "B 3"]), (["B-3"], ["B/3"]), (["B.3", "B-3"], ["B-3"])])
def test_names_that_may_be_other_lines_stay(given, known):
    assert restore_ids(pd.Index(given), known, "p.csv").tolist() == given


def test_phenotypes_show_that_a_table_is_transposed(tmp_path):
    (tmp_path / "x.csv").write_text(",a,b,c\nm1,0,1,2\nm2,1,1,0\n")
    (tmp_path / "p.csv").write_text("IID,y\na,1\nb,2\nc,4\n")
    with pytest.raises(ValueError, match=r"row for each variant.*transpose"):
        convert(tmp_path / "x.csv", tmp_path / "s.zarr", pheno=tmp_path / "p.csv")
