"""Keep a number of SLURM jobs in the queue. Dask does not: it only notices workers that once connected."""

import os
import re
import subprocess
import threading
import time
from typing import Any

from .._runtime import log
from . import dask_adapter

_WATCH_EVERY, _LONGEST_PAUSE = 5.0, 120.0
_MOST_REPLACEMENTS = 5
"""In a row without a worker arriving: then jobs are dying as they start."""
_ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
          "PREEMPTED", "TIMEOUT")  # fmt: skip
_PASSING = re.compile(r"(Max|Grp)Submit|timed out|Unable to contact|temporarily|try again|Zero Bytes", re.IGNORECASE)

JobId = tuple[str | None, str]
"""Its cluster, where there are several, and its ID."""


def _living_jobs(cluster: str | None) -> dict[JobId, str]:
    """The user's jobs, with their state and its reason: in hidden partitions too, and whatever SQUEUE_* filters say."""
    command = ["squeue", "--all", "--noheader", f"--user={os.getuid()}", "--states=all", "--format=%i|%T|%r"]
    command += [f"--clusters={cluster}"] if cluster else []
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60, env=environment)
    except subprocess.SubprocessError as error:
        raise RuntimeError(str(error)) from error
    rows = (line.strip().split("|", 2) for line in listing.stdout.splitlines() if line.count("|") >= 2)
    return {(cluster, job): f"{state.lower()}: {reason}" for job, state, reason in rows if state not in _ENDED}


def _gist(error: Exception) -> str:
    return " ".join(str(error).rpartition("stderr:")[2].split())


class Keeper:
    def __init__(self, cluster: Any, client: Any, count: int) -> None:
        self._cluster, self._client, self._count = cluster, client, count
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="fsqr-slurm", daemon=True)
        self._fruitless, self._refusal = 0, ""
        self._arrived: set[str] = set()
        self._reported: set[tuple[JobId, str]] = set()

    def __enter__(self) -> "Keeper":
        """A first refusal that will not pass, such as that of an unknown partition, is an error."""
        try:
            dask_adapter.submit_jobs(self._cluster, self._count)
        except RuntimeError as error:
            if not _PASSING.search(_gist(error)):
                raise
            self._note_refusal(error)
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
            why = f"SLURM said: {self._refusal}" if self._refusal else "squeue says why"
            raise TimeoutError(
                f"None of {self._count} SLURM jobs started within {seconds:g} s. {why}; ask for less, "
                "or raise wait (--wait)."
            )
        if count < self._count:
            log.warning("Only %d of %d jobs have started. The others get their share when they do.", count, self._count)

    def _watch(self) -> None:
        pause = _WATCH_EVERY
        while not self._stop.wait(pause):
            try:
                self._replace_lost()
                pause, self._refusal = _WATCH_EVERY, ""
            except (OSError, RuntimeError) as error:
                self._note_refusal(error)
                pause = min(1.5 * pause, _LONGEST_PAUSE)
            if self._fruitless > _MOST_REPLACEMENTS * self._count:
                log.error("Worker jobs keep ending before they connect, so no more are submitted.")
                return

    def _note_refusal(self, error: Exception) -> None:
        if _gist(error) != self._refusal:
            log.warning("SLURM did not answer or refused a job (%s); trying again.", _gist(error))
        self._refusal = _gist(error)

    def _replace_lost(self) -> None:
        cluster, connected = self._cluster, set(self._client.nthreads())
        if connected - self._arrived:
            self._arrived, self._fruitless = connected, 0
        if len(connected) >= self._count:
            return
        jobs = dask_adapter.job_ids(cluster)
        living: dict[JobId, str] = {}
        for name in {name for name, _ in jobs.values()}:
            living |= _living_jobs(name)
        waiting = {job: living[job] for job in jobs.values() if living.get(job, "").startswith("pending")}
        if news := waiting.items() - self._reported:
            states = sorted(f"job {number} is {state}" for (_, number), state in news)
            log.info("Waiting for SLURM: %s.", "; ".join(states[:5]))
            self._reported |= news
        for name in (name for name, job in jobs.items() if job not in living):
            log.warning("SLURM job %s has ended; submitting another.", jobs[name][1])
            self._fruitless += 1
            dask_adapter.forget_job(cluster, name)
        dask_adapter.submit_jobs(cluster, self._count)
