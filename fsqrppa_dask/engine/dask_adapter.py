"""Every use of a part of Dask that is not public. `tests/test_dask_adapter.py` fails, by name, when one has moved.

The public actor interface has no deadlines and no way from one worker to another's actor, and `scale` cannot replace a
lost job, so these go below it. Coroutines are run with `on_loop`.
"""

import asyncio
import pickle
import re
import shlex
import ssl
import uuid
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
from distributed import get_worker
from distributed.actor import ProxyRPC
from distributed.comm import get_address_host
from distributed.core import Status

T = TypeVar("T")

_SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?$", re.MULTILINE)


def on_loop(node: Any, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
    """A node is a client or a worker."""
    return asyncio.run_coroutine_threadsafe(coroutine, node.loop.asyncio_loop)


async def list_workers(client: Any) -> dict[str, dict[str, Any]]:
    """By address: `name`, `nthreads`, `memory_limit`, `status` and `last_seen`."""
    return dict((await client.scheduler.identity(n_workers=-1))["workers"])


def incarnation(about: dict[str, Any]) -> str:
    """What tells a worker from an earlier one at its address: each makes a scratch folder with a random name."""
    return str(about["local_directory"])


async def is_listed(node: Any, address: str) -> bool:
    return bool(await node.scheduler.ncores(workers=[address]))


def listening_place(worker: Any) -> tuple[str, ssl.SSLContext | None] | None:
    """The host at which a worker is reached, and its TLS if it has any. None unless it uses plain sockets."""
    if not worker.address.startswith(("tcp://", "tls://")):
        return None
    tls = worker.security.get_listen_args("worker")["ssl_context"] if worker.address.startswith("tls") else None
    return get_address_host(worker.address), tls


def tls_to_connect(node: Any, address: str) -> ssl.SSLContext | None:
    return node.connection_args["ssl_context"] if address.startswith("tls") else None


class Rpc:
    """A way to one worker."""

    def __init__(self, rpc: Any) -> None:
        self._rpc = rpc

    @staticmethod
    def direct(client: Any, address: str) -> "Rpc | None":
        """None if the client was told to go through the scheduler."""
        return None if client.direct_to_workers is False else Rpc(client.rpc(address))

    @staticmethod
    def through_scheduler(client: Any, address: str) -> "Rpc":
        return Rpc(ProxyRPC(client.scheduler, address))

    @staticmethod
    def between(worker: Any, address: str) -> "Rpc":
        return Rpc(worker.rpc(address))

    async def ping(self) -> None:
        await self._rpc.echo(data=None)

    async def run(self, function: Callable[[], T]) -> T:
        """On the worker's event loop. The function goes by value."""
        nothing = {"args": pickle.dumps(()), "kwargs": pickle.dumps({})}
        return (await self._rpc.run(function=cloudpickle.dumps(function), wait=True, **nothing))["result"]

    async def call_actor(self, key: str, method: str, *args: bytes) -> Any:
        reply = await self._rpc.actor_execute(function=method, actor=key, args=args)
        if reply["status"] != "OK":
            raise OSError(repr(reply["exception"]))
        return reply["result"]


def actor_here(key: str) -> Any:
    """Inside a task: this worker's actor, or None."""
    return get_worker().state.actors.get(key)


def worker_is_open() -> bool:
    """Inside a task."""
    return get_worker().status in (Status.running, Status.paused)


def job_class() -> type:
    from dask_jobqueue.slurm import SLURMJob

    class SlurmJob(SLURMJob):
        slurm_cluster: str | None = None

        def _job_id_from_submit_output(self, out: str) -> str:
            """Dask takes the first number, which may be a site's notice, and drops the name of the cluster."""
            if not (found := _SUBMITTED.search(out) or _PARSABLE.search(out)):
                raise RuntimeError(f"sbatch gave no job ID, but {out!r}.")
            if cluster := found[2]:
                self.slurm_cluster, self.cancel_command = cluster, f"scancel {shlex.quote(f'--clusters={cluster}')}"
            return found[1]

        async def close(self) -> None:
            """Dask asserts that a closed job says so, which would hide sbatch's own error."""
            await super().close()
            self.status = Status.closed

    return SlurmJob


def submit_jobs(cluster: Any, count: int) -> None:
    """Scale, and wait for sbatch, so that a job it refuses is an error here, and is forgotten.

    Dask's own `scale` reuses the name of a lost job, and then takes its replacement for the lost one.
    """

    async def scale() -> None:
        while len(cluster.worker_spec) < count:
            cluster.worker_spec[f"fsqr-{uuid.uuid4().hex[:8]}"] = cluster.new_spec
        try:
            await cluster
        finally:
            for name in [name for name, job in cluster.workers.items() if getattr(job, "job_id", True) is None]:
                forget_job(cluster, name)
                await cluster.workers.pop(name).close()

    cluster.sync(scale, callback_timeout=300)


def job_ids(cluster: Any) -> dict[str, tuple[str | None, str]]:
    """SLURM's cluster, where it has several, and ID; by the name that `forget_job` takes."""
    return {name: (getattr(job, "slurm_cluster", None), str(job.job_id)) for name, job in list(cluster.workers.items())}


def forget_job(cluster: Any, name: str) -> None:
    with suppress(KeyError):
        del cluster.worker_spec[name]
