"""Which of the scheduler's workers a fit may use. They are invited side by side, and nobody waits long for one."""

import threading
import time
from collections import Counter
from collections.abc import Collection
from concurrent.futures import Future
from typing import Any, NamedTuple

from .._runtime import log, seconds
from .dask_adapter import incarnation, list_workers, on_loop
from .link import WorkerLostError
from .remote import RemoteWorker
from .worker import Briefing

_LOOK_EVERY = 2.0
"""Seconds between looks for workers that have joined."""
_GRACE = 3.0
"""Seconds for which the first worker that is ready waits for the others, or as long as it took itself."""
_STARTING = 15.0
"""Seconds that a worker may need to import this package."""

Workers = dict[str, dict[str, Any]]
"""What the scheduler knows of each, by address."""


class _Invitation(NamedTuple):
    worker: RemoteWorker
    opened: Future[None]
    since: float


class _Ban(NamedTuple):
    """The scheduler may list a frozen worker for minutes. It counts again once it has been heard from."""

    until: float
    last_seen: float | None = None


class Membership:
    def __init__(self, client: Any, briefing: Briefing, n_threads: int | None) -> None:
        self._client, self._briefing, self._n_threads = client, briefing, n_threads
        self._invited: dict[str, _Invitation] = {}
        self._bans: dict[tuple[str, str], _Ban] = {}
        """By address and incarnation, so that another process at the same address is welcome."""
        self._strikes: Counter[tuple[str, str]] = Counter()
        self._listed: Workers = {}
        self._next_look = 0.0

    def shun(self, worker: RemoteWorker) -> None:
        """For longer each time that it is lost."""
        identity = worker.address, incarnation(worker.about)
        self._bans[identity] = _Ban(time.monotonic() + (2 ** self._strikes[identity] - 1) * seconds("worker-timeout"))
        self._strikes[identity] += 1
        worker.close()

    def n_threads(self) -> int:
        """Of the workers that are there or are expected. Waits for the first."""
        patience = self._patience()
        while not (workers := self._look()):
            patience.pause(self._why_none())
        threads = sum(self._n_threads or about["nthreads"] for about in workers.values())
        return int(threads * max(self._n_expected(), len(workers)) // len(workers))

    def arrivals(self, present: Collection[str], room: int) -> list[RemoteWorker]:
        """The workers that have become ready, up to `room` of them. It does not wait."""
        if room > 0 and time.monotonic() > self._next_look:
            self._invite(present, room)
        ready = []
        for address in [address for address, invitation in self._invited.items() if invitation.opened.done()][:room]:
            worker, opened, _ = self._invited.pop(address)
            if (error := opened.exception()) is None:
                ready.append(worker)
                continue
            self.shun(worker)
            if not isinstance(error, WorkerLostError):
                raise error
            log.warning("%s cannot be used (%s).", worker.name, error)
        return ready

    def wait(self, present: Collection[str], room: int) -> list[RemoteWorker]:
        """At least one more worker, and those that are ready soon after it."""
        began, patience = time.monotonic(), self._patience()
        self._next_look = 0.0
        while not (ready := self.arrivals(present, room)):
            patience.pause(self._why_none(len(present)), bool(self._invited))
            self._next_look = min(self._next_look, time.monotonic() + 0.1)
        first = time.monotonic() - max([began, *(invitation.since for invitation in self._invited.values())])
        deadline = time.monotonic() + max(_GRACE, first)
        try:
            while self._invited and len(ready) < room and time.monotonic() < deadline:
                time.sleep(0.002)
                ready += self.arrivals([*present, *(worker.address for worker in ready)], room - len(ready))
        except BaseException:
            for worker in ready:
                worker.close()
            raise
        return ready

    def expects_more(self, n_present: int) -> bool:
        return bool(self._invited) or self._n_expected() > n_present

    def close(self) -> None:
        invited, self._invited = self._invited, {}
        for invitation in invited.values():
            invitation.worker.close()

    def _n_expected(self) -> int:
        """Known only if this process started the cluster."""
        return len(getattr(self._client.cluster, "plan", ()))

    def _invite(self, present: Collection[str], room: int) -> None:
        now = time.monotonic()
        room -= sum(now < invitation.since + _GRACE for invitation in self._invited.values())
        unknown = [item for item in self._look().items() if item[0] not in present and item[0] not in self._invited]
        for address, about in unknown[: max(room, 0)]:
            invitation = self._invited[address] = _Invitation(
                RemoteWorker(self._client, address, about, self._briefing, self._n_threads), Future(), now
            )
            threading.Thread(target=_open, args=invitation[:2], name="fsqr-invite", daemon=True).start()

    def _look(self) -> Workers:
        """The workers that can take tasks."""
        self._next_look, self._listed = time.monotonic() + _LOOK_EVERY, self._ask_scheduler()
        return {
            address: about
            for address, about in self._listed.items()
            if about["status"] == "running" and not self._is_banned((address, incarnation(about)), about["last_seen"])
        }

    def _is_banned(self, identity: tuple[str, str], last_seen: float) -> bool:
        if (ban := self._bans.get(identity)) is None:
            return False
        if ban.last_seen is None:
            self._bans[identity] = ban._replace(last_seen=last_seen)
        elif last_seen > ban.last_seen and time.monotonic() > ban.until:
            del self._bans[identity]
        return identity in self._bans

    def _why_none(self, n_present: int = 0) -> str:
        if n_present:
            return f"The {n_present} workers so far have too little memory, and the others have not started"
        if any(about["status"] == "paused" for about in self._listed.values()):
            return "The cluster's workers are paused for lack of memory"
        if self._listed:
            return "The cluster's workers are busy with other tasks, or do not answer"
        return "The cluster has no workers"

    def _patience(self) -> "_Patience":
        return _Patience(self._client, seconds("wait-for-workers"))

    def _ask_scheduler(self) -> Workers:
        try:
            if self._client.status != "running":
                raise OSError("the client is closed")
            return on_loop(self._client, list_workers(self._client)).result(seconds("worker-timeout"))
        except OSError as error:
            raise ConnectionError(f"The Dask scheduler does not answer ({error!r}). Start it again.") from error


def _open(worker: RemoteWorker, opened: Future[None]) -> None:
    try:
        worker.open()
        opened.set_result(None)
    except BaseException as error:
        opened.set_exception(error)


class _Patience:
    """A wait for workers, which says why it lasts."""

    def __init__(self, client: Any, limit: float) -> None:
        self._client, self._limit, self._began, self._said = client, limit, time.monotonic(), False
        self._demand: Any = None

    def pause(self, reason: str, starting: bool = False) -> None:
        waited = time.monotonic() - self._began
        if not starting:
            self._demand = self._demand or self._client.submit(int, pure=False)  # an adaptive cluster grows for tasks
        if waited > self._limit + starting * _STARTING:
            raise TimeoutError(
                f"{reason}, after {self._limit:g} s. Start some (cluster.scale), or wait longer with the Dask setting "
                "fsqr.wait-for-workers. A fit with checkpoint= resumes where it stopped."
            )
        if waited > 1 + starting * _STARTING and not self._said:
            log.warning("%s; waiting up to %g s.", reason, self._limit)
            self._said = True
        time.sleep(min(0.002 + waited / 20, 0.1))
