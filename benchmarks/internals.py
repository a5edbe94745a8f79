"""The package against itself: kernels, the paper's iteration, several levels, concave penalties, scaling, start-up."""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings

import numpy as np
from common import Table, alpha_grid, hardware, mouse_data, timed
from threadpoolctl import threadpool_limits

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.blocks import panels
from fsqrppa_dask.blocks.buffers import aligned
from fsqrppa_dask.blocks.encodings import CALLS
from fsqrppa_dask.blocks.jit import kernel
from fsqrppa_dask.simulate import biobank, dense_design, sparse_design


@kernel
def _panel_dot(panel, vector, out):
    panels.dot(panel, 0, vector, 0.0, out)


def kernels(_):
    """Every matrix is several times the size of the last-level cache."""
    n, p, table = 30_000, 40_000, Table("Xᵀθ on one core", "Billion entries/s", "Ratio")
    calls, theta = biobank(n, 4000, n_causal=1).cohort.matrix.read(0, 4000), np.random.default_rng(0).normal(size=n)
    dense, block = np.asfortranarray(calls, np.float32), CALLS.block(np.tile(calls.T, (10, 1)).T)
    cols, mean, out = np.arange(p), np.full(p, 0.3), np.empty(p)
    panel = block.panel(cols, mean, np.arange(n))
    lanes, single = aligned((1, panels.vector_length(panel, n)), np.float32)[0], theta.astype(np.float32)
    panels.reorder(panel, single, lanes)
    with threadpool_limits(1):
        rates = {
            "float32 BLAS gemv": dense.size / timed(lambda: single @ dense, 7)[0],
            "2-bit, 1% missing, float32 (the iteration)": n * p / timed(lambda: _panel_dot(panel, lanes, out), 7)[0],
            "2-bit, 1% missing, float64 (passes)": n * p / timed(lambda: block.dot(cols, mean, theta), 7)[0],
        }
        if rough := panels.roughened(panel, n):
            panels.reorder(rough, single, lanes)
            rates["2-bit, small integers (most steps)"] = n * p / timed(lambda: _panel_dot(rough, lanes, out), 7)[0]
        eight = np.tile(theta, (8, 1)), np.tile(mean, (8, 1))
        rates["2-bit, float64, eight vectors at once"] = 8 * n * p / timed(lambda: block.correlate(*eight))[0]
    for name, rate in rates.items():
        table.row(name, rate / 1e9, f"{rate / rates['float32 BLAS gemv']:.1f}×")


def plain(args):
    """One α from a cold start, with μ in steps of √10. Where no μ reaches 1e-4 in 10,000 iterations, the gap
    that the best one does reach is the goal for both.
    """
    table = Table("Data", "Gap", "ppa-plain: s", "Iterations", "Best μ n", "ppa: s", "Iterations", "Ratio of times")
    workloads = [("Sparse 1,000 × 2,000, τ 0.3, 0.8 α₀", sparse_design(1000, 2000)[:2], 0.3, 0.8)]
    if args.mouse:
        workloads.append(("Mouse, τ 0.9, 0.6 α₀", mouse_data(args.mouse), 0.9, 0.6))
    for title, (X, y), tau, floor in workloads:
        alpha, runs = alpha_grid(X, y, tau, 2, floor)[1], []
        for mu in 0.01, 0.03, 0.1, 0.3, 1:
            model = DaskFSQR(tau, alpha=alpha, solver="ppa-plain", mu=mu / len(y), max_iter=10_000, n_blocks=5)
            with warnings.catch_warnings(action="ignore"):
                seconds = timed(lambda: model.fit(X, y), 1)[0]
            runs.append((max(model.dual_gap_, 1e-4), model.n_iter_, seconds, mu))
        gap, count, seconds, mu = min(runs)
        ours, model = timed(lambda: DaskFSQR(tau, alpha=alpha, solver="ppa", tol=gap, n_blocks=5).fit(X, y))
        table.row(title, f"{gap:.1e}", seconds, count, mu, ours, model.n_iter_, f"{seconds / ours:.0f}×")


def sharing(_):
    table = Table(
        "Automatic path", "Lasso (s)", "SCAD / lasso", "MCP / lasso", "Nine fits (s)", "Nine τ at once (s)", "Ratio"
    )
    taus = np.arange(1, 10) / 10
    folder = tempfile.TemporaryDirectory()
    for title, (X, y), validation in (
        (
            "Genotype store 10,000 × 100,000, validation",
            (write_store(f"{folder.name}/x.zarr", biobank(10_000, 100_000, n_causal=200).cohort), None),
            0.2,
        ),
        ("Sparse 2,000 × 50,000, HBIC", sparse_design(2000, 50_000)[:2], None),
        ("Dense 5,000 × 10,000, validation", dense_design(5000, 10_000)[:2], 0.2),
    ):

        def seconds(tau, repeats=3, **params):
            return timed(lambda: DaskFSQR(tau, **params).fit(X, y, validation=validation), repeats)[0]

        lasso, scad, mcp = (
            seconds(0.3, 3 if validation is None else 1, penalty=name) for name in ("lasso", "scad", "mcp")
        )
        apart, together = sum(seconds(tau, 1) for tau in taus), seconds(taus, 1)
        table.row(title, lasso, f"{scad / lasso:.2f}", f"{mcp / lasso:.2f}", apart, together, f"{together / apart:.2f}")
    folder.cleanup()


def ridge(_):
    table, first = Table("Genotypes 10,000 × 40,000, validation", "Seconds", "Over the lasso"), None
    with tempfile.TemporaryDirectory() as folder:
        store = write_store(f"{folder}/x.zarr", biobank(10_000, 40_000).cohort)
        for title, ratio in ("Lasso", 1), ("Elastic net", 0.5), ("Ridge", 0):
            seconds = timed(lambda: DaskFSQR(penalty="elasticnet", l1_ratio=ratio).fit(store, validation=0.2))[0]
            first = first or seconds
            table.row(title, seconds, f"{seconds / first:.2f}×")


def scaling(_):
    """Memory is X and the most that the fit allocates beside it."""
    table, first = Table("Sparse design, 50 α to 0.8 α₀", "Nonzeros", "Seconds", "Ratio", "GB", "Ratio"), None
    for n, p in (2000, 10_000), (2000, 100_000), (20_000, 10_000):
        X, y, *_ = sparse_design(n, p)
        model = DaskFSQR(0.3, alpha=alpha_grid(X, y, 0.3, 50, 0.8))
        seconds = timed(lambda: model.fit(X, y))[0]
        tracemalloc.start()
        model.fit(X, y)
        size = (X.nbytes + tracemalloc.get_traced_memory()[1]) / 1e9
        tracemalloc.stop()
        first = first or (seconds, size)
        table.row(
            f"{n:,} × {p:,}",
            int(model.path_.support_size[-1]),
            seconds,
            f"{seconds / first[0]:.1f}×",
            size,
            f"{size / first[1]:.1f}×",
        )


def startup(_):
    code = (
        "import numpy as np, fsqrppa_dask as f; X = np.random.default_rng(0).normal(size=(200, 500)); "
        "f.DaskFSQR(solver={!r}).fit(X, X[:, 0] + X[:, 1] ** 3)"
    )
    table = Table("Fresh process, import and a 200 × 500 path", "First ever (s)", "Compiled code cached (s)")
    for solver in "auto", "ppa":
        with tempfile.TemporaryDirectory() as cache:

            def run():
                subprocess.run(
                    [sys.executable, "-c", code.format(solver)],
                    env={**os.environ, "NUMBA_CACHE_DIR": cache},
                    check=True,
                )

            table.row(f'solver="{solver}"', timed(run, 1)[0], timed(run)[0])


TABLES = {table.__name__: table for table in (kernels, plain, sharing, ridge, scaling, startup)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--mouse", metavar="BED", help="GEMMA's mouse_hs1940.bed")
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.tables:
        TABLES[name](arguments)
