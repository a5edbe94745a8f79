"""A simulated biobank of the paper's size: the validation-selected path, on threads and on worker processes."""

import argparse
import os
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import xarray as xr
from common import SHARED, Table, hardware, peak_memory, timed
from tracing import PHASES, by_phase, traced

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, write_store
from fsqrppa_dask.cli.clusters import local_cluster
from fsqrppa_dask.simulate import biobank

TRAIN, VALIDATION, VARIANTS, TAU = 30_000, 5000, 482_502, 0.9
DENSE_ALPHA, DENSE_SHARED_ALPHA = 0.0011, 0.0033
"""Each gives about 22,000 nonzeros."""
RUNS = {
    "threads": ("Path, 2 threads", {}),
    "cold": ("The same, not in the page cache", {}),
    "workers": ("Path, 2 worker processes", {"n_threads": None}),
    "dense": (f"α = {DENSE_ALPHA}, 2 threads", {"alpha": DENSE_ALPHA}),
    "shared": (f"19 shared levels, α = {DENSE_SHARED_ALPHA}", SHARED | {"alpha": DENSE_SHARED_ALPHA}),
    "distribution": ("CalibratedQuantiles, 2 threads", {}),
}


def evict(store):
    for path in filter(Path.is_file, store.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(store, run):
    (title, params), held_out = RUNS[run], np.arange(TRAIN + VALIDATION) >= TRAIN
    y = xr.open_zarr(store)["phenotypes"].sel(phenotype="trait").values
    model, arguments = DaskFSQR(**{"tau": TAU, "n_threads": 2} | params), {"validation": held_out}
    with local_cluster(2, 1) if run == "workers" else nullcontext():
        small = biobank(6000, 3000).cohort
        for warm_up in {"solver": "ppa"}, {}, SHARED:
            DaskFSQR(alpha=0.005, **warm_up).fit(small)  # loads the compiled code
        if run == "distribution":
            model, arguments = CalibratedQuantiles(DaskFSQR(n_threads=2)), {"y": np.where(held_out, np.nan, y)}
        if run == "cold":
            evict(store)
            seconds = timed(lambda: sum(len(path.read_bytes()) for path in store.glob("X/c/*/*")), 1)[0]
            title += f" (its files alone: {seconds:.1f} s)"
            evict(store)
        with peak_memory() as peak, traced() as trace:
            total = timed(lambda: model.fit(store, **arguments), 1)[0]
    phases, size = by_phase(trace), len(model.selected_features())
    cells = [title, total, peak[0] / 1e9, len(trace), size, f"{np.max(model.dual_gap_):.1e}"]
    Table.row(None, *cells, *(f"{s:.1f}" for s in [*phases, total - sum(phases)]))
    if run == "distribution":
        print(model.evaluate(store, np.where(held_out, y, np.nan))[["coverage", "gain"]], file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="simulated there (about 4 GB) unless it exists")
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS), help="a run may be named again")
    parser.add_argument("--child", choices=RUNS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return measure(args.store, args.child)
    print(hardware())
    if not args.store.exists():
        began = time.perf_counter()
        write_store(args.store, biobank(TRAIN + VALIDATION, VARIANTS).cohort)
        print(f"Simulated in {time.perf_counter() - began:.0f} s")
    Table("Run", "Seconds", "Peak GB", "Rounds", "Nonzeros", "Gap", *PHASES.values(), "Driver")
    for run in args.runs:  # each in a fresh process, so that peaks of memory are their own
        subprocess.run([sys.executable, __file__, args.store, "--child", run], check=True)
    return None


if __name__ == "__main__":
    main()
