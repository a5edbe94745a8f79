"""Start Dask workers as SLURM jobs, sized for a store."""

import math
import os
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ._runtime import log
from .data.matrix import Matrix
from .engine import dask_adapter, memory
from .opening.inputs import as_cohort

_IDLE_WORKER = 400e6
"""Bytes that a worker process uses before it holds any data."""
_USUAL_MOST_MEMORY = 32e9
_WATCH_EVERY = 5.0
_MOST_REPLACEMENTS = 5
"""In a row without a worker arriving: then jobs are dying as they start."""
_ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
          "PREEMPTED", "TIMEOUT")  # fmt: skip


class JobSize(NamedTuple):
    workers: int
    memory: int
    """Bytes for each."""


def size_jobs(matrix: Matrix, cores: int, workers: int | None, limit: int | None) -> JobSize:
    """Fill in whichever is None so that all of X stays in the workers' memory."""
    pieces = matrix.pieces(None, cores)
    block = matrix.column_bytes(matrix.shape[0]) * len(pieces[0].features)
    besides = _IDLE_WORKER + memory.overhead(pieces[0], cores) + 8 * 200 * (matrix.shape[0] + matrix.shape[1])

    def needed(count: int) -> float:
        return memory.limit_to_hold(block * math.ceil(len(pieces) / count), besides)

    if workers is None:
        enough = (count for count in range(1, len(pieces) + 1) if needed(count) <= (limit or _USUAL_MOST_MEMORY))
        workers = next(enough, 0)
        if not workers:
            raise ValueError(
                f"A worker for this store needs at least {memory.gigabytes(needed(len(pieces)))}. Raise memory, "
                "or lower cores."
            )
    return JobSize(workers, limit or math.ceil(needed(workers) / 2**30) * 2**30)


@contextmanager
def slurm_cluster(
    store: Any,
    *,
    workers: int | None = None,
    cores: int | None = None,
    memory: str | None = None,
    wait: str | float = "30 minutes",
    tls: bool = True,
    **options: Any,
) -> Iterator[Any]:
    """Submit worker jobs for any X of `fit`, and yield their Client. Lost jobs are replaced; all end on leaving.

    Parameters
    ----------
    workers, cores, memory
        The number of jobs, and the cores and memory (such as "16GiB") of each. What is not given comes from
        Dask's ``jobqueue.slurm`` configuration, or else is 8 cores and enough to keep X in memory.
    wait
        How long to wait for the jobs to start. After that the work begins with those that have, if any.
    tls
        Encrypt all traffic and admit only holders of a certificate that is made for this cluster. Its keys are in
        a folder that only you can read, under ``shared_temp_directory`` (by default ``~/.cache/fsqr``), which
        every node must see. Without TLS, anyone who reaches the ports can run code as you.
    options
        For `dask_jobqueue.SLURMCluster`: ``queue``, ``account``, ``walltime``, ``interface`` and so on.
    """
    import dask
    from dask.utils import parse_bytes, parse_timedelta
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    if not shutil.which("sbatch"):
        raise RuntimeError(
            "sbatch was not found. Run this on a node of a SLURM cluster, or use another Dask cluster's Client."
        )
    site = {name.replace("-", "_"): value for name, value in dask.config.get("jobqueue.slurm").items() if value}
    cores, memory = cores or site.get("cores", 8), memory or site.get("memory")
    size = size_jobs(as_cohort(store).matrix, cores, workers, parse_bytes(memory) if memory else None)
    log.info("Submitting %d jobs of %d cores and %.3g GiB.", size.workers, cores, size.memory / 2**30)
    with ExitStack() as stack:
        if tls and "security" not in options:
            shared = (site | options).get("shared_temp_directory") or "~/.cache/fsqr"
            options["security"] = _security(stack.enter_context(_private_folder(shared)))
        cluster = stack.enter_context(SLURMCluster(cores=cores, **_job_options(size, site, options)))
        client = stack.enter_context(Client(cluster))
        dask_adapter.submit_jobs(cluster, size.workers)
        keeper = stack.enter_context(_Keeper(cluster, client, size.workers))
        keeper.wait(parse_timedelta(wait))
        yield client


def _job_options(size: JobSize, site: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The caller's options come before the site's, and those before ours. Dashboards have no authentication."""
    if options.get("processes", 1) != 1:
        raise ValueError("Each job is one worker process with `cores` threads. Leave out processes, and set workers.")
    given, loopback = site | options, "127.0.0.1:0"
    return options | {
        "processes": 1,
        "memory": f"{size.memory}B",
        "job_cls": options.get("job_cls") or dask_adapter.job_class(),
        "job_name": options.get("job_name", "fsqr-worker"),
        "job_mem": given.get("job_mem") or f"{math.ceil(size.memory / 2**20)}M",
        "python": given.get("python") or sys.executable,
        "job_script_prologue": [*_prologue(), *(given.get("job_script_prologue") or [])],
        "worker_extra_args": ["--dashboard-address", loopback, *(given.get("worker_extra_args") or [])],
        "scheduler_options": {"dashboard_address": loopback}
        | site.get("scheduler_options", {})
        | (options.get("scheduler_options") or {}),
    }


def _prologue() -> list[str]:
    """Kernels run on the worker's own threads, and are compiled for, and cached on, each node."""
    return [
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
        'export NUMBA_CACHE_DIR="${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/fsqr-numba-$(id -u)"',
        'mkdir -p -m 700 "$NUMBA_CACHE_DIR" && [ -O "$NUMBA_CACHE_DIR" ] || NUMBA_CACHE_DIR="$(mktemp -d)"',
    ]


@contextmanager
def _private_folder(parent: str) -> Iterator[Path]:
    place = Path(os.path.expandvars(parent)).expanduser().absolute()
    if shlex.quote(str(place)) != str(place):  # dask-jobqueue puts it on a command line unquoted
        raise ValueError(f"A job script cannot name the folder {place}. Give another as shared_temp_directory.")
    place.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="keys-", dir=place) as folder:
        yield Path(folder)


def _security(folder: Path) -> Any:
    """A new key and certificate, in files, so that no key shows in a job script or on a command line."""
    from distributed.security import Security

    fresh, key, certificate = Security.temporary(), folder / "key.pem", folder / "certificate.pem"
    for path, text in (key, fresh.tls_worker_key), (certificate, fresh.tls_worker_cert):
        path.touch(stat.S_IRUSR | stat.S_IWUSR)
        path.write_text(text)
    files = {
        f"tls_{role}_{kind}": str(path)
        for role in ("client", "scheduler", "worker")
        for kind, path in (("key", key), ("cert", certificate))
    }
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)


def _living_jobs() -> dict[str, str]:
    """The user's jobs, with their state and its reason: in hidden partitions too, and whatever SQUEUE_* filters say."""
    command = ["squeue", "--all", "--noheader", f"--user={os.getuid()}", "--states=all", "--format=%i|%T|%r"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60, env=environment)
    except subprocess.SubprocessError as error:
        raise RuntimeError(str(error)) from error
    rows = (line.strip().split("|", 2) for line in listing.stdout.splitlines() if line.count("|") >= 2)
    return {job: f"{state.lower()}: {reason}" for job, state, reason in rows if state not in _ENDED}


class _Keeper:
    """Replaces jobs that have left the queue. Dask does not: it only notices workers that once connected."""

    def __init__(self, cluster: Any, client: Any, count: int) -> None:
        self._cluster, self._client, self._count = cluster, client, count
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="fsqr-slurm", daemon=True)
        self._fruitless = 0
        self._arrived: set[str] = set()
        self._reported: set[tuple[str, str]] = set()

    def __enter__(self) -> "_Keeper":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(60)

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (
            (count := len(self._client.nthreads())) < self._count
            and time.monotonic() < deadline
            and self._thread.is_alive()
        ):
            time.sleep(0.2)
        if not count and not self._thread.is_alive():
            raise RuntimeError(
                "The worker jobs end before they connect. Their logs (slurm-<job>.out, or in log_directory) say why."
            )
        if not count:
            raise TimeoutError(
                f"None of {self._count} SLURM jobs started within {seconds:g} s. squeue says why; ask for less, "
                "or raise wait (--wait)."
            )
        if count < self._count:
            log.warning("Only %d of %d jobs have started. The others get their share when they do.", count, self._count)

    def _watch(self) -> None:
        while not self._stop.wait(_WATCH_EVERY):
            try:
                self._replace_lost()
            except (OSError, RuntimeError, TimeoutError) as error:
                log.warning("SLURM did not answer or refused a job (%s); trying again.", error)
            if self._fruitless > _MOST_REPLACEMENTS * self._count:
                log.error("Worker jobs keep ending before they connect, so no more are submitted.")
                return

    def _replace_lost(self) -> None:
        cluster, connected = self._cluster, set(self._client.nthreads())
        if connected - self._arrived:
            self._arrived, self._fruitless = connected, 0
        if len(connected) >= self._count:
            return
        jobs = dask_adapter.job_ids(cluster)
        living = _living_jobs()
        waiting = {job: living[job] for job in jobs.values() if living.get(job, "").startswith("pending")}
        if news := waiting.items() - self._reported:
            log.info("Waiting for SLURM: %s.", "; ".join(f"job {job} is {state}" for job, state in sorted(news)[:5]))
            self._reported |= news
        for name in (name for name, job in jobs.items() if job not in living):
            log.warning("SLURM job %s has ended; submitting another.", jobs[name])
            self._fruitless += 1
            dask_adapter.forget_job(cluster, name)
        dask_adapter.submit_jobs(cluster, self._count)
