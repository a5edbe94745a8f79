"""The association scan: its error rates, what it finds beside plink2, its inflation on the mice, and its speed."""

import argparse
import compileall
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import Table, hardware, simulated_traits, timed
from scipy.special import chdtri, ndtri, ndtri_exp

import fsqrppa_dask
from fsqrppa_dask import quantile_scan
from fsqrppa_dask.blocks.dosage import from_codes, to_codes
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.simulate import biobank
from fsqrppa_dask.stats.scan import saddlepoint

warnings.filterwarnings("ignore", "The genomic inflation")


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


def _population(rng, n, p, kind, carriers, decimals=3):
    """Calls without any effect, and whether each person is of the minority."""
    minority = (np.arange(n) < n / 5).astype(int)
    base = rng.uniform(0.05, 0.5, p) if carriers is None else np.full(p, carriers / (2 * n))
    fst = 0.12 if kind == "two ancestries" and carriers is None else 1e-9
    frequency = rng.beta(base * (1 - fst) / fst, (1 - base) * (1 - fst) / fst, (2, p)).astype(np.float32)
    if kind == "two ancestries" and carriers:
        frequency[:, ::2] *= [[0], [5]]
    X = np.empty((n, p), np.float32 if kind == "dosages" else np.int8, order="F")
    for column, own in zip(X.T, frequency.T, strict=True):
        column[:] = (rng.random((2, n), np.float32) < own[minority]).sum(axis=0)
        if kind == "dosages":
            doubt = rng.random(n, np.float32) ** 4
            column[:] = (column * (1 - doubt) + doubt * rng.exponential(2 * own[0], n).clip(max=2)).round(decimals)
    return X, minority


def _null_trait(rng, noise, minority, age):
    """The minority's values are higher and vary more."""
    errors = rng.lognormal(size=len(age)) if noise == "skewed" else rng.normal(size=len(age))
    y = 0.3 * age + minority + (1 + minority / 2) * errors
    if noise == "censored":
        limit = np.where(age > 0, 0.0, -0.8)
        return np.maximum(y, limit), -1 * (y < limit)
    return np.maximum(y, 0).round() if noise == "tied" else y, None


P_VALUES = {"One level": "^p_", "shift_p": "^shift_p", "heterogeneity_p": "^heterogeneity_p", "p": "^p$"}


def _rates(counts):
    return [f"{four / tests * 1e4:.2f}, {six / tests * 1e6:.1f} ({six})" for tests, four, six in counts]


def _counts(scan):
    found = [scan.filter(regex=pattern).to_numpy() for pattern in P_VALUES.values()]
    return np.array([[(values < bound).sum() for bound in (2, 1e-4, 1e-6)] for values in found])


def null(args):
    """How often p is below 1e-4 and 1e-6, over how often it should be. The same variants meet a new trait each time."""
    rng, n, p = np.random.default_rng(0), 2000, 25_000
    table, everything = Table("Variants", "Carriers", "Trait", "Tests", *P_VALUES), 0
    for kind, carriers in itertools.product(["calls", "dosages", "two ancestries"], [None, 20]):
        X, minority = _population(rng, n, p, kind, carriers)
        for noise in "normal", "skewed", "tied", "censored":
            counts = 0
            for _ in range(args.traits):
                covariates = np.column_stack([minority, rng.normal(size=n)])
                y, censored = _null_trait(rng, noise, *covariates.T)
                counts += _counts(quantile_scan(X, y, covariates=covariates, censored=censored))
            table.row(kind, carriers or "common", noise, f"{counts[-1, 0]:,}", *_rates(counts))
            everything += counts
    table.row("All", "", "", f"{everything[-1, 0]:,}", *_rates(everything))


def large(args):
    """The same for 20,000 people, most of whose variants have enough carriers for the shortcuts."""
    rng, n, table = np.random.default_rng(0), 20_000, Table("Trait", "Tests", *P_VALUES)
    X, minority = _population(rng, n, 20_000, "two ancestries", None)
    for noise in "normal", "skewed", "tied":
        counts = 0
        for _ in range(args.traits):
            covariates = np.column_stack([minority, rng.normal(size=n)])
            counts += _counts(quantile_scan(X, _null_trait(rng, noise, *covariates.T)[0], covariates=covariates))
        table.row(noise, f"{counts[-1, 0]:,}", *_rates(counts))


def relatives(args):
    """Families of four siblings. Half of the trait's variance comes from 200 variants on five chromosomes, and the
    variants of other chromosomes are tested."""
    rng, n, n_causal, p = np.random.default_rng(0), 2000, 1000, 25_000
    parents = rng.random((n // 4, 4, n_causal + p), np.float32) < rng.uniform(0.05, 0.5, n_causal + p)
    copies, family = np.repeat(rng.integers(0, 2, (2, n, (n_causal + p) // 10)), 10, axis=2), np.arange(n)[:, None] // 4
    calls = sum(parents[family, 2 * k + copies[k], np.arange(n_causal + p)].astype(np.int8) for k in range(2))
    sites = pd.DataFrame({"chromosome": np.minimum(np.arange(n_causal + p) // 200 + 1, 6).astype(str)})
    cohort = replace(as_cohort(calls), features=sites.assign(feature_id=sites.index.astype(str)))
    table, counts = Table("Siblings", "Tests", *P_VALUES), {False: 0, True: 0}
    for _ in range(args.traits):
        score = calls[:, rng.choice(n_causal, 200, replace=False)] @ rng.normal(size=200)
        y = score / score.std() + rng.normal(size=n)
        for loco in counts:
            counts[loco] += _counts(quantile_scan(cohort, y, loco=loco)[n_causal:])
    for loco, own in counts.items():
        table.row("With loco" if loco else "Without", f"{own[-1, 0]:,}", *_rates(own))


NOISES = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Student's t₃": lambda rng, n: rng.standard_t(3, n),
    "Lognormal": lambda rng, n: rng.lognormal(size=n),
}


def power(args):
    """The median z² of true variants, where z is what the p-value would be under a normal curve. Each trait has 20."""
    rng, n, p = np.random.default_rng(0), 20_000, 20
    table = Table("Noise", "z² of least squares", "On normal scores, over that", "The levels alone", "shift_p", "p")

    def squares(scan, prefix=""):
        return ndtri_exp(-np.log(10) * scan[f"{prefix}neg_log10_p"] - np.log(2)) ** 2

    def of_levels(scan):
        log_p = saddlepoint.cauchy(-np.log(10) * scan.filter(regex="^neg_log10_p_").to_numpy())
        return ndtri_exp(log_p - np.log(2)) ** 2

    def least_squares(X, y):
        r = np.corrcoef(X.T, y)[-1, :-1]
        return (n - 2) * r**2 / (1 - r**2)

    for name, noise in NOISES.items():
        found = []
        for _ in range(args.traits):
            X, errors = rng.binomial(2, 0.3, (n, p)).astype(np.int8), noise(rng, n)
            scan = quantile_scan(X, y := 0.06 * X.sum(axis=1) * errors.std() + errors)
            normal = least_squares(X, ndtri((y.argsort().argsort() + 0.5) / n))
            found.append([least_squares(X, y), normal, of_levels(scan), squares(scan, "shift_"), squares(scan)])
        linear, *others = np.median(found, axis=(0, 2))
        table.row(name, linear, *(f"{own / linear:.2f}" for own in others))
    found = []
    for _ in range(args.traits):
        X = rng.binomial(2, 0.3, (n, p)).astype(np.int8)
        scan = quantile_scan(X, np.exp(0.06 * X.sum(axis=1)) * rng.normal(size=n))
        found.append([of_levels(scan), squares(scan)])
    levels, whole = np.median(found, axis=(0, 2))
    Table("Only the spread moves", "z² of the levels alone", "p, over that").row("", levels, f"{whole / levels:.2f}")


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


def rounding(_):
    """What a byte for each dosage changes, in 20,000 people. A tenth of the variants have an effect."""
    rng, n, table = np.random.default_rng(0), 20_000, Table("Carriers", "Least r²", "Median change of z", "Greatest")
    for carriers in None, 200, 20:
        X, _ = _population(rng, n, 500, "dosages", carriers, decimals=6)
        y, rounded = X[:, :50] @ (0.04 / X[:, :50].std(axis=0)) + rng.normal(size=n), from_codes(to_codes(X))
        changes = np.abs(np.subtract(*(quantile_scan(own, y).filter(like="z_").to_numpy() for own in (X, rounded))))
        least = min(np.corrcoef(*pair)[0, 1] ** 2 for pair in zip(X.T, rounded.T, strict=True))
        table.row(carriers or "common", f"{least:.5f}", float(np.median(changes)), float(changes.max()))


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


def _timed_command(words):
    """Its seconds, and the peak GB of its own process."""
    began, process = time.perf_counter(), subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - began, usage.ru_maxrss * 1024e-9


def _write_inputs(folder):
    """30,000 people and 100,000 variants without missing calls, ten covariates, and two tables of 32 traits."""
    rng, (n, p), g = np.random.default_rng(0), (30_000, 100_000), f"{folder}/g"
    cohort = biobank(n, p, n_causal=100, missing=0).cohort
    covariates = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("c")
    write_bed(g, cohort.matrix, covariates.assign(y=cohort.phenotypes["trait"] + covariates["c1"]))
    traits = simulated_traits(replace(as_cohort(f"{g}.bed"), phenotypes=cohort.phenotypes), 32, share=0.001, gaps=0)
    table = pd.DataFrame(traits + covariates[["c1"]].to_numpy()).add_prefix("t")
    table.index = pd.MultiIndex.from_arrays([[f"s{i}" for i in range(n)]] * 2, names=["FID", "IID"])
    for name, own in ("complete", table), ("gaps", table.mask(rng.random(table.shape) < 0.1)):
        own.to_csv(f"{g}.{name}", sep="\t", na_rep="NA", float_format="%.7g")
    _write_imputed(g, cohort.matrix)
    with open(f"{folder}/long.bed", "wb") as file:
        file.writelines([(content := Path(f"{g}.bed").read_bytes())[:3], *[content[3:]] * 10])
    Path(f"{folder}/long.bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(10 * p)))
    shutil.copy(f"{g}.fam", f"{folder}/long.fam")


def _write_imputed(g, matrix):
    """An 8-bit BGEN with zlib, as in UK Biobank. A tenth of the calls are in doubt, and 2,000 variants are repeated."""
    from bgen import BgenWriter

    (n, p), rng, count = matrix.shape, np.random.default_rng(1), 2000
    with BgenWriter(f"{g}.some.bgen", n, [], "zlib") as file:
        for j, calls in enumerate(matrix.read(0, count).T):
            half = calls / 2 + (calls.mean() - calls) / 2 * rng.random(n) ** 3 * (rng.random(n) < 0.1)
            probabilities = np.maximum(1 - np.abs(2 * half[:, None] - np.arange(3)), 0)
            file.add_variant("", f"rs{j}", "1", j + 1, ["G", "A"], probabilities)
    content = Path(f"{g}.some.bgen").read_bytes()
    start = int.from_bytes(content[:4], "little") + 4
    with open(f"{g}.bgen", "wb") as file:
        file.writelines([content[:8], p.to_bytes(4, "little"), content[12:start], *[content[start:]] * (p // count)])
    people = "".join(f"s{i} s{i} 0\n" for i in range(n))
    Path(f"{g}.sample").write_text(f"ID_1 ID_2 missing\n0 0 0\n{people}")


def speed(args):
    """Whole commands on two threads. The inputs take 10 GB, and are kept if a folder is named."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, out = args.inputs or scratch, f"{scratch}/out"
        if not os.path.exists(f"{folder}/long.fam"):
            os.makedirs(folder, exist_ok=True)
            _write_inputs(folder)
        g = f"{folder}/g"

        def ours(source, traits, options="--threads 2"):
            shutil.rmtree(out, ignore_errors=True)
            chosen = (
                f"--pheno {g}.{traits} --traits * --out {out}"
                if traits
                else f"--pheno {g}.complete --response t0 --out {out}.tsv"
            )
            return _timed_command(
                [sys.executable, "-m", "fsqrppa_dask", *f"scan {source} --covar {g}.covar {chosen} {options}".split()]
            )

        def theirs(source, traits):
            chosen = f"--pheno {g}.{traits}" if traits else f"--pheno {g}.complete --pheno-name t0"
            options = f"--no-psam-pheno --covar {g}.covar --glm hide-covar --threads 2 --memory 8000 --out {out}"
            return _timed_command(f"plink2 {source} {chosen} {options}".split())

        def median(function, *arguments):
            return np.median([function(*arguments) for _ in range(args.repeats)], axis=0)

        compileall.compile_dir(Path(fsqrppa_dask.__file__).parent, quiet=1)  # as installing it does
        ours(f"{g}.bed", None), ours(f"{g}.some.bgen", None, f"--sample {g}.sample")  # compiles
        table, (one, memory) = (
            Table("Work", "Seconds", "Peak GB", "Beside", "Its seconds", "Ratio"),
            median(ours, f"{g}.bed", None),
        )

        def row(title, own, beside, seconds):
            table.row(title, *map(float, own), beside, float(seconds), f"{own[0] / seconds:.2f}")

        row("One trait", (one, memory), "plink2", median(theirs, f"--bfile {g}", None)[0])
        row("32 complete traits", ours(f"{g}.bed", "complete"), "plink2", theirs(f"--bfile {g}", "complete")[0])
        row("32 traits with gaps", own := ours(f"{g}.bed", "gaps"), "one trait", one)
        row("32 traits with gaps", own, "plink2", theirs(f"--bfile {g}", "gaps")[0])
        row(
            "One trait, BGEN",
            ours(f"{g}.bgen", None),
            "plink2",
            theirs(f"--bgen {g}.bgen ref-first --sample {g}.sample", None)[0],
        )
        row("One trait, ten times the variants", ours(f"{folder}/long.bed", None), "one trait", one)
        alone, _ = ours(f"{g}.bed", "gaps", "--workers 1 --threads 1")
        row(
            "32 traits with gaps, two workers", ours(f"{g}.bed", "gaps", "--workers 2 --threads 1"), "one worker", alone
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (null, large, relatives, power, spread, rounding, mice, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--mouse", metavar="BED", help="GEMMA's mouse_hs1940.bed")
    parser.add_argument("--traits", type=int, default=40, help="for each row of the tables of error rates and power")
    parser.add_argument("--inputs", metavar="FOLDER", help="where the inputs of speed are kept between runs")
    parser.add_argument("--repeats", type=int, default=5, help="of the scans of one trait")
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.tables:
        tables[name](arguments)
