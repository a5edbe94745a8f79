"""The commands on a table of traits, against the same commands on one."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import eventually, genotypes, many_traits, write_bed

from fsqrppa_dask import load_model
from fsqrppa_dask.engine.columns import OwnColumns

NAMES = ["ldl", "LDL", "a/b.c", "=<b>x"]
FIT = "fit g.bed --pheno traits.tsv --covar traits.tsv --covariates age"


@pytest.fixture
def files(rng, tmp_path):
    calls, _, _ = genotypes(rng, 500, 60)
    table = many_traits(rng, calls, 4).set_axis(NAMES, axis=1).assign(age=rng.uniform(40, 70, 500))
    table = table.assign(flat=1.0, typo=["1.5", "2.5", "3..5", *map(str, rng.normal(size=497))])
    table.insert(0, "IID", [f"s{i}" for i in range(500)])
    write_bed(tmp_path / "g", calls[:300])
    write_bed(tmp_path / "new", calls[300:], ids=list(table["IID"][300:]))
    table[::-1].to_csv(tmp_path / "traits.tsv", sep="\t", index=False, na_rep="NA")
    return table


def read(text):
    return pd.read_csv(io.StringIO(text), sep="\t")


def test_from_a_table_to_predictions_weights_and_a_report(fsqr, files, tmp_path, monkeypatch):
    shown = fsqr(f"{FIT} --traits * --distribution --no-ridge --cv 3 --n-alphas 8 --out models", 4)
    assert "4 fitted, 2 failed" in shown.out
    assert "'flat': Not fitted. It is constant" in shown.err
    summary = pd.read_csv("models/summary.tsv", sep="\t", index_col=0)
    assert "3..5" in summary.loc["typo", "reason"]
    assert summary["rows"][:4].tolist() == files[NAMES][:300].count().tolist()
    assert "4 fitted" in fsqr("info models").out

    reads, usual, new = [], OwnColumns.read, "new.bed --covar traits.tsv"
    monkeypatch.setattr(OwnColumns, "read", lambda own, piece: reads.append(piece.start) or usual(own, piece))
    predictions = read(fsqr(f"predict models {new} --matches models/matches.tsv").out)
    assert len(reads) == len(set(reads))
    scores = read(fsqr(f"evaluate models {new} --pheno traits.tsv").out)
    fsqr("export models --out weights")
    for name in NAMES[:3]:
        file = f"models/{summary.loc[name, 'file']}"
        for column, values in read(fsqr(f"predict {file} {new}").out).set_index("IID").items():
            np.testing.assert_allclose(predictions[f"{name}_{column}"], values)
        alone = read(fsqr(f"evaluate {file} {new} --pheno traits.tsv").out)
        np.testing.assert_allclose(scores[scores["trait"] == name]["value"], alone["value"])
        fsqr(f"export {file} --out alone")
        exported = tmp_path / "weights" / summary.loc[name, "file"].replace(".fsqr", ".weights")
        assert exported.read_text() == (tmp_path / "alone").read_text()
    assert "'=<b>x_lower" in predictions
    assert set(read(fsqr("features models").out)["trait"]) == {*NAMES[:3], "'=<b>x"}

    fsqr("report models --test new.bed --covar traits.tsv --pheno traits.tsv --out page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<b>" not in page
    assert all(text in page for text in ("=&lt;b&gt;x", "2 of 6 traits could not be fitted", "It is constant"))
    assert "is also an input" in fsqr(f"predict models {new} --out models/summary.tsv", 1).err


def test_a_trait_of_a_table_is_the_response_of_that_table(fsqr, files, monkeypatch):
    monkeypatch.setattr("fsqrppa_dask.tables.phenotypes.MOST_CELLS", 1600)
    fsqr(f"{FIT} --traits ldl,LDL,a/* --alpha 0.05 --out models")
    fsqr(f"{FIT} --response a/b.c --alpha 0.05 --out one.fsqr")
    np.testing.assert_allclose(load_model("models")["a/b.c"].coef_, load_model("one.fsqr").coef_, atol=1e-9)
    files.drop(columns="LDL").to_csv("some.tsv", sep="\t", index=False, na_rep="NA")
    shown = fsqr("evaluate models new.bed --covar some.tsv --pheno some.tsv")
    assert set(read(shown.out)["trait"]) == {"ldl", "a/b.c"}
    assert "'LDL': Not evaluated" in shown.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--traits ldl --response LDL --out models", "not both"),
        ("--traits ldl,hdl_* --out models", "no phenotype column 'hdl_*'"),
        ("--traits ldl --out g.bim", "is a file"),
    ],
)
def test_mistakes(options, message, fsqr, files):
    assert message in fsqr(f"{FIT} {options}", 1).err


def test_the_same_command_resumes_after_sigkill(fsqr, files, rng, tmp_path):
    table = files[["IID", "age"]].assign(**{f"p{k}": files["ldl"] + rng.normal(size=500) for k in range(24)})
    table.to_csv("traits.tsv", sep="\t", index=False, na_rep="NA")
    line = f"{FIT} --traits p* --validation 0.2 --n-alphas 10 --out models"
    with subprocess.Popen([sys.executable, "-m", "fsqrppa_dask", *line.split()], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: list(tmp_path.glob("models/p*.fsqr")), 100)
        process.kill()
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("models/p*.fsqr")}
    assert f"{len(done)} of the 24 traits are in models already" in fsqr(line).err
    assert len(done) < len(load_model("models")) == 24
    assert done == {path: path.stat().st_mtime_ns for path in done}
