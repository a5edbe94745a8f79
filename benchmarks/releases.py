"""This code beside another version of it, in one run. The two take turns, each in a process of its own."""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

DENSE = "Biobank, 22,000 nonzeros"
WORKER = """
import json, sys, time, warnings
import numpy as np
from fsqrppa_dask import DaskFSQR
warnings.simplefilter("ignore")
for line in sys.stdin:
    data, params, arguments = json.loads(line)
    X, y = (np.load(data + "X.npy"), np.load(data + "y.npy")) if not data.endswith(".zarr") else (data, None)
    if "groups" in params:
        params["groups"] = np.arange(X.shape[1]) // params["groups"]
    began = time.perf_counter()
    model = DaskFSQR(**params).fit(X, y, **arguments)
    print(json.dumps([time.perf_counter() - began, float(model.path_.objective.min())]), flush=True)
"""


def workloads(folder, args):
    """Title, data, parameters, arguments of fit, and repeats."""
    import numpy as np
    from common import alpha_grid, mouse_data

    from fsqrppa_dask import write_store
    from fsqrppa_dask.simulate import biobank, dense_design, sparse_design

    def saved(X, y, tau, count, floor):
        np.save(f"{folder}/X.npy", X)
        np.save(f"{folder}/y.npy", y)
        return f"{folder}/", {"tau": tau, "alpha": alpha_grid(X, y, tau, count, floor).tolist()}

    for n, p, repeats in (2000, 50_000, 5), (30_000, 2000, 5), (1000, 2000, 15):
        yield f"Sparse {n:,} × {p:,}", *saved(*sparse_design(n, p)[:2], 0.3, 50, 0.6), {}, repeats
    yield "The same in groups of ten", f"{folder}/", {"tau": 0.3, "penalty": "group", "groups": 10}, {}, 7
    yield "Dense 10,000 × 20,000", *saved(*dense_design(10_000, 20_000)[:2], 0.1, 30, 0.3), {}, 3
    if args.mouse:
        data, params = saved(*mouse_data(args.mouse), 0.9, 30, 0.2)
        yield "Mice", data, params, {}, 5
        yield 'Mice, solver="ppa"', data, params | {"solver": "ppa"}, {}, 3
    store = write_store(f"{folder}/x.zarr", biobank(5000, 40_000).cohort)
    yield "Genotypes 5,000 × 40,000, three levels", store, {"tau": [0.1, 0.5, 0.9]}, {"validation": 0.2}, 3
    yield "The same, one level of ridge", store, {"penalty": "elasticnet", "l1_ratio": 0}, {"validation": 0.2}, 1
    if args.biobank:
        yield "Biobank path", str(args.biobank), {"tau": 0.9}, {"validation": 1 / 7}, 3
        yield DENSE, str(args.biobank), {"tau": 0.9, "alpha": 0.0011}, {"validation": 1 / 7}, 1


def main():
    from common import SHARED, Table, hardware

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment that has the other version")
    parser.add_argument("--mouse", help="mouse_hs1940.bed")
    parser.add_argument("--biobank", type=Path, help="the store that biobank.py writes")
    parser.add_argument("--only", default="", help="a regular expression that the workloads' titles must match")
    args = parser.parse_args()
    print(hardware())
    table = Table("Workload", "Other (s)", "This (s)", "Other / this", "Relative difference of the objectives")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([args.python, "-P", "-c", WORKER], **pipes) as other,
        subprocess.Popen([sys.executable, "-P", "-c", WORKER], **pipes) as this,
    ):

        def fit(process, *job):
            print(json.dumps(job), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        for title, data, params, arguments, repeats in workloads(folder, args):
            if not re.search(args.only, title):
                continue
            warm_up = int(repeats > 3)  # loads compiled code; a median of three ignores that run anyway
            runs = [[fit(p, data, params, arguments) for p in (other, this)] for _ in range(warm_up + repeats)]
            then, now = (statistics.median(run[i][0] for run in runs[warm_up:]) for i in range(2))
            table.row(title, then, now, f"{then / now:.2f}×", f"{runs[0][1][1] / runs[0][0][1] - 1:.0e}")
            if title == DENSE:
                now = fit(this, data, {"tau": SHARED["tau"].tolist(), "shared": True, "alpha": 0.0033}, arguments)[0]
                table.row("As many nonzeros with 19 shared levels", then, now, f"{then / now:.2f}×", "")


if __name__ == "__main__":
    main()
