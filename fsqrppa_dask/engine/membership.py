"""Which of the scheduler's workers a fit may use."""

import time
from collections import Counter
from typing import Any

from .._runtime import log, seconds
from .dask_adapter import list_workers, on_loop

_LOOK_EVERY = 2.0
"""Seconds between looks for workers that have joined."""

Workers = dict[str, dict[str, Any]]
"""What the scheduler knows of each, by address."""


class Membership:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._shunned_until: dict[str, float] = {}
        self._last_seen: dict[str, float] = {}
        self._strikes: Counter[str] = Counter()
        self._next_look = 0.0

    def shun(self, address: str) -> None:
        """The scheduler may list a frozen worker for minutes. It counts again later, if it is heard from then."""
        self._strikes[address] += 1
        self._shunned_until[address] = time.monotonic() + 2 ** self._strikes[address] * seconds("worker-timeout")

    @property
    def is_stale(self) -> bool:
        return time.monotonic() > self._next_look

    def look(self) -> Workers:
        self._next_look, workers = time.monotonic() + _LOOK_EVERY, self._ask_scheduler()
        for address, until in list(self._shunned_until.items()):
            if address in workers and time.monotonic() > until:
                heartbeat = workers[address]["last_seen"]
                if heartbeat > self._last_seen.setdefault(address, heartbeat):
                    del self._shunned_until[address], self._last_seen[address]
        return {
            address: about
            for address, about in workers.items()
            if address not in self._shunned_until and about["status"] in ("running", "paused")
        }

    def wait(self) -> Workers:
        """At least one worker."""
        patience, began, said = seconds("wait-for-workers"), time.monotonic(), False
        demand = None
        while not (workers := self.look()):
            demand = demand or self._client.submit(int, pure=False)  # an adaptive cluster grows only for tasks
            waited = time.monotonic() - began
            if waited > patience:
                raise TimeoutError(
                    f"The cluster has had no workers for {patience:g} s. Start some (cluster.scale), or wait longer "
                    "with the Dask setting fsqr.wait-for-workers. A fit with checkpoint= resumes where it stopped."
                )
            if waited > 1 and not said:
                log.warning("The cluster has no workers; waiting up to %g s for one.", patience)
                said = True
            time.sleep(0.1)
        return workers

    def _ask_scheduler(self) -> Workers:
        try:
            if self._client.status != "running":
                raise OSError("the client is closed")
            return on_loop(self._client, list_workers(self._client)).result(seconds("worker-timeout"))
        except OSError as error:
            raise ConnectionError(f"The Dask scheduler does not answer ({error!r}). Start it again.") from error
