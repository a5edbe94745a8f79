"""Fit the cost model to workers in network namespaces of their own, check it on other runs, and extrapolate.

Needs root and iproute2. The driver has its own namespace too, so nothing listens on this machine's interfaces.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager

import dask
import numpy as np
from common import SHARED, Table, hardware, shared_grid
from cost_model import TERMS, Cluster, CostModel, enlarged
from distributed import Client, LocalCluster
from tracing import traced

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.engine import cluster as engine
from fsqrppa_dask.simulate import biobank

WORKERS, SUBNET = 4, "10.213.0"
SHAPES = {"small": (12_000, 20_000, 0.3), "tall": (60_000, 8000, 0.3), "replica": (25_000, 40_000, 0.36)}
"""Rows, columns, and the end of the path as a share of α₀. The replica is a twentieth of a biobank in each."""
LINKS = {"bare": (0.0, math.inf), "1 Gb/s": (0.0, 125e6), "2 Gb/s, 1 ms": (1e-3, 250e6)}
RUNS = {
    1: [("small", "bare", "fit"), ("replica", "bare", "check"), ("tall", "1 Gb/s", "fit")],
    2: [("tall", "bare", "fit"), ("replica", "2 Gb/s, 1 ms", "check"), ("small", "1 Gb/s", "fit")],
    3: [("small", "bare", "fit"), ("replica", "1 Gb/s", "check"), ("tall", "2 Gb/s, 1 ms", "check")],
    4: [("tall", "bare", "fit"), ("replica", "bare", "check"), ("small", "2 Gb/s, 1 ms", "check")],
}
"""By the number of workers."""


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def in_namespaces():
    prefix = f"fsqr{os.getpid()}"
    with ExitStack() as cleanup:
        for name in "hub", *range(WORKERS):
            ip(f"netns add {prefix}-{name}")
            cleanup.callback(ip, f"netns delete {prefix}-{name}")
            ip(f"-n {prefix}-{name} link set lo up")
        for line in "add br0 type bridge", "set br0 up", "add up0 type veth peer name up1", "set up1 master br0 up":
            ip(f"-n {prefix}-hub link {line}")
        for line in f"addr add {SUBNET}.1/24 dev up0", "link set up0 up":
            ip(f"-n {prefix}-hub {line}")
        for i in range(WORKERS):
            ip(f"-n {prefix}-hub link add port{i} type veth peer name eth0 netns {prefix}-{i}")
            ip(f"-n {prefix}-hub link set port{i} master br0 up")
            ip(f"-n {prefix}-{i} addr add {SUBNET}.{10 + i}/24 dev eth0")
            ip(f"-n {prefix}-{i} link set eth0 up")
        driver = [sys.executable, __file__, "--hub-of", prefix]
        subprocess.run(["ip", "netns", "exec", f"{prefix}-hub", *driver], check=True)


@contextmanager
def shaped(delay, rate):
    """Limit the driver's link in both directions, as far as the kernel can. Yields the delay and rate in force."""
    limit = f"rate {rate * 8:.0f}bit"
    ways = {
        (delay, rate): f"netem delay {delay * 1e6:.0f}us {limit} limit 100000",
        (0.0, rate): f"tbf {limit} burst 70kb latency 1s",
    }
    for link, discipline in ways.items() if rate < math.inf else ():
        if not subprocess.run(["tc", *f"qdisc add dev up0 root {discipline}".split()], capture_output=True).returncode:
            subprocess.run(["tc", *f"qdisc add dev up1 root {discipline}".split()], check=True)
            yield link
            for device in "up0", "up1":
                subprocess.run(["tc", "qdisc", "del", "dev", device, "root"], check=True)
            return
    yield 0.0, math.inf


def start_worker(stack, prefix, number, scheduler):
    options = f"--host {SUBNET}.{10 + number} --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
    command = ["ip", "netns", "exec", f"{prefix}-{number}", sys.executable, "-m", "distributed.cli.dask_worker"]
    worker = stack.enter_context(subprocess.Popen([*command, scheduler, *options.split()], stderr=subprocess.DEVNULL))
    stack.callback(worker.kill)


def measure(prefix):
    """Yields the name, use, trace, seconds and cluster of each run."""
    engine._SMALL_ITERATION = 0  # or the driver would run the small ones itself
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stores = {
            name: write_store(f"{folder}/{name}", biobank(n, p, n_causal=p // 40).cohort)
            for name, (n, p, _) in SHAPES.items()
        }
        stack.enter_context(dask.config.set({"fsqr.most-direct-workers": WORKERS}))
        cluster = stack.enter_context(LocalCluster(n_workers=0, host=f"{SUBNET}.1", dashboard_address="127.0.0.1:0"))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        for count, runs in RUNS.items():
            start_worker(stack, prefix, count - 1, cluster.scheduler_address)
            client.wait_for_workers(count, timeout=60)
            client.run(__import__, "fsqrppa_dask.estimators.dask_fsqr")
            DaskFSQR(**SHARED, alpha=0.005, client=client).fit(stores["small"])  # loads the compiled code
            for name, link, use in runs:
                model = DaskFSQR(**SHARED, alpha=shared_grid(*SHAPES[name]), client=client)
                with shaped(*LINKS[link]) as network, traced() as trace:
                    began = time.perf_counter()
                    model.fit(stores[name], validation=0.05)
                    seconds = time.perf_counter() - began
                name += f", {int(model.path_.support_size.max()):,} nonzeros"
                yield name, use, trace, seconds, Cluster(count, min(count, os.cpu_count()), *network)


def on_the_hub(prefix):
    print(hardware())
    runs = list(measure(prefix))
    model = CostModel([run[2:] for run in runs if run[1] == "fit"])
    table = Table("Path", "Use", "Workers", "Delay (ms)", "Gb/s", "Rounds", "Measured (s)", "Model (s)", "Error")
    for name, use, trace, seconds, cluster in sorted(runs, key=lambda run: run[1], reverse=True):
        predicted, link = sum(model.parts(trace, cluster)), (1e3 * cluster.delay, cluster.rate * 8e-9)
        table.row(name, use, cluster.workers, *link, len(trace), seconds, predicted, f"{predicted / seconds - 1:+.0%}")
    table = Table("Term", "Nanoseconds")
    for row in zip(
        [*TERMS, "Driver, a round", "Driver, a row in a round"],
        1e9 * np.append(model.prices, model.driver),
        strict=True,
    ):
        table.row(*row)
    trace = enlarged(next(run[2] for run in runs if run[0].startswith("replica")), 20)
    table = Table(
        "Cores a node", "Nodes", "Workers (s)", "Communication (s)", "Driver (s)", "In all (s)", "Gain over 8"
    )
    for cores in 1, 4, 16:
        parts = {nodes: model.parts(trace, Cluster(nodes, nodes * cores, 5e-5, 25e9 / 8)) for nodes in (8, 16, 32, 64)}
        for nodes, own in parts.items():
            table.row(cores, nodes, *own, sum(own), f"{sum(parts[8]) / sum(own):.1f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--hub-of", help=argparse.SUPPRESS)  # how the script starts itself in the driver's namespace
    prefix = parser.parse_args().hub_of
    on_the_hub(prefix) if prefix else in_namespaces()
