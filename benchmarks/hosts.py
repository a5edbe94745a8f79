"""Four workers in network namespaces of their own, on one bridge: traffic per round, and a worker that is cut off.

Needs root and iproute2. The driver has its own namespace too, so nothing listens on this machine's interfaces.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
from common import Table, hardware
from distributed import Client, LocalCluster

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.engine.base import Needs
from fsqrppa_dask.engine.cluster import ClusterEngine
from fsqrppa_dask.engine.requests import new_handle
from fsqrppa_dask.simulate import SimulatedGenotypes, biobank
from fsqrppa_dask.solver.iteration.beta_step import Columns, Move
from fsqrppa_dask.solver.iteration.group_step import GroupTerms
from fsqrppa_dask.solver.iteration.requests import StartSteps, Step

WORKERS, SUBNET = 4, "10.213.0"


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def in_namespaces():
    prefix = f"fsqr{os.getpid()}"
    with ExitStack() as cleanup:
        for name in "hub", *range(WORKERS):
            ip(f"netns add {prefix}-{name}")
            cleanup.callback(ip, f"netns delete {prefix}-{name}")
            ip(f"-n {prefix}-{name} link set lo up")
        for line in "link add br0 type bridge", f"addr add {SUBNET}.1/24 dev br0", "link set br0 up":
            ip(f"-n {prefix}-hub {line}")
        for i in range(WORKERS):
            ip(f"-n {prefix}-hub link add port{i} type veth peer name eth0 netns {prefix}-{i}")
            ip(f"-n {prefix}-hub link set port{i} master br0 up")
            ip(f"-n {prefix}-{i} addr add {SUBNET}.{10 + i}/24 dev eth0")
            ip(f"-n {prefix}-{i} link set eth0 up")
        subprocess.run(["ip", "netns", "exec", f"{prefix}-hub", sys.executable, __file__, prefix], check=True)


def driver_bytes():
    return sum(int(Path(f"/sys/class/net/br0/statistics/{way}_bytes").read_text()) for way in ("rx", "tx"))


def bare_rounds(client):
    """Steps on one column per worker, so that nearly all the time is communication."""
    table = Table("Working rows", "Route", "Driver's MB per round", "ms per round", "Driver's CPU ms per round")
    matrix = SimulatedGenotypes(500_000, WORKERS, 0.01, 0)
    for route, most in ("direct", WORKERS), ("tree", 1):
        with (
            dask.config.set({"fsqr.most-direct-workers": most}),
            ClusterEngine(client, lambda _: matrix.pieces(WORKERS, 1), None, Needs.WORKING_SET, None, None) as engine,
        ):
            for n in 2000, 100_000, 500_000:
                handle, zero = new_handle(), np.zeros(WORKERS)
                terms = zero, Columns(zero + 1, *[zero] * 6), GroupTerms(zero.astype(int), zero, zero)
                engine.run([StartSteps(np.arange(WORKERS), handle, False, *terms, np.arange(n), np.ones(n))])
                step = [Step(handle, np.ones(n, np.float32), Move(0.0, 1.0))]
                engine.run(step)
                before = np.array([driver_bytes() / 1e6, 1e3 * time.perf_counter(), 1e3 * time.process_time()])
                for _ in range(100):
                    engine.run(step)
                after = np.array([driver_bytes() / 1e6, 1e3 * time.perf_counter(), 1e3 * time.process_time()])
                table.row(f"{n:,}", route, *((after - before) / 100).tolist())


def fits(client, store):
    table = Table("Fit of 30,000 × 50,000", "Seconds", "Rounds", "Driver's kB per round", "ms per round", "Objective")
    run = ClusterEngine.run
    for title, cut_at in ("Four workers", None), ("One cut off at round 100", 100):
        rounds = []

        def watched(engine, calls):
            if isinstance(calls[0], Step) and len(rounds) == cut_at:
                ip(f"link set port{WORKERS - 1} down")
            size, began, replies = driver_bytes(), time.perf_counter(), run(engine, calls)
            if isinstance(calls[0], Step):
                rounds.append(((driver_bytes() - size) / 1e3, 1e3 * (time.perf_counter() - began)))
            return replies

        ClusterEngine.run, began = watched, time.perf_counter()
        with dask.config.set({"fsqr.worker-timeout": "10s"}):
            model = DaskFSQR(0.9, alpha=0.002, solver="ppa", client=client).fit(store)
        medians = [statistics.median(values) for values in zip(*rounds, strict=True)]
        table.row(title, time.perf_counter() - began, len(rounds), *medians, f"{model.path_.objective.item():.7f}")


def on_the_hub(prefix):
    print(hardware())
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        store = write_store(f"{folder}/x.zarr", biobank(30_000, 50_000).cohort)
        cluster = stack.enter_context(LocalCluster(n_workers=0, host=f"{SUBNET}.1", dashboard_address="127.0.0.1:0"))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        for i in range(WORKERS):
            options = (
                f"{cluster.scheduler_address} --host {SUBNET}.{10 + i} --nthreads 1 --no-nanny --no-dashboard "
                "--dashboard-address 127.0.0.1:0"
            )
            command = [
                "ip",
                "netns",
                "exec",
                f"{prefix}-{i}",
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                *options.split(),
            ]
            worker = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(worker.kill)
        client.wait_for_workers(WORKERS, timeout=60)
        bare_rounds(client)
        fits(client, store)


if __name__ == "__main__":
    on_the_hub(sys.argv[1]) if len(sys.argv) > 1 else in_namespaces()
