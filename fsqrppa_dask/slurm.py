"""Start Dask workers as SLURM jobs, sized for a store."""

import math
import os
import re
import shlex
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ._runtime import log, seconds, share_below_dasks_limits
from ._values import is_count
from .data.matrix import Matrix
from .engine import dask_adapter, memory
from .engine.jobs import Keeper
from .opening.inputs import as_cohort

_IDLE_WORKER = 400e6
"""Bytes that a worker process uses before it holds any data."""
_USUAL_MOST_MEMORY = 32e9
_TRAITS_A_JOB, _USUAL_MOST_JOBS = 8, 32
_DASKS_WALLTIME, _RENAMED = "00:30:00", {"env_extra": "job_script_prologue", "extra": "worker_extra_args"}


class JobSize(NamedTuple):
    workers: int
    memory: int
    """Bytes for each."""


def size_jobs(matrix: Matrix, cores: int, workers: int | None, limit: int | None, traits: int = 1) -> JobSize:
    """Fill in whichever is None so that all of X stays in the workers' memory, and each can be home to a trait."""
    pieces = matrix.pieces(None, cores)
    block = matrix.column_bytes(matrix.shape[0]) * len(pieces[0].features)
    besides = _IDLE_WORKER + memory.overhead(pieces[0], cores) + 8 * 200 * (matrix.shape[0] + matrix.shape[1])
    besides += memory.usual_home(matrix, matrix.shape[0]) * (traits > 1)

    def needed(count: int) -> float:
        return memory.limit_to_hold(block * math.ceil(len(pieces) / count), besides) / share_below_dasks_limits()

    if workers is None:
        enough = (count for count in range(1, len(pieces) + 1) if needed(count) <= (limit or _USUAL_MOST_MEMORY))
        workers = next(enough, 0)
        if not workers:
            raise ValueError(
                f"A worker for this store needs at least {memory.gigabytes(needed(len(pieces)))}. Raise memory, "
                "or lower cores."
            )
        workers = max(workers, min(math.ceil(traits / _TRAITS_A_JOB), _USUAL_MOST_JOBS, len(pieces)))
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
    traits: int = 1,
    **options: Any,
) -> Iterator[Any]:
    """Submit worker jobs for any X of `fit`, and yield their Client. Lost jobs are replaced; all end on leaving.

    Parameters
    ----------
    workers, cores, memory
        The number of jobs, and the cores and memory (such as "16GiB") of each. What is not given comes from
        Dask's ``jobqueue.slurm`` configuration, or else is 8 cores and enough to keep X in memory.
    wait
        How long to wait for the jobs to start, as "2h", "02:00:00" or seconds. After that the work begins with those
        that have, if any. A fit that loses all its workers waits at least as long for new ones.
    tls
        Encrypt all traffic and admit only holders of a certificate that is made for this cluster. Its keys are in
        a folder that only you can read, under ``shared_temp_directory`` (by default ``~/.cache/fsqr``), which
        every node must see. Without TLS, anyone who reaches the ports can run code as you.
    traits
        How many `fit_traits` is to fit. Each job then gets room for a trait's rounds, and by default there is a job
        for every eight traits, up to 32.
    options
        For `dask_jobqueue.SLURMCluster`: ``queue``, ``account``, ``walltime``, ``interface`` and so on.

    Examples
    --------
    >>> with slurm_cluster("cohort.zarr", queue="long"):  # doctest: +SKIP
    ...     model = DaskFSQR(0.9).fit("cohort.zarr")
    """
    import dask
    from dask.utils import parse_bytes
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    if not is_count(traits):
        raise ValueError(f"traits must be the number of traits, not {traits!r}.")
    patience, section = _seconds(wait), f"jobqueue.{options.get('config_name') or 'slurm'}"
    if not shutil.which("sbatch"):
        raise RuntimeError(
            "sbatch was not found. Run this on a node of a SLURM cluster, or use another Dask cluster's Client."
        )
    site = {name.replace("-", "_"): value for name, value in dask.config.get(section).items() if value}
    if site.get("walltime") == _DASKS_WALLTIME and not dask.config.get(
        f"{section}.walltime", None, dask.config.collect()
    ):
        del site["walltime"]
    cores, memory = cores or site.get("cores", 8), memory or site.get("memory")
    size = size_jobs(as_cohort(store).matrix, cores, workers, parse_bytes(memory) if memory else None, traits)
    log.info("Submitting %d jobs of %d cores and %.3g GiB.", size.workers, cores, size.memory / 2**30)
    with ExitStack() as stack:
        old_names = {f"{section}.{name}": None for name in _RENAMED}  # `_job_options` has moved their values
        stack.enter_context(
            dask.config.set(old_names | {"fsqr.wait-for-workers": max(patience, seconds("wait-for-workers"))})
        )
        if tls and "security" not in options:
            shared = (site | options).get("shared_temp_directory") or "~/.cache/fsqr"
            options["security"] = _security(stack.enter_context(_private_folder(shared)))
        cluster = stack.enter_context(SLURMCluster(cores=cores, **_job_options(size, site, options)))
        client = stack.enter_context(Client(cluster))
        keeper = stack.enter_context(Keeper(cluster, client, size.workers))
        keeper.wait(patience)
        yield client


def _seconds(wait: str | float) -> float:
    """With a colon or a dash it is as SLURM writes times."""
    from dask.utils import parse_timedelta

    if found := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?|(?:(\d+):)?(\d+):(\d+)", str(wait).strip()):
        units = 86400, 3600, 60, 1, 3600, 60, 1
        return float(sum(int(part or 0) * unit for part, unit in zip(found.groups(), units, strict=True)))
    try:
        return float(parse_timedelta(wait))
    except (ValueError, KeyError, TypeError, IndexError):
        raise ValueError(f"wait (--wait) must be a time such as 90m, 2h or 02:00:00, not {wait!r}.") from None


def _job_options(size: JobSize, site: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The caller's options come before the site's, and those before ours. Dashboards have no authentication."""
    if options.get("processes", 1) != 1:
        raise ValueError("Each job is one worker process with `cores` threads. Leave out processes, and set workers.")
    site, options = (
        {new: own[old] for old, new in _RENAMED.items() if own.get(old)} | {k: own[k] for k in own if k not in _RENAMED}
        for own in (site, options)
    )
    given, loopback = site | options, "127.0.0.1:0"
    if not given.get("walltime"):  # then the partition decides
        options["job_directives_skip"] = [
            *(given.get("job_directives_skip") or given.get("header_skip") or []),
            f"-t {_DASKS_WALLTIME}",
        ]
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
