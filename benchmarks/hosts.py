"""Fit the cost models to workers in network namespaces, check them on other runs, and extrapolate. Needs root."""

import math
import os
import tempfile
import time
from contextlib import ExitStack

import dask
import tracing
from common import SHARED, Table, hardware, shared_grid, simulated_traits, timed
from cost_model import Cluster, FitModel, TraitsModel, TraitsRun, enlarged
from namespaces import Hosts, in_namespaces

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, fit_traits, write_store
from fsqrppa_dask.engine import cluster as engine
from fsqrppa_dask.simulate import biobank

SHAPES = {"small": (12_000, 20_000), "narrow": (60_000, 4000), "tall": (60_000, 35_000), "replica": (25_000, 100_000)}
"""The replica has a twentieth of a biobank's rows and an eighth of its columns."""
BARE, GIGABIT = math.inf, 125e6
FITS = {
    1: [("small", BARE, "fit"), ("narrow", GIGABIT, "fit")],
    2: [("narrow", BARE, "fit"), ("replica", 2 * GIGABIT, "check"), ("small", GIGABIT, "fit")],
    3: [("small", BARE, "fit"), ("narrow", 2 * GIGABIT, "check")],
    4: [("narrow", BARE, "fit"), ("replica", BARE, "check"), ("small", 2 * GIGABIT, "check")],
}
TRAITS = {
    1: [("replica", BARE, 2), ("tall", BARE, 2), ("narrow", BARE, 2), ("small", BARE, 4)],
    2: [("replica", BARE, 8), ("tall", GIGABIT, 4)],
    3: [("replica", GIGABIT, 6)],
    4: [("tall", BARE, 4), ("replica", 2 * GIGABIT, 4)],
}
"""Both by the number of workers. The model of many traits is fitted to the runs on one, and the first on two."""
NETWORK = {"delay": 5e-5, "rate": 25e9 / 8}


def distribution(name):
    """A small X would get more folds and a ridge, and the others stand for a biobank's plan."""
    return (
        CalibratedQuantiles(DaskFSQR(n_folds=2), ridge=False) if name in ("narrow", "small") else CalibratedQuantiles()
    )


def measure():
    engine._SMALL_ITERATION = 0  # or the driver would run the small ones itself
    fits, tables = [], []
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stores = {name: write_store(f"{folder}/{name}", biobank(*shape).cohort) for name, shape in SHAPES.items()}
        traits = {name: simulated_traits(store, 8) for name, store in stores.items()}
        stack.enter_context(dask.config.set({"fsqr.most-direct-workers": max(FITS)}))
        hosts = Hosts(stack)
        stack.enter_context(hosts.client.as_current())
        for count in FITS:
            hosts.grow_to(count)
            hosts.client.run(tracing.trace_homes)
            warm_up = CalibratedQuantiles(DaskFSQR(n_folds=2, n_alphas=3), ridge=False)  # loads the compiled code
            fit_traits(warm_up, stores["small"], traits["small"][:, : max(count, 2)])
            hosts.client.run(tracing.take_traces)
            for name, rate, use in FITS[count]:
                model = DaskFSQR(**SHARED, alpha=shared_grid(*SHAPES[name], 0.4))
                with hosts.limited(rate), tracing.traced() as trace:
                    seconds, _ = timed(lambda: model.fit(stores[name], validation=0.05), 1)
                fits.append((name, use, trace, seconds, Cluster(count, min(count, os.cpu_count()), 0, rate)))
            for name, rate, n_traits in TRAITS[count]:
                with hosts.limited(rate), tracing.traced() as trace, tracing.work_of_the_driver() as own:
                    began = time.perf_counter()
                    fit_traits(distribution(name), stores[name], traits[name][:, :n_traits])
                    seconds = time.perf_counter() - began
                homes = [one for traces in hosts.client.run(tracing.take_traces).values() for one in traces]
                cluster = Cluster(count, min(count, os.cpu_count()), 0, rate)
                tables.append((name, TraitsRun(trace[0], homes, sum(own)), seconds, cluster))
    return fits, tables


def checks(title, runs):
    table = Table(title, "Workers", "Gb/s", "Use", "Measured (s)", "Model (s)", "Error")
    for name, cluster, use, seconds, predicted in runs:
        table.row(
            name, cluster.workers, cluster.rate * 8e-9, use, seconds, predicted, f"{predicted / seconds - 1:+.0%}"
        )


def extrapolation(columns, parts_on):
    table = Table("Cores a node", "Nodes", *columns, "In all (s)", "Gain over 8")
    for cores in 4, 16:
        parts = {nodes: parts_on(Cluster(nodes, nodes * cores, **NETWORK)) for nodes in (8, 16, 32, 64)}
        for nodes, own in parts.items():
            table.row(cores, nodes, *own, sum(own), f"{sum(parts[8]) / sum(own):.1f}×")


def main():
    print(hardware())
    fits, tables = measure()
    one = FitModel([run[2:] for run in fits if run[1] == "fit"])
    checks("One fit", [(name, on, use, took, sum(one.parts(trace, on))) for name, use, trace, took, on in fits])
    trace = enlarged(next(run[2] for run in fits if run[0] == "replica"), 20, 8)
    extrapolation(["Workers", "Communication", "Driver"], lambda cluster: one.parts(trace, cluster))

    alone = [run for _, run, _, cluster in tables if cluster.workers == 1]
    many = TraitsModel(alone, tables[len(alone)][1:])
    print(f"\nAmong several workers, work takes {many.crowding:.2f} times as long.")
    checks(
        "Many traits",
        [
            (f"{name}, {len(run.traits)}", on, "check" if i > len(alone) else "fit", took, sum(many.parts(run, on)))
            for i, (name, run, took, on) in enumerate(tables)
        ],
    )
    run = max((run for name, run, *_ in tables if name == "replica"), key=lambda run: len(run.traits))
    traits = [(enlarged(trace, 20, 8), 0.0) for trace, _ in run.traits]
    large = TraitsRun(*enlarged([run.load], 20, 8), traits * (64 // len(traits)), 0.0)
    extrapolation(TraitsModel.PARTS, lambda cluster: many.parts(large, cluster))


if __name__ == "__main__":
    in_namespaces(main, max(FITS))
