"""The Dask actor that houses a `Worker`."""

import asyncio
import pickle
import threading
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from .._types import Indices
from ..data.matrix import InMemory, Piece
from .calls import Call, Needs, Reply, reduce
from .iteration import Parts
from .worker import Worker


class Member(NamedTuple):
    """An actor of a relay's team, and the places of the calls that concern it."""

    address: str
    key: str
    places: tuple[int, ...]


def request(method: str, *args: Any) -> bytes:
    """The message that has `Host.call` run a method."""
    return pickle.dumps((method, args), protocol=5)


def _answer(result: Any, remote_traceback: str | None = None) -> bytes:
    return pickle.dumps((result, remote_traceback), protocol=5)


class Host:
    """Its methods are coroutines and its work runs on its own thread, because Dask gives all the actors of a
    worker one thread between them. So fits do not queue behind each other, and pings are answered during long work.

    Messages are pickled here, not by Dask, which hangs on what it cannot serialise.
    """

    def __init__(self, n_features: int, n_threads: int) -> None:
        self._shape = n_features, n_threads
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="fsqr-actor")
        self._worker: Worker | None = None
        self._limit: float | None = None
        self.closed = threading.Event()
        self.delivered: dict[int, Any] = {}
        """Parts of a Dask array, by their first feature."""

    async def call(self, message: bytes) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._call, message)

    async def relay(self, message: bytes) -> bytes:
        """Pass steps on to a team whose first member is this worker. Sums their replies; None if one fails."""
        from distributed import get_worker

        calls, team, timeout = pickle.loads(message)
        requests = {member.places: request("run", [calls[i] for i in member.places]) for member in team}

        async def ask(member: Member) -> bytes:
            if member is team[0]:
                return await self.call(requests[member.places])
            line = get_worker().rpc(member.address)
            reply = await line.actor_execute(function="call", actor=member.key, args=[requests[member.places]])
            return reply["result"]

        parts: list[list[Reply]] = [[] for _ in calls]
        try:
            answers = await asyncio.wait_for(asyncio.gather(*map(ask, team)), timeout)
            for member, answer in zip(team, answers, strict=True):
                for i, reply in zip(member.places, pickle.loads(answer)[0], strict=True):
                    parts[i].append(reply)
        except Exception:  # the driver finds out what is wrong by asking each worker itself
            return _answer(None)
        return _answer([reduce(replies) for replies in parts])

    async def close(self) -> None:
        self.__del__()

    def __del__(self) -> None:
        """Dask drops the actor when its driver has gone."""
        if self._worker is not None:
            self._worker.close()
        self._worker = None
        self.delivered.clear()
        self.closed.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _call(self, message: bytes) -> bytes:
        try:
            method, args = pickle.loads(message)
            return _answer(getattr(self, method)(*args))
        except Exception as error:
            try:
                pickle.loads(report := _answer(error, traceback.format_exc()))
            except Exception:
                report = _answer(RuntimeError(repr(error)), traceback.format_exc())
            return report

    def begin(self, rows: Indices | None, limit: float | None) -> None:
        self._worker, self._limit = Worker(self._shape[0], rows, self._shape[1]), limit

    def adopt(self, pieces: Sequence[Piece], needs: Needs) -> float:
        assert self._worker is not None
        return self._worker.adopt(pieces, needs, self._limit)

    def adopt_delivered(
        self, ranges: Sequence[tuple[int, int, Indices | None]], genotypes: bool, needs: Needs
    ) -> float:
        pieces = [
            Piece(InMemory(self.delivered.pop(start), genotypes), start, stop, start, kept)
            for start, stop, kept in ranges
        ]
        return self.adopt(pieces, needs)

    def release(self, features: Indices) -> float:
        assert self._worker is not None
        self._worker.holdings.release(features)
        return self._worker.holdings.share_at_hand

    def surrender(self, name: int) -> Parts:
        assert self._worker is not None
        return self._worker.surrender(name)

    def run(self, calls: Sequence[Call]) -> list[Reply]:
        assert self._worker is not None
        return self._worker.run(calls)


def look_busy(actor_key: str) -> None:
    """A task that lasts as long as the actor, without taking a thread from others.

    Calls to an actor are no tasks. Without this, an adaptive cluster would close the worker as idle, and a scheduler
    with an idle timeout would end.
    """
    from distributed import get_worker, secede

    worker = get_worker()
    if closed := getattr(worker.state.actors.get(actor_key), "closed", None):
        secede()
        while not closed.wait(1) and worker.status.name in ("running", "paused"):
            pass


def deliver(actor_key: str, start: int, values: Any) -> None:
    """A task that hands part of a Dask array to the actor on its worker."""
    from distributed import get_worker

    get_worker().state.actors[actor_key].delivered[start] = values  # type: ignore[attr-defined]
