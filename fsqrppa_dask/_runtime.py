"""The surroundings of a call: cores, the active Dask client, settings, the log and progress bars."""

import logging
import os
import sys
from importlib import import_module
from typing import Any

log = logging.getLogger("fsqrppa_dask")

_DEFAULTS = {
    "threads": None,
    "memory-limit": None,
    "worker-timeout": "60s",
    "wait-for-workers": "10 minutes",
    "most-direct-workers": 12,
}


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
        raise ImportError(
            f"This needs {module.split('.')[0]}. Install it: "
            f"pip install {module.split('.')[0]} (it is the extra '{extra}' of fsqrppa-dask)."
        ) from error


def usable_cores() -> int:
    """The cores that this process may use, within its affinity mask and its SLURM allocation."""
    if "dask" in sys.modules and (chosen := setting("threads")):
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK", cores)))


def active_client() -> Any:
    """The current Dask client, if any. Inside a task there is none: waiting for other tasks could deadlock."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_worker

    try:
        get_worker()
    except ValueError:
        try:
            return Client.current()
        except ValueError:
            pass
    return None


def progress_bar(progress: bool | None, total: int, description: str, unit: str, *, long: bool = False) -> Any:
    """A tqdm bar. With `progress` None it shows in a terminal or notebook, once the work has proved long."""
    if "ipykernel" in sys.modules and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        total=total, desc=description, unit=unit, disable=not shown, delay=0 if progress or long else 2, leave=False
    )
