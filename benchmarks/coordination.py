"""What one fit gains from the tree of messages, and from moving blocks off a slow worker. Needs root."""

import math
import os
import signal
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import dask
from common import SHARED, Table, hardware, shared_grid, timed
from namespaces import Hosts, in_namespaces

from fsqrppa_dask import DaskFSQR, write_store
from fsqrppa_dask.engine import cluster, pace
from fsqrppa_dask.simulate import biobank

WORKERS, GIGABIT = 8, 125e6
WIDE, TALL = (20_000, 40_000), (60_000, 4000)


@contextmanager
def slowed(pid):
    """The process runs for a fifth of the time."""
    over = threading.Event()

    def throttle():
        while not over.wait(0.002):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.008)
            os.kill(pid, signal.SIGCONT)

    (thread := threading.Thread(target=throttle)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def main():
    print(hardware())
    cluster._SMALL_ITERATION = 0  # or the driver would run the small ones itself
    table = Table("Mechanism", "Without (s)", "With (s)", "Gain")
    with ExitStack() as stack:
        folder, hosts = stack.enter_context(tempfile.TemporaryDirectory()), Hosts(stack)
        stores = {shape: write_store(f"{folder}/{shape[0]}", biobank(*shape).cohort) for shape in (WIDE, TALL)}

        def seconds(shape, floor=0.3):
            model = DaskFSQR(**SHARED, alpha=shared_grid(*shape, floor), client=hosts.client)
            return timed(lambda: model.fit(stores[shape], validation=0.05), 1)[0]

        hosts.grow_to(2)
        seconds(WIDE, 1)  # loads the compiled code
        with slowed(min(hosts.client.run(os.getpid).values())):
            with patch.object(pace, "_LEAST_WINDOW", math.inf):
                without = seconds(WIDE)
            table.row(
                "Pacing: one of two workers at a fifth of its speed", without, own := seconds(WIDE), without / own
            )
        hosts.grow_to(WORKERS)
        seconds(TALL, 1)
        for rate in GIGABIT, math.inf:
            times = []
            for most_direct in WORKERS, 1:
                with hosts.limited(rate), dask.config.set({"fsqr.most-direct-workers": most_direct}):
                    times.append(seconds(TALL))
            table.row(f"The tree: {WORKERS} workers at {rate * 8e-9:g} Gb/s", *times, times[0] / times[1])


if __name__ == "__main__":
    in_namespaces(main, WORKERS)
