"""Default distributions for a table of traits: beside another version's single fits, on workers, and ten times over.

Every run is a process of its own. The traits are simulated, except those of the mice.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import Table, hardware, simulated_traits, timed

from fsqrppa_dask import write_store
from fsqrppa_dask._runtime import usable_cores
from fsqrppa_dask.simulate import biobank

BIOBANK_ROWS = 30_000
MICE = ["Obesity.BMI", "Obesity.BodyLength", "Obesity.EndNormalBW"] + [
    f"Biochem.{name}"
    for name in ("Albumin", "ALP", "ALT", "AST", "Calcium", "Chloride", "Creatinine", "Glucose", "HDL", "LDL",
                 "Phosphorous", "Sodium", "Tot.Cholesterol", "Tot.Protein", "Triglycerides", "Urea")
]  # fmt: skip
RUN = """
import contextlib, json, resource, sys, tempfile, time, warnings
import dask, numpy as np, pandas as pd, psutil
import fsqrppa_dask as f
from fsqrppa_dask.cli.clusters import local_cluster
from fsqrppa_dask.simulate import biobank

def cpu(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)

warnings.simplefilter("ignore")
store, table, count, workers, memory = json.loads(sys.argv[1])
Y, me, small = pd.DataFrame(np.load(table)[:, :count]), psutil.Process(), biobank(6000, 18_000).cohort
with local_cluster(workers, 1) if workers else dask.config.set({"fsqr.memory-limit": memory}):
    warm_up = f.CalibratedQuantiles(f.DaskFSQR(n_folds=2, n_alphas=6), ridge=False)  # loads the compiled code
    y = small.phenotypes["trait"].to_numpy()
    f.fit_traits(warm_up, small, np.transpose([y, -y])) if count > 1 else warm_up.fit(small)
    children = me.children(recursive=True)
    began, own, others = time.perf_counter(), cpu([me]), cpu(children)
    if count == 1:
        assert f.CalibratedQuantiles().fit(store, Y[0].to_numpy()).converged_
    else:
        with tempfile.TemporaryDirectory() as out:
            assert set(f.fit_traits(f.CalibratedQuantiles(), store, Y, out=out).summary()["status"]) == {"fitted"}
    seconds, own, others = time.perf_counter() - began, cpu([me]) - own, cpu(children) - others
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
helper = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-9
print(json.dumps([seconds, peak, own / (own + others), own + others, helper]))
"""


def run(python, store, table, count, workers=0, memory=None):
    """Seconds, the driver's peak GB, its share of all CPU seconds, those, and the peak GB of any helper process."""
    command = [python, "-P", "-c", RUN, json.dumps([str(store), str(table), count, workers, memory])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def saved_traits(folder, store, count, n_rows=None):
    np.save(path := Path(folder, "traits.npy"), simulated_traits(store, count, n_rows))
    return path


def beside_single_fits(args, folder):
    table = Table("Run", "Seconds", "Peak GB", "Over one run of the other version")
    traits = saved_traits(folder, args.biobank, 16, BIOBANK_ROWS)
    turns = [[run(p, args.biobank, traits, 1) for p in (args.python, sys.executable)] for _ in range(args.repeats)]
    other, this = ([statistics.median(turn[i][k] for turn in turns) for k in range(2)] for i in range(2))
    table.row("One trait, the other version", *other, "")
    table.row("One trait", *this, f"{this[0] / other[0]:.2f}")
    if "sixteen" in args.tables:
        seconds, peak, *_ = run(sys.executable, args.biobank, traits, 16, memory="8GB")
        table.row("16 traits", seconds, peak, f"{seconds / other[0]:.2f}")


def on_workers(args, folder):
    table, first = (
        Table("Workers", "Traits", "Seconds", "Gain", "CPU seconds", "Driver's share", "Driver's peak GB"),
        None,
    )
    traits = saved_traits(folder, args.biobank, 16, BIOBANK_ROWS)
    for workers, count in (1, 16), (2, 16), (2, 4):
        seconds, peak, share, cpu, _ = run(sys.executable, args.biobank, traits, count, workers)
        first = first or seconds
        table.row(workers, count, seconds, f"{first / seconds:.2f}×" * (count == 16), cpu, f"{share:.1%}", peak)


def ten_times(_, folder):
    table, first = Table("Traits on 500 × 1,000", "Seconds", "Ratio", "Peak GB of all processes", "Ratio"), None
    store = write_store(f"{folder}/small.zarr", biobank(500, 1000).cohort)
    traits = saved_traits(folder, store, 160)
    for count in 16, 160:
        seconds, peak, *_, helper = run(sys.executable, store, traits, count)
        peak += usable_cores() * helper
        first = first or (seconds, peak)
        table.row(count, seconds, f"{seconds / first[0]:.1f}×", peak, f"{peak / first[1]:.2f}×")


def mice(args, folder):
    """Whole commands, as a user would run them."""
    bed, pheno = args.mice
    assert set(MICE) <= set(pd.read_csv(pheno, nrows=1))

    def command(python, *options):
        words = ["fit", bed, "--pheno", pheno, "--covariates", "GENDER", "--distribution", *options]
        line = [python, "-P", "-m", "fsqrppa_dask", *words]
        return timed(lambda: subprocess.run(line, check=True, capture_output=True), 1)[0]

    one = ["--out", f"{folder}/one.fsqr", "--response"]
    for python in args.python, sys.executable:
        command(python, *one, MICE[0])  # compiles
    apart = sum(command(args.python, *one, name) for name in MICE)
    together = command(sys.executable, "--traits", ",".join(MICE), "--out", f"{folder}/mice")
    table = Table("Mice", "19 runs of the other version (s)", "One run (s)", "Ratio")
    table.row("19 traits", apart, together, f"{together / apart:.2f}")


TABLES = {
    "one": beside_single_fits,
    "sixteen": beside_single_fits,
    "workers": on_workers,
    "many": ten_times,
    "mice": mice,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--python", help="the interpreter of an environment that has the other version")
    parser.add_argument("--biobank", type=Path, help="the store that biobank.py writes")
    parser.add_argument("--mice", nargs=2, metavar=("BED", "TABLE"), help="mouse_hs1940.bed, and BGLR's mice.pheno")
    parser.add_argument("--repeats", type=int, default=3, help="of the single fits")
    arguments = parser.parse_args()
    print(hardware())
    for measure in dict.fromkeys(TABLES[name] for name in arguments.tables):
        with tempfile.TemporaryDirectory() as scratch:
            measure(arguments, scratch)
