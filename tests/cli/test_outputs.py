"""No output replaces an input, or another output."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import genotypes, write_bed

from fsqrppa_dask import DaskFSQR, convert
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.disk.atomic import new_file
from fsqrppa_dask.disk.guard import sparing
from fsqrppa_dask.opening.inputs import as_cohort


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    calls, _, y = genotypes(np.random.default_rng(0), 80, 12)
    bed = write_bed(folder / "g", calls, y)
    write_bed(folder / "h", calls, y)
    convert(bed, folder / "s.zarr")
    DaskFSQR([0.2, 0.8], alpha=0.02).fit(bed).save(folder / "m")
    pd.DataFrame({"IID": [f"s{i}" for i in range(80)], "y": y}).to_csv(folder / "p.tsv", sep="\t", index=False)
    return folder


@pytest.fixture(autouse=True)
def here(study, tmp_path, monkeypatch):
    shutil.copytree(study, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refusal(line, capsys):
    before = contents()
    assert main(line.format(here=os.getcwd()).split()) == 1
    assert contents() == before
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "scan g --out g.bed",
        "scan g.fam --out g.bim",
        "scan [gh].bed --out h.fam",
        "scan ~/g --out s.zarr/../g.fam",
        "scan file://{here}/g.bed --out ~/g.bim",
        "scan g --loco h --out h.bim",
        "scan g --pheno ~/p.tsv --out p.tsv",
        "fit s.zarr --out s.zarr/X/c/0/0",
        "fit s.zarr --out s.zarr/zarr.json",
        "predict m g --matches g.fam",
        "features ~/m --out m",
        "report m --test g --out g.bed",
        "convert s.zarr s.zarr --overwrite --maf 0.3",
        "convert s.zarr s.zarr/X --overwrite",
    ],
)
def test_an_input_is_spared_however_it_is_named(line, capsys):
    assert "also an input" in refusal(line, capsys)


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("target", ["g.bim", "s.zarr/X/c/0/0"])
@pytest.mark.parametrize("name", ["out", "out.log"])
def test_links_to_an_input(link, target, name, capsys):
    link(target, name)
    assert "also an input" in refusal(f"scan {target.split('/')[0]} --out out", capsys)


@pytest.mark.parametrize(
    ("source", "copy", "line"),
    [
        ("m", "w.afreq", "export w.afreq --out w"),
        ("m", "w.effects.tsv", "export w.effects.tsv --out w.gz"),
        ("m", "w.tau_0.8.txt", "export w.tau_0.8.txt --format pgs --out w.txt"),
        ("p.tsv", "q.log", "scan g --pheno q.log --out q"),
        ("p.tsv", "latest.zip", "fit g --pheno latest.zip --checkpoint . --out new"),
        ("p.tsv", "s.zarr/p.tsv", "convert g s.zarr --overwrite --pheno s.zarr/p.tsv"),
        ("p.tsv", "s.zarr/p.tsv", "convert s.zarr s.zarr --overwrite --pheno s.zarr/p.tsv"),
    ],
)
def test_files_that_are_replaced_by_the_way(source, copy, line, capsys):
    shutil.copy(source, copy)
    assert "also an input" in refusal(line, capsys)


def test_a_linked_input_inside_a_store_that_would_be_replaced(capsys):
    os.rename("g.bim", "s.zarr/g.bim")
    os.symlink("s.zarr/g.bim", "g.bim")
    assert "also an input" in refusal("convert g s.zarr --overwrite", capsys)


@pytest.mark.parametrize(
    "line",
    [
        "predict m g --out q --matches ./q",
        "predict m g --out q --matches q.log",
        "fit g --out k --checkpoint k",
        "simulate t.zarr --truth t.zarr",
        "simulate s.zarr --overwrite --truth s.zarr/zarr.json",
    ],
)
def test_two_outputs_in_one_place(line, capsys):
    assert "in one place" in refusal(line, capsys)


@pytest.mark.parametrize(
    "line",
    [
        "predict m g --out g.tsv",
        "predict m s.zarr --out s.zarr/q.tsv",
        "predict m g --out /dev/null --matches /dev/null",
        "fit g --alpha 0.05 --checkpoint . --out g.fsqr",
        "convert g s.zarr --overwrite",
        "convert s.zarr s.zarr --overwrite --pheno p.tsv",
    ],
)
def test_harmless_outputs_can_be_written_again(line):
    assert [main(line.split()) for _ in range(2)] == [0, 0]


def test_a_source_is_recorded_when_it_is_opened():
    with sparing():
        as_cohort("g")
        with pytest.raises(ValueError, match="also an input"), new_file("g.bed"):
            pass


def test_an_export_leaves_no_table_of_an_earlier_one(fsqr):
    models = Path(__file__).parents[1] / "fixtures/v3"
    for name, tables in ("ranked", ["quantiles", "scale"]), ("distribution", ["quantiles"]), ("model", []):
        fsqr(f"export {models / name}.fsqr --out w")
        assert sorted(path.name for path in Path().glob("w.*.tsv")) == [f"w.{own}.tsv" for own in ["effects", *tables]]
