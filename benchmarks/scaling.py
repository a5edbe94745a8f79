"""More workers, and more data: simulated genotypes from stores, each fit in a fresh process."""

import argparse
import json
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import dask
from common import SHARED, Table, hardware, peak_memory, shared_grid
from tracing import traced

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.cli.clusters import local_cluster
from fsqrppa_dask.simulate import biobank

N, P = 200_000, 100_000


def measure(store, floor, workers, threads, limit):
    """With a `floor`, a shared path down to it; without, the default fit."""
    with local_cluster(workers, 1) if workers else nullcontext(), dask.config.set({"fsqr.memory-limit": limit}):
        small = write_store(Path(store).with_name("warm.zarr"), biobank(6000, 3000).cohort, overwrite=True)
        for params in SHARED, {}:
            DaskFSQR(**params, alpha=0.005, solver="ppa").fit(small)  # loads the libraries and the compiled code
        shape = map(int, Path(store).stem.split("x"))
        params = SHARED | {"alpha": shared_grid(*shape, floor)} if floor else {}
        with peak_memory() as peak, traced() as trace:
            began = time.perf_counter()
            model = DaskFSQR(**params, n_threads=threads).fit(store, validation=0.05 if floor else None)
            seconds = time.perf_counter() - began
    return seconds, peak[0] / 1e9, len(trace), int(model.path_.support_size.max())


def run(folder, n, p, floor=None, workers=0, threads=2, limit=None):
    if not (store := folder / f"{n}x{p}.zarr").exists():
        write_store(store, biobank(n, p, n_causal=100).cohort)
    job = json.dumps([str(store), floor, workers, threads, limit])
    return json.loads(subprocess.check_output([sys.executable, __file__, folder, "--child", job]))


def workers(folder):
    table = Table("Shared path", "Where", "Seconds", "Rounds", "Nonzeros", "Gain over one worker")
    for n, p in (20_000, 200_000), (40_000, 60_000):
        places = {"One worker": (1, 1), "Two workers": (2, 1), "Two threads": (0, 2)}
        turns = [[run(folder, n, p, 0.25, *place) for place in places.values()] for _ in range(3)]
        medians = [sorted(runs)[1] for runs in zip(*turns, strict=True)]
        for title, (seconds, _, *counts) in zip(places, medians, strict=True):
            table.row(f"{n:,} × {p:,}", title, seconds, *counts, f"{medians[0][0] / seconds:.2f}×")


def sizes(folder):
    table = Table("Default fit", "Seconds", "Peak GB", "Nonzeros", "Time of the largest / this", "Its memory / this")
    jobs = [(N, P, None), (N // 10, P, None), (N, P // 10, None), (N, P, N * P / 4 / 3)]
    results = [run(folder, n, p, limit=limit) for n, p, limit in jobs]
    for (n, p, limit), (seconds, peak, _, size) in zip(jobs, results, strict=True):
        title = f"{n:,} × {p:,}" + (f", within {limit / 1e9:.2f} GB" if limit else "")
        table.row(title, seconds, peak, size, results[0][0] / seconds, results[0][1] / peak)


def rounds(folder):
    Table(f"Shared path, {N:,} × {P:,}: seconds", "Peak GB", "Rounds", "Nonzeros").row(*run(folder, N, P, 0.08))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (workers, sizes, rounds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the stores (5 GB), which are kept")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(measure(*json.loads(args.child))))
    else:
        print(hardware())
        args.folder.mkdir(exist_ok=True)
        for name in args.tables:
            tables[name](args.folder)
