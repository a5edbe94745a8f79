"""Timing, workloads and tables shared by the benchmarks."""

import os
import platform
import statistics
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from numba.core.registry import cpu_target
from scipy.special import ndtri

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.formats.plink import open_bed
from fsqrppa_dask.opening.inputs import as_cohort

warnings.filterwarnings("ignore", "At tau=")  # fixed grids often end at their best point

SHARED = {"tau": np.arange(1, 20) / 20, "shared": True}


def shared_grid(n, p, floor, count=30):
    """For `SHARED`, from three times α₀ down to `floor` times it."""
    pivotal = -ndtri(0.05 / p) / np.sqrt(12 * n)
    return np.geomspace(3 * pivotal, floor * pivotal, count)


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    vectors = next((name for name, flag in (("AVX-512", "+avx512f"), ("AVX2", "+avx2")) if flag in features), "no AVX2")
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{names[0] if names else platform.processor()}, {vectors}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}"
    )


def timed(function, repeats=3):
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


@contextmanager
def peak_memory():
    """Yields a list whose one item becomes the peak resident bytes of this process and its children together."""
    peak, done, me = [0], threading.Event(), psutil.Process()
    family = [me, *me.children(recursive=True)]

    def watch():
        while not done.wait(0.2):
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in family if process.is_running()))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


class Table:
    """Prints Markdown rows as they are measured."""

    def __init__(self, *columns):
        print()
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )


def mouse_data(bed, trait="PHENO6"):
    """Genotypes as float64 and a trait of the .fam, for the mice that have it."""
    cohort = open_bed(Path(bed))
    calls, y = cohort.matrix.read(0, cohort.matrix.shape[1]), cohort.phenotype(trait).to_numpy()
    return np.ascontiguousarray(np.where(calls < 0, np.nan, calls)[~np.isnan(y)]), y[~np.isnan(y)]


def simulated_traits(store, count, n_rows=None, share=0.01, gaps=0.1):
    """Like that of `simulate.biobank`, each with its own `share` of causal variants and its own `gaps` in the rows."""
    cohort, rng = as_cohort(store), np.random.default_rng(0)
    n, p = cohort.matrix.shape
    location, log_spread = values = np.zeros((2, count, n))
    for piece in cohort.matrix.pieces(None, 1):
        block = piece.block(None)
        mean, variance = block.moments(np.ones(n))
        for k in range(count):
            for own, part in zip(values[:, k], (share, share / 5), strict=True):
                if len(causal := np.flatnonzero((rng.random(block.n_cols) < part) & (variance > 0))):
                    effects = rng.normal(size=len(causal)) / np.sqrt(variance[causal] * part * p)
                    own += block.combine(causal, mean[causal], effects)
    male, age = (cohort.phenotypes["sex"] == "M").to_numpy(), cohort.phenotypes["age"].to_numpy()
    noise = np.exp(np.sqrt(0.05) * log_spread + 0.2 * (male - 0.5)) * rng.normal(size=(count, n))
    traits = np.sqrt(0.5) * (location + noise) + 0.5 * male + 0.02 * (age - 55)
    traits[(rng.random((count, n)) < gaps) | (np.arange(n) >= (n_rows or n))] = np.nan
    return traits.T


def deviations(X):
    return np.concatenate([part.std(axis=0) for part in np.array_split(X, max(X.size // 2**24, 1), axis=1)])


def alpha_grid(X, y, tau, count, floor):
    """Geometric, from α_max down to `floor` × α₀, with α₀ from 200 draws as Belloni and Chernozhukov define it."""
    null = DaskFSQR(tau, alpha=1e6).fit(X, y).dual_coef_
    draws = np.vstack([null, tau - (np.random.default_rng(0).random((200, len(y))) <= tau)])
    scale = deviations(X)
    products = np.abs((draws - draws.mean(axis=1, keepdims=True)) @ X)[:, scale > 0] / scale[scale > 0]
    levels = products.max(axis=1) / len(y)
    return np.geomspace(levels[0], floor * np.quantile(levels[1:], 0.9), count)


def losses(X, y, tau, intercepts, coefs):
    """The mean pinball loss of each row of `coefs`."""
    residuals = y - intercepts[:, None] - coefs @ X.T
    return np.maximum(tau * residuals, (tau - 1) * residuals).mean(axis=1)
