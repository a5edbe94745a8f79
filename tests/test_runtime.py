"""Control groups, the cache of compiled code, and signals."""

import os
import resource
import subprocess
import sys

import pytest

from fsqrppa_dask import _cgroups
from fsqrppa_dask._runtime import usable_memory

TREES = {
    "version 1": (
        "5:memory:/slurm/uid_7/job_9/step_0\n4:cpu,cpuacct:/slurm/uid_7/job_9\n0::/",
        {"memory": "/ {} rw - cgroup cgroup rw,memory", "cpu": "/ {} rw shared:1 - cgroup cgroup rw,cpu,cpuacct"},
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/uid_7/job_9/memory.limit_in_bytes": 3 * 10**8,
            "memory/slurm/uid_7/job_9/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/uid_7/job_8/memory.limit_in_bytes": 1000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
            "cpu/slurm/uid_7/job_9/cpu.cfs_quota_us": 250_000,
            "cpu/slurm/uid_7/job_9/cpu.cfs_period_us": 100_000,
        },
    ),
    "version 2, mounted from within": (
        "0::/box/job_9/task_0",
        {"all": "/box {} rw - cgroup2 cgroup2 rw"},
        {
            "all/job_9/memory.max": 3 * 10**8,
            "all/job_9/cpu.max": "300000 100000",
            "all/job_9/task_0/memory.max": "max",
            "all/job_9/task_0/cpu.max": "max 100000",
        },
    ),
}


@pytest.mark.parametrize("version", TREES)
def test_the_limits_of_a_nested_group(version, tmp_path, monkeypatch):
    groups, mounts, files = TREES[version]
    lines = [f"30 20 0:25 {line.format(tmp_path / name)}" for name, line in mounts.items()]
    for name, content in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    assert (usable_memory(), _cgroups.core_limit()) == (3e8, 3)


def test_no_state_of_the_cache_changes_a_result(tmp_path):
    def run(limit=resource.RLIM_INFINITY, **variables):
        """Whether the kernel came from the cache."""
        code = f"""
import resource, signal, numpy
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
from fsqrppa_dask.blocks.genotype import _tables
assert _tables(numpy.ones(1)).tolist() == [[-1, 0, 1, 0]]
print(len(_tables.stats.cache_hits))
"""
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), **variables}
        return int(subprocess.check_output([sys.executable, "-B", "-c", code], env=environment))

    assert not run(limit=100)  # as on a full disk
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not run()
    (own,) = tmp_path.rglob("*.kernel")
    assert not run(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert run()
    own.write_bytes(own.read_bytes()[:-50])
    assert not run()


@pytest.mark.parametrize(
    "swallow",
    [
        "ctypes.CFUNCTYPE(None)(term)()",
        "type('Finalized', (), {'__del__': lambda _: term()})()",
        "with contextlib.suppress(BaseException): term()",
    ],
    ids=["callback", "finalizer", "bare except"],
)
def test_sigterm_ends_a_fit_wherever_it_strikes(swallow, tmp_path):
    code = f"""
import contextlib, ctypes, signal, sys, numpy
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.engine.local import LocalEngine
from fsqrppa_dask import write_store

run, term = LocalEngine.run, lambda: signal.raise_signal(signal.SIGTERM)
def struck(*arguments):
    LocalEngine.run = run
    {swallow}
    return run(*arguments)
LocalEngine.run = struck
store = write_store("x.zarr", numpy.eye(9), numpy.arange(9))
sys.exit(main(["fit", store, "--out", "m.fsqr", "--checkpoint", "state"]))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (
        130,
        "fsqr: interrupted. No checkpoint has been written.",
    )
