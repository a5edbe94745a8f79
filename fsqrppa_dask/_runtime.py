"""The surroundings of a call: cores, memory, the active Dask client, settings, messages and progress bars."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import FrameType
from typing import Any

from . import _cgroups

log = logging.getLogger("fsqrppa_dask")
_core_limit = cache(_cgroups.core_limit)

_DEFAULTS = {
    "threads": None,
    "memory-limit": None,
    "worker-timeout": "60s",
    "wait-for-workers": "10 minutes",
    "retry-for": "30s",
    "most-direct-workers": 12,
    "own-sockets": True,
}


Remark = tuple[str, type[Warning]]
_COLLECTED: ContextVar[list[Remark] | None] = ContextVar("remarks", default=None)


@contextmanager
def collecting() -> Iterator[list[Remark]]:
    """Our warnings go to a list instead, and our notes nowhere. Other fits that run beside this one keep theirs."""
    before, remarks = _COLLECTED.get(), list[Remark]()
    _COLLECTED.set(remarks)
    try:
        yield remarks
    finally:
        _COLLECTED.set(before)


def _unless_collected(record: logging.LogRecord) -> bool:
    if (remarks := _COLLECTED.get()) is not None and record.levelno >= logging.WARNING:
        remarks.append((record.getMessage(), UserWarning))
    return remarks is None or record.levelno <= logging.DEBUG


log.addFilter(_unless_collected)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points to the user's line, however deep in the package it arises."""
    if (remarks := _COLLECTED.get()) is not None:
        remarks.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def setting(name: str) -> Any:
    """A value under `fsqr` in Dask's configuration."""
    import dask

    return dask.config.get(f"fsqr.{name}", _DEFAULTS[name])


def seconds(name: str) -> float:
    from dask.utils import parse_timedelta

    return float(parse_timedelta(setting(name)))


def optional(module: str, extra: str) -> Any:
    """Import a library that only an extra of this package installs."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.split(".")[0]
        raise ImportError(
            f"This needs {library}. Install it: pip install {library} (it is the extra '{extra}' of fsqrppa-dask)."
        ) from error


def usable_cores() -> int:
    """The `threads` setting, or the cores within this process's affinity mask, cgroup quota and SLURM allocation."""
    from dask.system import CPU_COUNT

    if chosen := setting("threads"):
        return int(chosen)
    if (worker := _worker_of_this_task()) is not None:
        return max(int(worker.state.nthreads) // max(worker.state.executing_count, 1), 1)
    return int(min(CPU_COUNT, _core_limit(), int(os.environ.get("SLURM_CPUS_PER_TASK", CPU_COUNT))))


def usable_memory() -> float:
    """Bytes: the least of the `memory-limit` setting, the cgroup, its Dask worker or SLURM job, and the machine."""
    import psutil
    from dask.utils import parse_bytes

    limits = [_cgroups.memory_limit(), psutil.virtual_memory().available + memory_in_use()]
    if hasattr(psutil, "RLIMIT_RSS") and (most := psutil.Process().rlimit(psutil.RLIMIT_RSS)[1]) > 0:
        limits.append(most)
    if chosen := setting("memory-limit"):
        limits.append(parse_bytes(chosen))
    if (worker := _worker_of_this_task()) is not None and worker.memory_manager.memory_limit:
        limits.append(worker.memory_manager.memory_limit * share_below_dasks_limits(worker))
    per_cpu = float(os.environ.get("SLURM_MEM_PER_CPU", "0")) * int(os.environ.get("SLURM_CPUS_ON_NODE", "1"))
    if job := float(os.environ.get("SLURM_MEM_PER_NODE", per_cpu)):
        limits.append(job * 2**20)
    return float(min(limits))


def share_below_dasks_limits(worker: Any = None) -> float:
    """We plan for a worker that pauses at 80% of its limit and is killed at 95%. Lower settings are a lower limit."""
    import dask

    pause, kill = (dask.config.get(f"distributed.worker.memory.{name}", None) for name in ("pause", "terminate"))
    pause = pause if worker is None else worker.memory_manager.memory_pause_fraction
    return float(min(1, (pause or 1) / 0.8, (kill or 1) / 0.95))


def _worker_of_this_task() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def memory_in_use() -> float:
    import psutil

    return float(psutil.Process().memory_info().rss)


def room_in_memory() -> float:
    """Bytes that this process can safely take on."""
    return 0.8 * usable_memory() - memory_in_use()


def room_on_each(client: Any) -> float:
    """Bytes that this process and each worker can take on."""
    workers = client.scheduler_info()["workers"].values() if client is not None else ()
    return min(
        [room_in_memory(), *(0.6 * worker["memory_limit"] - 3e8 for worker in workers if worker["memory_limit"])]
    )


def threads_within(limit: float, most: int, bytes_each: float) -> int:
    """As many of `most` threads as can each hold `bytes_each` in half of what a memory limit leaves; at least one."""
    return int(max(min(most, (limit - memory_in_use()) / 2 // bytes_each), 1))


def active_client() -> Any:
    """The current Dask client, if any. Inside a task there is none: waiting for other tasks could deadlock."""
    if "distributed" in sys.modules and _worker_of_this_task() is None:
        with suppress(ValueError):
            return sys.modules["distributed"].Client.current()
    return None


def progress_bar(progress: bool | None, total: int, description: str, unit: str) -> Any:
    """A tqdm bar. With `progress` None it shows in a terminal or notebook, once the work has proved long."""
    if "ipykernel" in sys.modules and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    layout = "{l_bar}{bar}| {n:.0f}/{total} {unit} [{elapsed} gone, about {remaining} left{postfix}]"
    delay = 0 if progress else 2
    return tqdm(
        total=total, desc=description, unit=unit, disable=not shown, delay=delay, leave=False, bar_format=layout
    )
