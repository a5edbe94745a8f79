"""The association scan: its error rates, what it finds beside plink2, its inflation on the mice, and its speed."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import Table, hardware, timed
from scipy.special import chdtri

from fsqrppa_dask import quantile_scan
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.simulate import biobank

warnings.filterwarnings("ignore", "The genomic inflation")
QRANK = (
    "data <- as.matrix(read.csv(commandArgs(TRUE)[1])); library(QRank); "
    "cat(system.time(for (j in 12:14) QRank(data[, 1], data[, j], data[, 2:11], 1:9 / 10))[[3]] / 3)"
)


def write_bed(prefix, matrix, traits):
    (n, p), codes = matrix.shape, np.array([3, 2, 0, 1], np.uint8)
    with open(f"{prefix}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for piece in matrix.pieces(None, 1):
            fields = codes[np.ascontiguousarray(piece.read().T)].reshape(-1, n // 4, 4)
            file.write((fields[..., 0] | fields[..., 1] << 2 | fields[..., 2] << 4 | fields[..., 3] << 6).tobytes())
    Path(f"{prefix}.bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(p)))
    Path(f"{prefix}.fam").write_text("".join(f"s{i} s{i} 0 0 0 {y}\n" for i, y in enumerate(traits["y"])))
    ids = pd.MultiIndex.from_arrays([[f"s{i}" for i in range(n)]] * 2, names=["FID", "IID"])
    traits.drop(columns="y").set_axis(ids).to_csv(f"{prefix}.covar", sep="\t")


def plink2(prefix):
    options = f"--bfile {prefix} --covar {prefix}.covar --glm hide-covar --threads 2 --memory 8000 --out {prefix}"
    subprocess.run(["plink2", *options.split()], check=True, capture_output=True)


def null(args):
    """The same variants meet a new trait each time. The skewed noise has a spread that grows with a covariate."""
    rng, n, p = np.random.default_rng(0), 5000, 100_000
    table = Table("Variants", "Noise", "p-value", "Tests", "Rate of p < 1e-4, over nominal", "Of p < 1e-5")
    for kind in "common", 100, 20:
        X = np.zeros((n, p), np.int8, order="F")
        for column in X.T:
            if kind == "common":
                column += (rng.integers(0, 256, (2, n), np.uint8) < rng.integers(13, 128)).sum(axis=0, dtype=np.int8)
            else:
                column[rng.choice(n, kind, replace=False)] = 1
        for noise in "normal", "skewed":
            counts = {}
            for _ in range(args.traits):
                covariates = np.column_stack([rng.integers(0, 2, n), rng.uniform(0, 2, n)])
                errors = rng.normal(size=n) if noise == "normal" else (1 + covariates[:, 1]) * rng.lognormal(size=n)
                levels = {} if kind == "common" else {"tau": 0.1}
                scan = quantile_scan(X, covariates.sum(axis=1) + errors, covariates=covariates, **levels)
                found = {"One level": "^p_"} | ({} if levels else {"All levels": "^p$", "Differs": "^heterogeneity_p"})
                for name, pattern in found.items():
                    values = scan.filter(regex=pattern).to_numpy()
                    counts[name] = counts.get(name, 0) + np.array([(values < b).sum() for b in (2, 1e-4, 1e-5)])
            for name, (tests, four, five) in counts.items():
                title = kind if kind == "common" else f"{kind} carriers, τ = 0.1"
                table.row(
                    title, noise, name, f"{tests:,}", f"{four / tests * 1e4:.2f}", f"{five / tests * 1e5:.2f} ({five})"
                )


def spread(_):
    rng, n = np.random.default_rng(0), 10_000
    X, age = rng.binomial(2, 0.3, (n, 2)).astype(np.int8), rng.normal(size=n)
    y = age + 0.1 * X[:, 0] + (1 + 0.1 * X[:, 1]) * rng.normal(size=n)
    with tempfile.TemporaryDirectory() as folder:
        write_bed(f"{folder}/g", as_cohort(X).matrix, pd.DataFrame({"y": y, "age": age}))
        plink2(f"{folder}/g")
        theirs = pd.read_csv(f"{folder}/g.PHENO1.glm.linear", sep="\t")["P"]
    scan, table = (
        quantile_scan(X, y, covariates=age),
        Table("A variant that moves", "plink2 --glm", "p", "heterogeneity_p"),
    )
    for j, title in enumerate(["The mean by 0.1", "The spread by 10%"]):
        table.row(title, *(f"{p:.1e}" for p in (theirs[j], scan["p"][j], scan["heterogeneity_p"][j])))


def mice(args):
    """In the simulated trait only odd chromosomes have effects, so on the even ones the factor should be 1."""
    cohort, rng = as_cohort(args.mouse), np.random.default_rng(0)
    calls, even = cohort.matrix.read(0, cohort.matrix.shape[1]), cohort.features["chromosome"].astype(int) % 2 == 0
    score = calls[:, rng.choice(np.flatnonzero(~even), 500)] @ rng.normal(size=500)
    traits = {
        "CD8": "PHENO1",
        "MCH": "PHENO6",
        "Simulated, even chromosomes": score / score.std() + rng.normal(size=len(score)),
    }
    table = Table("Trait", "Offsets", "Seconds", "Inflation at 0.1", "At 0.5", "At 0.9", "Share of p < 0.001")
    for title, y in traits.items():
        for loco in False, True:
            seconds, scan = timed(lambda: quantile_scan(cohort, y, covariates=["SEX"], loco=loco), 1)
            scan = (scan if isinstance(y, str) else scan[even]).dropna(subset="p")
            factors = [float((scan[f"z_{tau}"] ** 2).median() / chdtri(1, 0.5)) for tau in (0.1, 0.5, 0.9)]
            table.row(title, "yes" if loco else "no", seconds, *factors, float((scan["p"] < 1e-3).mean()))


def speed(_):
    rng, n, p = np.random.default_rng(0), 30_000, 100_000
    table = Table("Missing calls", "Run", "Seconds", "Over quantile_scan's, for each variant")
    for missing in 0.0, 0.01:
        cohort = biobank(n, p, n_causal=100, missing=missing).cohort
        traits = pd.DataFrame(rng.normal(size=(n, 11))).add_prefix("c").rename(columns={"c0": "y"})
        traits["y"] = cohort.phenotypes["trait"] + traits["c1"]
        with tempfile.TemporaryDirectory() as folder:
            write_bed(g := f"{folder}/g", cohort.matrix, traits)
            command = [sys.executable, "-m", "fsqrppa_dask", "scan", f"{g}.bed", "--covar", f"{g}.covar", "--out", g]
            covariates = traits.iloc[:, 1:].to_numpy()
            rivals = {
                "quantile_scan": partial(quantile_scan, f"{g}.bed", covariates=covariates, n_threads=2),
                "fsqr scan, from start to end": partial(subprocess.run, command, check=True, capture_output=True),
                "plink2 --glm": partial(plink2, g),
            }
            turns = [[timed(run, 1)[0] for run in rivals.values()] for _ in range(1 if missing else 5)]
            runs = dict(zip(rivals, np.median(turns, axis=0), strict=True))
            if not missing:
                traits.join(pd.DataFrame(cohort.matrix.read(0, 3))).to_csv(f"{g}.csv", index=False)
                each = float(subprocess.check_output(["Rscript", "-e", QRANK, f"{g}.csv"]).split()[-1])
                runs["QRank, extrapolated from three variants"] = each * p
        for title, seconds in runs.items():
            table.row(f"{missing:.0%}", title, seconds, f"{seconds / runs['quantile_scan']:,.1f}×")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (null, spread, mice, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--mouse", metavar="BED", help="GEMMA's mouse_hs1940.bed")
    parser.add_argument("--traits", type=int, default=100, help="for each row of the table of error rates")
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.tables:
        tables[name](arguments)
