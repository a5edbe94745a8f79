"""The paper's studies: its sparse tables, and the coverage of its intervals."""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from common import Table, losses

from fsqrppa_dask import ConformalInterval, DaskFSQR
from fsqrppa_dask.simulate import dense_design, sparse_design

TAUS = [0.3, 0.5, 0.7]
METHODS = {"lasso": {}, "relaxed lasso": {"relax": True}, "SCAD": {"penalty": "scad"}, "MCP": {"penalty": "mcp"}}
METHODS |= {f"{name}, 3 steps": METHODS[name] | {"lla_steps": 3} for name in ("SCAD", "MCP")}
SIZES = {"small": (1000, 2000), "wide": (2000, 50_000), "tall": (30_000, 2000), "dense": (10_000, 20_000)}
# FS-QRPPA's AE, P2 and size at each of TAUS, from the tables of Wu, Wallin and Ionita-Laza
PAPER = {
    ("small", "lasso"): [(0.254, 0.98, 8.42), (0.101, 0, 7.18), (0.238, 0.98, 8.45)],
    ("small", "SCAD"): [(0.110, 1, 8.00), (0.039, 0, 7.00), (0.110, 1, 8.00)],
    ("small", "MCP"): [(0.098, 1, 8.01), (0.039, 0, 7.00), (0.108, 1, 8.00)],
    ("wide", "lasso"): [(0.219, 1, 8.34), (0.105, 0, 7.13), (0.218, 1, 8.29)],
    ("wide", "SCAD"): [(0.075, 1, 8.00), (0.029, 0, 7.00), (0.074, 1, 8.00)],
    ("wide", "MCP"): [(0.055, 1, 8.00), (0.029, 0, 7.00), (0.053, 1, 8.00)],
    ("tall", "lasso"): [(0.046, 1, 8.20), (0.021, 0, 7.08), (0.047, 1, 8.22)],
    ("tall", "SCAD"): [(0.011, 1, 8.00), (0.004, 0, 7.00), (0.010, 1, 8.00)],
    ("tall", "MCP"): [(0.011, 1, 8.00), (0.004, 0, 7.00), (0.010, 1, 8.00)],
}


def sparse(args):
    for name in args.sizes or ["small", "wide", "tall"]:
        replicates, found = args.replicates or (100 if name == "small" else 20), {method: [] for method in METHODS}
        for seed in range(replicates):
            data = sparse_design(*SIZES[name], seed)
            truth = np.array([data.coef(tau) for tau in TAUS])
            for method, params in METHODS.items():
                coef = DaskFSQR(TAUS, **params).fit(data.X, data.y).coef_
                found[method].append(
                    [
                        np.abs(coef - truth).sum(axis=1),
                        coef[:, data.location != 0].all(axis=1),
                        coef[:, 0] != 0,
                        np.count_nonzero(coef, axis=1),
                    ]
                )
        table = Table(
            f"{SIZES[name][0]:,} × {SIZES[name][1]:,}, {replicates} replicates",
            "τ",
            "AE (sd)",
            "P1",
            "P2",
            "Size",
            "Paper: AE",
            "P2",
            "Size",
        )
        for method, results in found.items():
            for i, tau in enumerate(TAUS):
                errors, p1, p2, size = np.array(results)[:, :, i].T
                theirs = PAPER.get((name, method.split(",")[0]), PAPER[name, "lasso"])[i]
                ours = f"{errors.mean():.3f} ({errors.std(ddof=1):.3f})", p1.mean(), p2.mean(), f"{size.mean():.2f}"
                table.row(method, tau, *ours, f"{theirs[0]:.3f}", theirs[1], f"{theirs[2]:.2f}")


def concave(args):
    """What moves the error of SCAD and MCP at 1,000 × 2,000, averaged over τ = 0.3 and 0.7."""
    taus, found, n, p = [0.3, 0.7], {}, *SIZES["small"]
    for seed in range(args.replicates or 40):
        data = sparse_design(n, p, seed)
        for tau, penalty in product(taus, ["lasso", "scad", "mcp"]):

            def note(name, coefs):
                found.setdefault(name, {}).setdefault(penalty, []).append(
                    np.abs(coefs - data.coef(tau)).sum(axis=-1).min()
                )

            def fit(y=data.y, **params):
                return DaskFSQR(tau, penalty=penalty, **params).fit(data.X, y)

            usual = fit()
            note("Defaults", usual.coef_)
            note("Only the first coefficient's error", np.r_[usual.coef_[0], data.coef(tau)[1:]])
            deep = fit(alpha=np.geomspace(2 * usual.alpha_, 0.5 * usual.alpha_, 40))
            note("A grid three times finer", deep.coef_)
            note("The best α of that grid, by the truth", coefs := deep.coef_path().toarray())
            coefs[np.abs(coefs * data.X.std(axis=0)) < 0.02] = 0
            hbic = np.log(losses(data.X, data.y, tau, deep.intercept_path(), coefs))
            hbic += np.count_nonzero(coefs, axis=1) * np.log(np.log(n)) * np.log(p) / n
            note("Coefficients under 0.02 dropped before HBIC", coefs[np.argmin(hbic)])
            if penalty != "lasso":
                note("Ten reweightings", fit(lla_steps=10).coef_)
                note("y multiplied by 3.5, so that β is larger beside α", fit(3.5 * data.y).coef_ / 3.5)
    table = Table("ℓ1 error", "Lasso", "SCAD", "MCP")
    for name, errors in found.items():
        table.row(name, *(f"{np.mean(errors[own]):.3f}" if own in errors else "" for own in ("lasso", "scad", "mcp")))


def summarised(rows, names):
    frame = pd.DataFrame(rows)
    return [f"{frame[name].mean():.3f} ({frame[name].sem():.3f})" for name in names]


def coverage(args):
    """A fifth of the n rows calibrate. Another n / 2 test, and in the dense setting a fifth of the rest select."""
    table = Table(
        "Setting",
        "Replicates",
        "Raw: coverage (se)",
        "Below",
        "Above",
        "Conformal: coverage (se)",
        "Below",
        "Above",
    )
    names = ["coverage", "below", "above"]
    for name in args.sizes or SIZES:
        (n, p), replicates = SIZES[name], args.replicates or {"small": 200, "wide": 50, "tall": 10, "dense": 15}[name]
        found = {method: ([], []) for method in (["lasso"] if name == "dense" else ["lasso", "SCAD", "MCP"])}
        for seed in range(replicates):
            X, y, *_ = (dense_design if name == "dense" else sparse_design)(n + n // 2, p, seed)
            for method, results in found.items():
                interval = ConformalInterval(DaskFSQR(**METHODS[method])).fit(
                    X[:n], y[:n], validation=0.2 if name == "dense" else None
                )
                for calibrated, rows in enumerate(results):
                    rows.append(interval.evaluate(X[n:], y[n:], calibrated=bool(calibrated)))
        for method, (raw, conformal) in found.items():
            table.row(
                f"{'Dense' if name == 'dense' else 'Sparse'} {n:,} × {p:,}, {method}",
                replicates,
                *summarised(raw, names),
                *summarised(conformal, names),
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (sparse, concave, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sizes", nargs="+", choices=SIZES)
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
