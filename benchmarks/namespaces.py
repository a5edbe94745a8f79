"""Workers in network namespaces of their own, on links of a chosen rate. Needs root and iproute2.

The driver has its own namespace too, so nothing listens on this machine's interfaces.
"""

import math
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client, LocalCluster

SUBNET, _VARIABLE = "10.213.0", "FSQR_NAMESPACES"


def _ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def in_namespaces(main, n_workers):
    """Start this script again in the driver's namespace, where it calls `main`."""
    if _VARIABLE in os.environ:
        return main()
    prefix = f"fsqr{os.getpid()}"
    with ExitStack() as cleanup:
        for name in "hub", *range(n_workers):
            _ip(f"netns add {prefix}-{name}")
            cleanup.callback(_ip, f"netns delete {prefix}-{name}")
            _ip(f"-n {prefix}-{name} link set lo up")
        for line in "add br0 type bridge", "set br0 up", "add up0 type veth peer name up1", "set up1 master br0 up":
            _ip(f"-n {prefix}-hub link {line}")
        for line in f"addr add {SUBNET}.1/24 dev up0", "link set up0 up":
            _ip(f"-n {prefix}-hub {line}")
        for i in range(n_workers):
            _ip(f"-n {prefix}-hub link add port{i} type veth peer name eth0 netns {prefix}-{i}")
            _ip(f"-n {prefix}-hub link set port{i} master br0 up")
            _ip(f"-n {prefix}-{i} addr add {SUBNET}.{10 + i}/24 dev eth0")
            _ip(f"-n {prefix}-{i} link set eth0 up")
        environment = os.environ | {_VARIABLE: prefix, "PYTHONPATH": str(Path(__file__).parent)}
        command = ["ip", "netns", "exec", f"{prefix}-hub", sys.executable, *sys.argv]
        return subprocess.run(command, check=True, env=environment)


class Hosts:
    def __init__(self, stack):
        self._stack, self._prefix, self.count = stack, os.environ[_VARIABLE], 0
        cluster = stack.enter_context(LocalCluster(n_workers=0, host=f"{SUBNET}.1", dashboard_address="127.0.0.1:0"))
        self.client = stack.enter_context(Client(cluster, set_as_default=False))

    def grow_to(self, count):
        """Each worker has one thread."""
        for number in range(self.count, count):
            options = f"--host {SUBNET}.{10 + number} --nthreads 1 --no-nanny --no-dashboard"
            command = ["ip", "netns", "exec", f"{self._prefix}-{number}", sys.executable, "-m"]
            command += ["distributed.cli.dask_worker", self.client.cluster.scheduler_address, *options.split()]
            worker = subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.DEVNULL)
            self._stack.callback(self._stack.enter_context(worker).kill)
        self.count = count
        self.client.wait_for_workers(count, timeout=120)
        self.client.run(lambda: __import__("fsqrppa_dask.estimators.traits") and None)

    @contextmanager
    def limited(self, rate):
        """Every node's link, in both directions, to so many bytes a second."""
        ends = [("hub", "up0"), ("hub", "up1")]
        ends += [end for i in range(self.count) for end in (("hub", f"port{i}"), (i, "eth0"))]
        lines = [
            f"tc -n {self._prefix}-{name} qdisc {{}} dev {device} root" for name, device in ends if rate < math.inf
        ]
        for line in lines:
            subprocess.run(f"{line.format('add')} tbf rate {rate * 8:.0f}bit burst 70kb latency 1s".split(), check=True)
        yield
        for line in lines:
            subprocess.run(line.format("del").split(), check=True)
