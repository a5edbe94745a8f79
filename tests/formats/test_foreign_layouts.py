"""A layout that is not read is named, and the command in the refusal gives the right calls."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import write_bed

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.opening.sources import open_source
from fsqrppa_dask.tables.cells import TableOptions

N, P = 14, 20
IDS, VARIANTS = [f"s{i}" for i in range(N)], [f"v{j}" for j in range(P)]
CALLS = np.random.default_rng(0).choice([0, 1, 2, -1], (N, P), p=[0.35, 0.3, 0.3, 0.05])
"""Copies of A, against G."""
HAPMAP = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"


def spelt(words):
    return np.array(words.split())[CALLS]


def text(rows, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def by_sample(words):
    return [["line", *VARIANTS], *([name, *row] for name, row in zip(IDS, spelt(words), strict=True))]


def by_variant(words, about):
    return [[*about.format(id=VARIANTS[j], at=j + 1).split(), *spelt(words)[:, j]] for j in range(P)]


def hapmap(words):
    return text([[*HAPMAP.split(), *IDS], *by_variant(words, "{id} A/G 1A {at} +" + " NA" * 6)])


def vcf(field, words):
    meta = '##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">\n'
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]
    return meta + text([header, *by_variant(words, "1 {at} {id} G A . . . " + field)])


def several(words, about):
    return text(by_variant(words, about), " ").replace("_", " ")


NUMBERS = "0 1 2 NA"
TRAW = [["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"{name}_{name}" for name in IDS)]]
REPORT = [[VARIANTS[j], IDS[i], *spelt("GG AG AA --")[i, j]] for i in range(N) for j in range(P)]
LAYOUTS = {
    "two.hmp.txt": ("HapMap", hapmap("GG AG AA NN"), "cohort"),
    "one.hmp.txt": ("HapMap", hapmap("G R A N").replace("\n", "\r\n"), "cohort"),
    "numeric.hmp.txt": ("numeric HapMap", hapmap(NUMBERS), "transposed.csv"),
    "g.traw": (".traw", text(TRAW + by_variant(NUMBERS, "1 {id} 0 {at} A G")), "cohort"),
    "mean genotypes.txt": ("BIMBAM", text(by_variant(NUMBERS, "{id} A G"), ", "), "cohort"),
    "g.tped": ("transposed PLINK", several("G_G A_G A_A 0_0", "1 {id} 0 {at}"), "cohort"),
    "g.gen": ("Oxford", several("0_0_1 0_1_0 1_0_0 0_0_0", "1 {id} {at} A G"), "cohort"),
    "vcf.txt": ("VCF", vcf("GT", "0/0 0/1 1/1 ./."), "cohort.vcf"),
    "g.012": ("vcftools", text([i, *row] for i, row in enumerate(CALLS)), "calls.tsv"),
    "snp.txt": ("without separators", text(zip(IDS, map("".join, spelt("0 1 2 5")), strict=True), "  "), "calls.txt"),
    "snp.csv": (
        "without separators",
        text([["id", "calls"], *zip(IDS, map("".join, spelt("0 1 2 5")), strict=True)], ","),
        "calls.txt",
    ),
    "markers.csv": ("each variant", text([["marker", *IDS], *by_variant(NUMBERS, "{id}")], ","), "transposed.csv"),
    "placed.txt": (
        "row for each variant",
        text([["chr", "pos", "ID", *IDS], *by_variant(NUMBERS, "1 {at} {id}")], " "),
        "transposed.csv",
    ),
    "letters.csv": ("letters", text(by_sample("GG AG AA NA"), ","), "cohort"),
    "slashes.tsv": ("letters", text(by_sample("G/G G/A A/A -/-")), "cohort"),
    "report.txt": (
        "Illumina",
        "[Header]\nNum SNPs\t20\n[Data]\nSNP Name\tSample ID\tAllele1 - Top\tAllele2 - Top\n" + text(REPORT),
        "letters.csv",
    ),
}  # fmt: skip


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow_advice(name, layout):
    with pytest.raises(ValueError, match=f"is not read directly: .*{layout}") as refusal:
        open_source(name)
    assert len(str(refusal.value)) < 600
    command = str(refusal.value).split("first: ")[1].replace("PREFIX", "g")
    for remark in " (--bcf", ", and name", " makes a table":
        command = command.split(remark)[0]
    if "plink2" in command and not shutil.which("plink2"):
        pytest.skip("needs plink2")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = command.replace("plink2", "plink2 --threads 1 --memory 700")
    subprocess.run(command, shell=True, check=True, capture_output=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_advice_gives_the_calls(name):
    pytest.importorskip("pgenlib")
    layout, content, result = LAYOUTS[name]
    Path(name).write_bytes(content.encode())
    shutil.copy(write_bed(Path("SAMPLES"), CALLS).with_suffix(".fam"), "g.tfam")
    Path("SAMPLES.sample").write_text("ID_1 ID_2 missing\n0 0 0\n" + text(([i, i, 0] for i in IDS), " "))
    Path("g.012.indv").write_text(text([name] for name in IDS))
    Path("g.012.pos").write_text(text([1, j] for j in range(P)))
    follow_advice(name, layout)
    if result == "letters.csv":
        follow_advice(result, "letters")
    cohort = open_source("cohort" if result == "letters.csv" else result, TableOptions(missing=[5]))
    values = cohort.matrix.encoding.as_numbers(cohort.matrix.read(0, P))
    if "allele" in cohort.features:
        values = np.where(cohort.features["allele"] == "A", values, 2 - values)[
            :, [cohort.features["feature_id"].tolist().index(variant) for variant in VARIANTS]
        ]
    rows = [cohort.samples["sample_id"].tolist().index(sample) for sample in IDS]
    np.testing.assert_array_equal(values[rows], np.where(CALLS < 0, np.nan, CALLS))


@pytest.mark.parametrize("words", ["A H B -", "0/0 0/1 1/1 ./."])
def test_other_spellings_of_calls(words):
    Path("x.csv").write_text(text(by_sample(words), ","))
    with pytest.raises(ValueError, match="number of copies of one allele"):
        open_source("x.csv")


def test_a_fit_names_the_layout_too():
    Path("g.txt").write_text(hapmap("GG AG AA NN"))
    with pytest.raises(ValueError, match="HapMap"):
        DaskFSQR().fit("g.txt", np.arange(N))


@pytest.mark.parametrize(
    ("content", "options", "aside"),
    [
        ("IID,x,year\na,1,2010\nb,2,2011\n", TableOptions(), ["year"]),
        ("IID,year\na,2010\nb,2011\n", TableOptions(), []),
        ("x,id\n1.5,0001\n2.5,0002\n", TableOptions(id_column="id"), []),
        ("IID,blood,site,x\na,AB,A,1\nb,AB,B,2\n", TableOptions(), ["blood", "site"]),
        ("marker,x\na,1\nb,2\n", TableOptions(id_column="marker"), []),
    ],
)
def test_lookalikes_are_read(content, options, aside):
    Path("x.csv").write_text(content)
    assert open_source("x.csv", options, aside).matrix.shape == (2, 1)
