"""The limits of this process's own control group and of those above it, where SLURM and systemd set them.

Dask reads only the root's, which serves in a container and nowhere else.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS = Path("/proc/self")


def memory_limit() -> float:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [_numbers(folder / name) for folder in _folders("memory") for name in names]
    return min((own[0] for own in limits if own and own[0] > 0), default=math.inf)


def core_limit() -> float:
    quotas = [
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return min((math.ceil(own[0] / own[1]) for own in quotas if len(own) == 2 and own[0] > 0), default=math.inf)


def _numbers(path: Path) -> list[int]:
    """Nothing for a file that is absent or says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for word in path.read_text().split()]
    return []


def _folders(controller: str) -> Iterator[Path]:
    """In version 2 a group's line names no controller. A mount may show only part of the tree."""
    try:
        groups = [line.split(":", 2)[1:] for line in (_PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_PROCESS / "mountinfo").read_text().splitlines() if " - cgroup" in line]
    except OSError:
        return
    for _, _, _, root, place, *_, kind, _, options in mounts:
        if kind == "cgroup2" or controller in options.split(","):
            for controllers, group in groups:
                if not controllers if kind == "cgroup2" else controller in controllers.split(","):
                    inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                    yield from (Path(place, part) for part in [inner, *inner.parents])
