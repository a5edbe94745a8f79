"""The fsqr command."""

import io
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import eventually, genotypes, write_bed

from fsqrppa_dask import ConformalInterval, DaskFSQR, load_model
from fsqrppa_dask.cli.arguments import build_parser
from fsqrppa_dask.cli.main import main

PCS = np.random.default_rng(1).normal(size=(300, 2))


@pytest.fixture
def cohort(fsqr, rng, tmp_path):
    calls, X, y = genotypes(rng, 300, 90)
    ids = ["=1+1", *(f"{i:03}" for i in range(1, 300))]
    variants = [(1 + j // 45, "<script>$x^$" if j == 3 else f"rs{j}", j + 1, "A", "G") for j in range(90)]
    write_bed(tmp_path / "g", calls, ids=ids, variants=variants)
    traits = pd.DataFrame({"IID": ids, "<b>y": y, "other": -y, "w": rng.uniform(1, 2, 300), "fold": np.arange(300) % 3})
    traits[:-5].to_csv("traits.csv", index=False)
    pd.DataFrame({"IID": ids, "batch": np.arange(300) % 2 + 1, "age": rng.normal(size=300)}).to_csv(
        "covar.tsv", sep="\t", index=False
    )
    assert (
        "300 ('=1+1'"
        in fsqr("convert g.bed g.zarr --pheno traits.csv --response <b>y --covar covar.tsv --categorical batch").out
    )
    return X, y


def test_from_files_to_predictions_and_weights(fsqr, cohort):
    assert re.search(r"other +295 +5", fsqr("info g.zarr").out)
    summary = fsqr("fit g.zarr --tau 0.1,0.5,0.9 --validation 0.2 --out m.fsqr").out
    assert "236 fitted, 59 for validation, 5 dropped (missing response)" in summary
    assert fsqr("info m.fsqr").out.splitlines()[-1] == summary.splitlines()[-1]
    assert (
        "would run as formulas" in fsqr("predict m.fsqr g.bed --covar covar.tsv --out p.tsv --matches matches.tsv").err
    )
    table = pd.read_csv("p.tsv", sep="\t", dtype={"IID": str}, index_col=0)
    assert (list(table), table.index[0], table.index[7]) == (["tau_0.1", "tau_0.5", "tau_0.9"], "'=1+1", "007")
    np.testing.assert_allclose(table, DaskFSQR([0.1, 0.5, 0.9]).fit("g.zarr", validation=0.2).predict("g.zarr"))
    assert "rs45" in pd.read_csv(io.StringIO(fsqr("features m.fsqr").out), sep="\t")["feature_id"].tolist()
    assert "--score-col-nums 3-5" in fsqr("export m.fsqr --format plink --out w.txt").out


def test_intervals_and_the_report(fsqr, cohort, tmp_path):
    assert "59 for calibration" in fsqr("fit g.zarr --coverage 0.8 --alpha 0.02 --out m.fsqr").out
    table = pd.read_csv(io.StringIO(fsqr("predict m.fsqr g.zarr").out), sep="\t")
    np.testing.assert_allclose(
        table[["lower", "upper"]], ConformalInterval(DaskFSQR(alpha=0.02)).fit("g.zarr").predict_interval("g.zarr")
    )
    fsqr("report m.fsqr --test g.zarr --out r.html")
    page = (tmp_path / "r.html").read_text()
    assert "&lt;script&gt;" in page
    assert "&lt;b&gt;y" in page
    assert not re.search(r"<script|<b>|https?:", page)
    assert "This is no fair test." in page


@pytest.mark.parametrize(
    ("options", "params", "arguments"),
    [
        (
            "--penalty elasticnet --l1-ratio 0.7 --no-standardize",
            {"penalty": "elasticnet", "l1_ratio": 0.7, "standardize": False},
            {},
        ),
        (
            "--penalty mcp --a 2.5 --lla-steps 2 --relax --no-intercept",
            {"penalty": "mcp", "a": 2.5, "lla_steps": 2, "relax": True, "fit_intercept": False},
            {},
        ),
        (
            "--response other --covariates age --sample-weight w",
            {},
            {"y": "other", "covariates": ["age"], "sample_weight": "w"},
        ),
        ("--pheno new.txt --covariates=", {}, {"y": "other", "covariates": []}),
        ("--covar pcs.txt", {}, {"covariates": PCS}),
        ("--covar pcs.txt --covariates PC2", {}, {"covariates": PCS[:, 1]}),
        ("--keep held.txt", {}, {"sample_weight": (np.arange(300) >= 100) & (np.arange(300) < 200)}),
        ("--folds fold", {}, {"folds": "fold"}),
        ("--cv 3 --random-state 4", {"selection": "cv", "n_folds": 3, "random_state": 4}, {}),
        ("--validation held.txt", {}, {"validation": (np.arange(300) >= 100) & (np.arange(300) < 200)}),
        ("--groups genes.txt", {"penalty": "group", "groups": [j // 5 if j >= 10 else None for j in range(90)]}, {}),
        ("--penalty-factor factors.txt", {"penalty_factor": np.r_[0, 2.5, np.ones(88)]}, {}),
        ("--workers 2 --threads 1 --memory 2GB --checkpoint state", {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:At tau")
def test_options_reach_the_estimator(options, params, arguments, fsqr, cohort, tmp_path):
    pd.read_csv("traits.csv", dtype=str)[["IID", "other"]].rename(columns={"other": "new"}).to_csv(
        "new.txt", index=False
    )
    pd.DataFrame(PCS, pd.read_csv("covar.tsv", sep="\t", dtype=str)["IID"], ["PC1", "PC2"]).to_csv("pcs.txt")
    (tmp_path / "held.txt").write_text("".join(f"{i}\n" for i in range(100, 200)))
    (tmp_path / "genes.txt").write_text("variant\tgene\n" + "".join(f"rs{j}\tgene {j // 5}\n" for j in range(10, 90)))
    (tmp_path / "factors.txt").write_text("rs0 0\nrs1 2.5\n")
    fsqr(f"fit g.zarr --tau 0.3 --alpha 0.06,0.03 --out m.fsqr {options}")
    expected = DaskFSQR(0.3, alpha=[0.06, 0.03], **params).fit("g.zarr", **arguments)
    np.testing.assert_allclose(load_model("m.fsqr").coef_, expected.coef_, atol=1e-8)
    np.testing.assert_allclose(load_model("m.fsqr").path_.score, expected.path_.score)


def test_convert_and_fit_choose_covariates_alike(fsqr, cohort):
    tables = "--pheno traits.csv --response other --covar covar.tsv --covariates"
    for names, expected in ("w", "batch, age, w"), ("age,w", "age, w"):
        for line in f"convert g.bed h.zarr --overwrite {tables} {names}", f"fit g.zarr --out m {tables} {names}":
            assert re.search(rf"Covariates: +{expected}\n", fsqr(line).out)


def test_columns_with_another_use_are_no_covariates_and_made_up_names_say_so(fsqr, cohort):
    pd.read_csv("traits.csv", dtype=str)[["IID", "w"]].to_csv("bare.txt", header=False, index=False)
    summary = fsqr("fit g.zarr --pheno bare.txt --covar traits.csv --sample-weight w --folds fold --out m").out
    assert re.search(r"Response: +PHENO1 of bare.txt\n(.*\n)+Covariates: +<b>y, other\n", summary)


def test_ctrl_c_in_a_terminal_ends_local_workers_quietly(fsqr, cohort):
    line = "fit g.zarr --workers 2 --alpha 0.001 --solver ppa-plain --tol 1e-12 --checkpoint state --out m"
    command = [sys.executable, "-m", "fsqrppa_dask", *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as driver:
        try:
            eventually(lambda: os.path.exists("state/latest.zip"), 120)
        finally:
            os.killpg(driver.pid, signal.SIGINT)
        messages = driver.communicate(timeout=60)[1]
    assert (driver.returncode, "Traceback" in messages) == (130, False), messages


def test_repeated_lists_a_filtered_cohort_and_commas(fsqr, cohort, tmp_path):
    (tmp_path / "two.txt").write_text("007\n008\n")
    fsqr("fit g.zarr --tau 0.1 --tau 0.9 --remove two.txt --workers 1 --alpha 0.05 --out m")
    assert "--covar" in fsqr("predict m g.bed", code=1).err
    assert "none of the model's covariates" in fsqr("predict m g.zarr --covar traits.csv", code=1).err
    assert "also an input" in fsqr("predict m g.zarr --keep two.txt --out two.txt", code=1).err
    fsqr("predict m g.zarr --keep two.txt --out p.csv")
    table = pd.read_csv("p.csv", index_col=0)
    assert (list(table), load_model("m").n_samples_) == (["tau_0.1", "tau_0.9"], 293)
    np.testing.assert_allclose(table, load_model("m").predict("g.zarr")[7:9])


def test_every_modelling_parameter_has_an_option():
    options = vars(build_parser().parse_args(["fit", "x", "--out", "m"]))
    assert set(DaskFSQR().get_params()) - set(options) == {"client", "n_threads", "progress"}


def test_a_given_scheduler(fsqr, cohort, client):
    fsqr(f"fit g.zarr --scheduler {client.scheduler.address} --out m.fsqr")
    np.testing.assert_allclose(load_model("m.fsqr").coef_, DaskFSQR().fit("g.zarr").coef_, atol=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit g.zarr --tau 90 --out m", "tau must be strictly between"),
        ("fit g.zarr --response height --out m", "no phenotype column 'height'"),
        ("fit g.bed --out m", "No response is chosen"),
        ("fit g.zarr --out nowhere/m", "nowhere does not exist"),
        ("fit g.zarr --pheno traits.csv --out traits.csv", "also an input"),
        ("fit g.zarr --queue long --out m", "only with --slurm"),
        ("fit g.zarr --groups overlap.txt --out m", "Groups overlap: 'rs1' is in 'A', 'B'"),
        ("fit g.zarr --folds 5 --out m", "use --cv 5"),
        ("fit g.zarr --pheno traits.csv --out m", "No response is chosen"),
        ("fit g.zarr --workers 1 --memory 16MB --out m", "at least 500MB"),
        ("info g.fam", "fsqr convert"),
        ("convert g.bed g.zarr", "--overwrite"),
        ("convert absent.bed h.zarr", "does not exist"),
        ("predict traits.csv g.zarr", "not a model"),
        ("info absent", "does not exist"),
        ("simulate h.zarr --heritability 2", "heritability"),
    ],
)
def test_mistakes_give_one_line_and_exit_code_1(line, message, fsqr, cohort, tmp_path):
    (tmp_path / "overlap.txt").write_text("rs1 A\nrs2 A\nrs1 B\n")
    assert message in fsqr(line, code=1).err.splitlines()[-1]


def test_a_fit_that_did_not_converge_is_saved_with_exit_code_3(fsqr, cohort):
    output = fsqr("fit g.zarr --alpha 0.01 --max-iter 2 --out m.fsqr", code=3)
    assert "did not converge" in output.err
    assert not load_model("m.fsqr").converged_


def test_simulate(fsqr):
    fsqr("simulate s.zarr --samples 2000 --variants 1000 --causal 3 --truth truth.tsv")
    truth = pd.read_csv("truth.tsv", sep="\t").sort_values("location", key=abs)
    assert truth["feature_id"].iloc[-1] in DaskFSQR().fit("s.zarr").selected_features()["feature_id"].tolist()


def test_help_is_quick_and_usage_errors_exit_with_2():
    code = (
        "import sys; from fsqrppa_dask.cli.main import build_parser; build_parser().format_help(); "
        "assert 'numpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "x", "--tau", "high"])


def test_an_unknown_position_is_written_as_missing(fsqr, rng, tmp_path):
    calls, sites = rng.binomial(2, 0.4, (80, 3)), [(1, f"rs{j}", at, "A", "G") for j, at in enumerate([-9, 0, 7])]
    write_bed(tmp_path / "g", calls, calls.sum(axis=1) + rng.normal(size=80) / 9, variants=sites)
    fsqr("fit g.bed --alpha 0.01 --out m.fsqr")
    assert [line.split("\t")[2] for line in fsqr("features m.fsqr").out.splitlines()] == ["position", "NA", "NA", "7"]
