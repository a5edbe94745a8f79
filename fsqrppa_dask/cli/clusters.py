"""Clusters that the command line starts."""

import logging
import os
import signal
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

from .. import _cgroups
from .._runtime import log, memory_in_use, seconds, usable_cores, warn

_LEAST_WORKER_MEMORY = 5e8

_LESS_WATCHING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
}
"""Dask's monitors share the cores with the work, and there is no dashboard to show them."""


@contextmanager
def local_cluster(n_workers: int, n_threads: int, memory_limit: str = "auto") -> Iterator[Any]:
    """A client of worker processes on this machine, with every port on loopback."""
    import dask
    import psutil
    from distributed import Client, LocalCluster

    if memory_limit == "auto" and (shared := _cgroups.memory_limit()) < psutil.virtual_memory().total:
        memory_limit = f"{(shared - memory_in_use()) // n_workers:.0f}B"
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LESS_WATCHING))
        with _interrupts_held():
            cluster = LocalCluster(
                n_workers=n_workers, threads_per_worker=n_threads, memory_limit=memory_limit, host="127.0.0.1",
                dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False}, silence_logs=logging.ERROR,
            )  # fmt: skip
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        yield client


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C waits for the end of the block. Processes started in it stay deaf to it, for the driver ends them."""
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # starting it would lift the mask
    pending: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pending.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pending:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def chosen_cluster(args: Namespace, store: Any = None, traits: int = 1) -> Iterator[None]:
    """Make active the cluster that the options ask for, if any."""
    import dask
    from dask.utils import parse_bytes

    threads, slurm = args.threads, getattr(args, "slurm", False)
    job = {
        name: value
        for name in ("queue", "account", "walltime", "interface", "wait")
        if (value := getattr(args, name, None))
    }
    if job and not slurm:
        raise ValueError(f"--{next(iter(job))} applies only with --slurm.")
    if job.get("wait", "").isdecimal():
        warn(f"--wait {job['wait']} is in seconds, while --walltime is in minutes. Give a unit, as in {job['wait']}m.")
    if args.scheduler and (args.workers or args.memory or slurm):
        raise ValueError("--scheduler uses a cluster as it is, so it does not go with --workers, --memory or --slurm.")
    if args.scheduler and threads and args.command in ("convert", "simulate"):
        raise ValueError(f"With --scheduler, {args.command} uses the workers' own threads. Leave out --threads.")
    if args.memory and (args.workers or slurm) and parse_bytes(args.memory) < _LEAST_WORKER_MEMORY:
        raise ValueError(f"A worker process cannot start in {args.memory}. Give --memory at least 500MB.")
    with ExitStack() as stack:
        if slurm:
            from ..slurm import slurm_cluster

            assert store is not None
            sizes = {"workers": args.workers, "cores": threads, "memory": args.memory, "traits": traits}
            stack.enter_context(slurm_cluster(store, **sizes, **job))
        elif args.scheduler:
            from distributed import Client

            stack.enter_context(Client(**_scheduler_at(args.scheduler)))
        elif args.workers:
            stack.enter_context(
                local_cluster(args.workers, threads or max(usable_cores() // args.workers, 1), args.memory or "auto")
            )
        else:
            limits = {"fsqr.memory-limit": args.memory, "fsqr.threads": threads}
            stack.enter_context(dask.config.set({name: value for name, value in limits.items() if value}))
        yield


def _scheduler_at(place: str) -> dict[str, str]:
    """An address has a port. A scheduler that was started a moment ago may not have written its file yet."""
    if ":" in place and not os.path.isfile(place):
        return {"address": place}
    deadline = time.monotonic() + (limit := seconds("wait-for-workers"))
    if not os.path.isfile(place):
        log.warning("The scheduler file %s does not exist yet; waiting up to %g s.", place, limit)
    while not os.path.isfile(place):
        if time.monotonic() > deadline:
            raise FileNotFoundError(
                f"No scheduler has written {place}. Check the path, or give an address as HOST:PORT."
            )
        time.sleep(0.2)
    return {"scheduler_file": place}
