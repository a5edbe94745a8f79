"""A simulated biobank of the paper's size: the validation-selected path, on threads and on worker processes."""

import argparse
import subprocess
import sys
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import xarray as xr
from common import Table, hardware, peak_memory

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, write_store
from fsqrppa_dask.cli.clusters import local_cluster
from fsqrppa_dask.estimator import fitting
from fsqrppa_dask.simulate import biobank

TRAIN, VALIDATION, VARIANTS, TAU = 30_000, 5000, 482_502, 0.9
DENSE_ALPHA = 0.0011
RUNS = {
    "threads": "Path, 2 threads",
    "workers": "Path, 2 worker processes",
    "one": "Path, 1 thread",
    "dense": f"α = {DENSE_ALPHA}, 2 threads",
    "distribution": "CalibratedQuantiles, 2 threads",
}
PHASES = {
    "load": "Read",
    "Measure": "Moments",
    "Screen": "Passes",
    "Multiply": "Exact products",
    "StartSteps": "Panels",
    "Step": "Iteration",
}


def time_phases():
    """Seconds by kind of round, filled in as fits run."""
    seconds, start_engine = Counter(), fitting.start_engine

    def clocked(name, function, *args):
        began = time.perf_counter()
        result = function(*args)
        seconds[name] += time.perf_counter() - began
        return result

    def start(*args):
        engine = clocked("load", start_engine, *args)
        run = engine.run
        engine.run = lambda calls: clocked(type(calls[0]).__name__, run, calls)
        return engine

    fitting.start_engine = start
    return seconds


def measure_distribution(store):
    """On the training rows alone, with the others to test."""
    CalibratedQuantiles(ridge=False).fit(biobank(3000, 3000).cohort)  # loads the compiled code
    y, test = xr.open_zarr(store)["phenotypes"].sel(phenotype="trait").values, np.arange(TRAIN + VALIDATION) >= TRAIN
    seconds, began = time_phases(), time.perf_counter()
    with peak_memory() as peak:
        model = CalibratedQuantiles(DaskFSQR(n_threads=2)).fit(store, np.where(test, np.nan, y))
    total, phases = time.perf_counter() - began, [seconds[name] for name in PHASES]
    cells = [RUNS["distribution"], f"{total:.0f}", f"{peak[0] / 1e9:.1f}", "", "", "", len(model.selected_features())]
    Table.row(None, *cells, f"{model.dual_gap_:.1e}", *(f"{s:.1f}" for s in [*phases, total - sum(phases)]))
    print(model.components_, model.evaluate(store, np.where(test, y, np.nan))[["coverage", "gain"]], file=sys.stderr)


def measure(store, run):
    model = DaskFSQR(
        TAU, alpha=DENSE_ALPHA if run == "dense" else None, n_threads={"workers": None, "one": 1}.get(run, 2)
    )
    with local_cluster(2, 1) if run == "workers" else nullcontext():
        small = biobank(3000, 3000).cohort
        DaskFSQR(alpha=0.005, solver="ppa").fit(small)
        DaskFSQR(alpha=0.005).fit(small)  # loads the compiled code
        seconds, began = time_phases(), time.perf_counter()
        with peak_memory() as peak:
            model.fit(store, validation=np.arange(TRAIN + VALIDATION) >= TRAIN)
        total = time.perf_counter() - began
    phases = [seconds[name] for name in PHASES]
    cells = [RUNS[run], f"{total:.0f}", f"{peak[0] / 1e9:.1f}", model.path_.alpha.size, model.n_passes_, model.n_iter_]
    cells += [
        np.count_nonzero(model.coef_),
        f"{model.path_.gap.max().item():.1e}",
        *(f"{s:.1f}" for s in [*phases, total - sum(phases)]),
    ]
    Table.row(None, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="simulated there (about 4 GB) unless it exists")
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS), help="a run may be named again")
    parser.add_argument("--child", choices=RUNS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return measure_distribution(args.store) if args.child == "distribution" else measure(args.store, args.child)
    print(hardware())
    if not args.store.exists():
        began = time.perf_counter()
        write_store(args.store, biobank(TRAIN + VALIDATION, VARIANTS).cohort)
        print(f"Simulated in {time.perf_counter() - began:.0f} s")
    Table(
        "Run",
        "Seconds",
        "Peak GB",
        "α values",
        "Passes",
        "Iterations",
        "Nonzeros",
        "Largest gap",
        *PHASES.values(),
        "Driver",
    )
    for run in args.runs:  # each in a fresh process, so that peaks of memory are their own
        subprocess.run([sys.executable, __file__, args.store, "--child", run], check=True)
    return None


if __name__ == "__main__":
    main()
