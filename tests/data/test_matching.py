"""Finding a model's variants in a cohort that writes them otherwise."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from support import genotypes, needs_plink2, write_bed

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.data.cohort import FEATURE_FIELDS
from fsqrppa_dask.data.matching import match_features


def variants(text):
    rows = [line.split() for line in text.split(";")]
    return pd.DataFrame(rows, columns=FEATURE_FIELDS).astype({"position": int})


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("1:5:C:CT 1 5 CT C", "1:5:CT:C 1 5 C CT", (-1, "ambiguous")),
        ("1:5:C:CT 1 5 CT C", "1:5:CT:C 1 5 CT C", (-1, "ambiguous")),
        ("rs1 1 5 CT C", "rs2 1 5 C CT", (-1, "ambiguous")),
        ("1:5 1 5 CT C", "1:5 1 5 C CT", (-1, "ambiguous")),
        ("rs1 1 5 CT C", "rs1 1 5 C CT", (0, "flipped")),
        ("1:5:C:CT 1 5 CT C", "chr1_5_C_CT 1 5 C CT", (0, "flipped")),
        ("a 1 5 CT C; b 1 5 C CT", ". 1 5 C CT; . 1 5 CT C", (1, "matched")),
        ("a 1 5 G A; b 1 5 T A", ". 1 5 A T; . 1 5 A G", (1, "flipped")),
        ("a 1 5 G A", "a 1 5 T A", (-1, "other alleles")),
        ("rs1 1 5 I D", "rs1 1 5 CTT C", (0, "matched")),
        ("rs1 1 5 C CT", "rs1 1 5 I D", (0, "flipped")),
        ("rs1 1 5 T -", "rs1 1 4 CT C", (0, "matched")),
        ("rs1 1 5 I D", "rs1 1 5 A G", (-1, "other alleles")),
        *[(f"a {one} 5 A G", f"b {other} 5 A G", (0, "matched")) for one, other in
          [("25", "PAR1"), ("XY", "chrX"), ("PAR2", "23"), ("26", "chrM")]],
        ("a 25 5 A G; c 29 5 A G", "b 23 5 A G; d 29 5 A G", (-1, "absent")),
    ],
)  # fmt: skip
def test_only_what_is_certainly_the_same_variant_matches(ours, theirs, expected):
    assert tuple(match_features(variants(ours), np.array([0]), variants(theirs)).iloc[0]) == expected


@pytest.fixture
def fitted(rng, tmp_path):
    calls, _, y = genotypes(rng, 100, 4)
    sites = [(1, f"rs{j}", j + 1, "A" * (120 if j == 3 else 1), "G") for j in range(4)]
    bed = write_bed(tmp_path / "g", calls, y, variants=sites)
    return DaskFSQR(alpha=0.001).fit(bed, covariates=[]), bed, calls, sites


def test_the_strand_is_turned_on_request(fitted, tmp_path):
    model, bed, calls, sites = fitted
    calls[:, 1] = np.where(calls[:, 1] < 0, -1, 2 - calls[:, 1])
    other = write_bed(tmp_path / "h", calls, variants=[(1, "rs0", 1, "T", "C"), (1, "rs1", 2, "C", "T"), *sites[2:]])
    with pytest.warns(UserWarning, match="2 other strand.*flip_strand"):
        model.predict(other)
    np.testing.assert_allclose(model.predict(other, flip_strand=True), model.predict(bed))
    assert model.match_features(other, flip_strand=True)["status"].tolist()[:2] == ["matched", "flipped"]


@needs_plink2
def test_the_printed_command_runs_with_long_indels_and_odd_paths(fitted, tmp_path, capsys):
    model, bed, *_ = fitted
    model.save(tmp_path / "m")
    assert main(["export", str(tmp_path / "m"), "--ids", "position", "--out", str(tmp_path / "my $w;.tsv")]) == 0
    command = capsys.readouterr().out.partition("Score with:")[2].replace("COHORT", "g").strip()
    subprocess.run(f"{command} --threads 1 --memory 700", shell=True, check=True, cwd=tmp_path, capture_output=True)
    sums = pd.read_csv(tmp_path / "plink2.sscore", sep="\t").iloc[:, -1]
    np.testing.assert_allclose(sums + model.intercept_, model.predict(bed), atol=1e-4)
