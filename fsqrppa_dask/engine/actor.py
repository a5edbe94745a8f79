"""The Dask actor that houses a `Worker`."""

import asyncio
import pickle
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from distributed import secede

from .._types import Indices
from ..data.matrix import InMemory, Piece
from .base import Needs
from .dask_adapter import Line, actor_here, worker_is_open
from .requests import Continuation, Handle, Parts, Request
from .worker import Worker


class Member(NamedTuple):
    """An actor of a relay's team, and the places of the requests that concern it."""

    address: str
    key: str
    places: tuple[int, ...]


def message_for(method: Callable[..., Any], *args: Any) -> bytes:
    """The message that has `Host.call` run one of its methods."""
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
        steps: Sequence[Continuation[Any]]
        steps, team, timeout = pickle.loads(message)
        messages = {member.places: message_for(Host.run, [steps[i] for i in member.places]) for member in team}

        async def ask(member: Member) -> bytes:
            if member is team[0]:
                return await self.call(messages[member.places])
            return await Line.from_this_worker(member.address).call_actor(member.key, "call", messages[member.places])

        parts: list[list[Any]] = [[] for _ in steps]
        try:
            answers = await asyncio.wait_for(asyncio.gather(*map(ask, team)), timeout)
            for member, answer in zip(team, answers, strict=True):
                for i, reply in zip(member.places, pickle.loads(answer)[0], strict=True):
                    parts[i].append(reply)
        except Exception:  # the driver finds out what is wrong by asking each worker itself
            return _answer(None)
        return _answer(
            [step.merge(replies, ()) if replies else None for step, replies in zip(steps, parts, strict=True)]
        )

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
            return _answer(method(self, *args))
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
        return self._worker.release(features)

    def surrender(self, handle: Handle) -> Parts[Any]:
        """Give up an iteration that has just been started, for the driver to run."""
        assert self._worker is not None
        return self._worker.iterations.pop(handle)

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        assert self._worker is not None
        return self._worker.run(requests)


def look_busy(actor_key: str) -> None:
    """A task that lasts as long as the actor, without taking a thread from others.

    Calls to an actor are no tasks. Without this, an adaptive cluster would close the worker as idle, and a scheduler
    with an idle timeout would end.
    """
    if closed := getattr(actor_here(actor_key), "closed", None):
        secede()
        while not closed.wait(1) and worker_is_open():
            pass


def deliver(actor_key: str, start: int, values: Any) -> None:
    """A task that hands part of a Dask array to the actor on its worker."""
    actor_here(actor_key).delivered[start] = values
