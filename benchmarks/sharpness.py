"""How sharp and how well calibrated the predictive distribution is, beside least squares with a constant margin.

The score is the test pinball loss at 0.1 and 0.9, over that of a model without genotypes. Every method gets the same
80% of the rows. The rivals run in another environment, which `rival_intervals.py` describes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import shapes
from common import Table, hardware

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR
from fsqrppa_dask.formats.plink import open_bed
from fsqrppa_dask.simulate import biobank, dense_design, sparse_design

MICE = {
    "CD8": "PHENO1",
    "MCH": "PHENO6",
    "HDL": "Biochem.HDL",
    "ALP": "Biochem.ALP",
    "AST": "Biochem.AST",
    "BMI": "Obesity.BMI",
}
SKEWED_MICE = {name: f"Biochem.{name}" for name in ("ALT", "Creatinine", "LDL", "Triglycerides", "Urea")}
WHEAT = [f"yield_env{k}" for k in (1, 2, 4, 5)]
SIMULATED = ["spread", "heavy-tails", "dense", "sparse"]
COVERAGES = 0.5, 0.8, 0.95
METHODS = ["ours", "lasso", "ridge", "CalPred", "MAPIE", "separate"]
OTHER_VERSION = """
import sys, numpy as np, pandas as pd, fsqrppa_dask as fsqr
data = dict(np.load(sys.argv[1]))
X, y, test, by = data["X"], data["y"], data["test"], "male" if "male" in data else None
train, new = (by and pd.DataFrame({by: data[by][rows]}) for rows in (~test, test))
model = fsqr.CalibratedQuantiles(by=by).fit(X[~test], y[~test], covariates=train)
np.savez(sys.argv[1], bounds=model.predict_interval(X[test], new))
"""


def real(folder, name):
    """X, y, and sex or None."""
    if name in WHEAT:
        X, traits = (pd.read_csv(folder / f"wheat_{part}.csv", index_col="line") for part in ("X", "pheno"))
        return X.to_numpy(np.int8), traits[name].reindex(X.index).to_numpy(), None
    mice = open_bed(folder / "mouse_hs1940.bed")
    table = pd.read_csv(folder / "mice_pheno.csv", index_col="SUBJECT.NAME").reindex(mice.samples["sample_id"])
    column = (MICE | SKEWED_MICE)[name]
    y = (table if column in table else mice.phenotypes)[column].to_numpy(float)
    known = ~np.isnan(y) & table["GENDER"].notna().to_numpy()
    return mice.matrix.read(0, mice.matrix.shape[1])[known], y[known], (table["GENDER"] == "M").to_numpy(float)[known]


def simulated(name, seed):
    if name in ("dense", "sparse"):
        return *(dense_design(10_000, 20_000, seed) if name == "dense" else sparse_design(1000, 2000, seed))[:2], None
    rng, (n, p) = np.random.default_rng([seed, 1]), (8000, 6000)
    X = biobank(n, p, n_causal=1, missing=0, seed=seed).cohort.matrix.read(0, p)

    def score(count):
        values = X[:, rng.choice(p, count, replace=False)].astype(float)
        total = (values - values.mean(axis=0)) / values.std(axis=0) @ rng.normal(size=count)
        return total / total.std()

    male, location = (rng.random(n) < 0.5) * 1.0, score(1100)
    noise = rng.standard_t(3, n) if name == "heavy-tails" else np.exp(0.35 * score(30)) * rng.normal(size=n)
    return X, location + 0.5 * male + noise * np.exp(0.2 * (male - 0.5)), male


def loss(y, bounds):
    residuals, taus = y[:, None] - bounds, np.array([0.1, 0.9])
    return float(np.maximum(taus * residuals, (taus - 1) * residuals).mean())


def ours(X, y, male, test, threads):
    train, new = (None if male is None else pd.DataFrame({"male": male[rows]}) for rows in (~test, test))
    model = CalibratedQuantiles(DaskFSQR(n_threads=threads), by=None if male is None else "male")
    model.fit(X[~test], y[~test], covariates=train)
    results = {"ours": loss(y[test], model.predict_interval(X[test], new)), "scale": model.scale_}
    for coverage in COVERAGES:
        lower, upper = model.predict_interval(X[test], new, coverage=coverage).T
        inside = (lower <= y[test]) & (y[test] <= upper)
        results[f"{coverage}"] = inside.mean()
        for sex in () if male is None else (0, 1):
            results[f"{coverage} {sex}"] = inside[male[test] == sex].mean()
    return results


@cache
def peer_process(python):
    script = Path(__file__).with_name("rival_intervals.py")
    return subprocess.Popen([python, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def rivals(name, X, y, male, test, args):
    C = np.column_stack([np.ones(len(y)), *([] if male is None else [male])])
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, X=X if X.dtype == np.int8 else X.astype(np.float32), y=y, C=C, test=test)
        print(file.name, file=peer_process(args.peers).stdin, flush=True)
        if "done\n" not in peer_process(args.peers).stdout:
            sys.exit("The rivals failed.")
        bounds = dict(np.load(file.name))
    if name in SIMULATED[:3]:  # adelie does not give back the memory of a large fit
        peer_process(args.peers).communicate()
        peer_process.cache_clear()
    if name == "sparse":
        bounds["separate"] = (
            DaskFSQR([0.1, 0.9], selection="cv", n_threads=args.threads).fit(X[~test], y[~test]).predict(X[test])
        )
    return {method: loss(y[test], values) for method, values in bounds.items()}


def results_of(name, seed, args):
    """One split. With --keep, each side's results are stored, and are not computed again."""
    results, data = {}, None
    for side in args.sides:
        path = args.keep and args.keep / f"{name}-{seed}-{side}.json"
        if path and path.exists():
            results |= json.loads(path.read_text())
            continue
        X, y, male = data = data or (simulated(name, seed) if name in SIMULATED else real(args.data, name))
        test = np.random.default_rng(seed).permutation(len(y)) < len(y) // 5
        found = ours(X, y, male, test, args.threads) if side == "ours" else rivals(name, X, y, male, test, args)
        if path:
            path.write_text(json.dumps(found))
        results |= found
    return results


def beside_other_version(args):
    """A split in which the identity is kept has the other version's model. Each trait's first is run to show it."""
    table, gaps = Table("Data", "Scales", "Ours", "The other version", "Difference"), []
    for name in args.only or [*MICE, *SKEWED_MICE, *WHEAT]:
        (X, y, male), scales, ratios = real(args.data, name), [], []
        for seed in range(args.splits or 5):
            test = np.random.default_rng(seed).permutation(len(y)) < len(y) // 5
            found = ours(X, y, male, test, args.threads)
            other = found["ours"]
            if found["scale"] != "identity" or not seed:
                with tempfile.NamedTemporaryFile(suffix=".npz") as file:
                    np.savez(file.name, X=X, y=y, test=test, **({} if male is None else {"male": male}))
                    subprocess.run([args.beside, "-W", "ignore", "-c", OTHER_VERSION, file.name], check=True)
                    other = loss(y[test], np.load(file.name)["bounds"])
            groups = np.zeros(len(y)) if male is None else male
            plain = {group: np.quantile(y[~test & (groups == group)], [0.1, 0.9]) for group in set(groups)}
            ratios.append(np.array([found["ours"], other]) / loss(y[test], np.array([plain[g] for g in groups[test]])))
            scales.append(found["scale"])
        this, other = np.mean(ratios, axis=0)
        gaps.append(this - other)
        counts = ", ".join(f"{scale} {count}" for scale, count in Counter(scales).most_common())
        table.row(name, counts, f"{this:.3f}", f"{other:.3f}", f"{gaps[-1]:+.3f}")
    table.row("Mean", "", "", "", f"{np.mean(gaps):+.4f}")


def report(results):
    table = Table("Data", "Splits", *METHODS, "Ours − better of lasso and ridge (se)")
    for name, splits in results.items():
        ratios = splits.reindex(columns=METHODS).div(splits["none"], axis=0)
        gap = ratios["ours"] - ratios[ratios[["lasso", "ridge"]].mean().idxmin()]
        cells = ["" if np.isnan(value) else f"{value:.3f}" for value in ratios.mean()]
        table.row(name, len(splits), *cells, f"{gap.mean():+.3f} ({gap.sem():.3f})")
    table = Table("Data", *(f"Coverage at {coverage} (se)" for coverage in COVERAGES), "Furthest off in one sex")
    for name, splits in results.items():
        off = [splits[key].mean() - c for c in COVERAGES for key in (f"{c} 0", f"{c} 1") if key in splits]
        cells = [f"{splits[f'{c}'].mean():.3f} ({splits[f'{c}'].sem():.3f})" for c in COVERAGES]
        table.row(name, *cells, f"{max(off, key=abs):+.3f}" if off else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of mouse_hs1940.*, mice_pheno.csv and wheat_*.csv")
    parser.add_argument("--only", nargs="+", choices=[*MICE, *SKEWED_MICE, *WHEAT, *SIMULATED])
    parser.add_argument("--splits", type=int, help="default: 10 for real data and the sparse design, and else 3")
    parser.add_argument("--sides", nargs="+", choices=["ours", "rivals"], default=["ours", "rivals"])
    parser.add_argument("--peers", default=sys.executable, help="the interpreter of the rivals' environment")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--keep", type=Path, help="a folder for the results of each split, from which a run resumes")
    parser.add_argument("--shapes", nargs="*", metavar="NAME", help="run shapes.py instead: all, or some of its rows")
    parser.add_argument("--beside", metavar="PYTHON", help="compare instead with the version in that environment")
    args = parser.parse_args()
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    print(hardware())
    if args.shapes is not None:
        return shapes.run(args.splits or 3, args.shapes)
    if args.beside:
        return beside_other_version(args)
    results = {}
    for name in args.only or [*(MICE if args.data else ()), *(WHEAT if args.data else ()), *SIMULATED]:
        count = args.splits or (3 if name in SIMULATED[:3] else 10)
        results[name] = pd.DataFrame([results_of(name, seed, args) for seed in range(count)])
    if len(args.sides) == 2:
        report(results)
    return None


if __name__ == "__main__":
    main()
