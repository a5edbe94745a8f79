"""The Dask actor that houses a `Worker`."""

import asyncio
import pickle
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from distributed import get_worker, secede

from .. import _cgroups
from .._runtime import share_below_dasks_limits
from .._types import Indices
from ..blocks.encodings import Encoding
from ..data.matrix import InMemory, Piece
from . import heap, sockets
from .base import Work
from .dask_adapter import Rpc, actor_here, listening_place, worker_is_open
from .home import Home, Network, News, Peers
from .link import Answer, Link, WorkerLostError, message_for
from .requests import Request, carry_out
from .routing import ActorId, Order, halves
from .turn import Turn
from .worker import Briefing, Handle, Parts, Worker

_CALLERS = 8
"""Through Dask at one time. The driver's visits should not queue behind passes that wait for their turn."""


class Actor:
    """Dask gives all the actors of a worker one thread between them, so ours are coroutines that work on threads of
    their own. Then fits do not queue behind each other, and pings are answered during long work.

    Messages are pickled here, not by Dask, which hangs on what it cannot serialise.
    """

    def __init__(self, actor: ActorId, timeout: float, own_sockets: bool) -> None:
        self._id, self._timeout, self._node = actor, timeout, get_worker()
        self._thread, self._turn = ThreadPoolExecutor(_CALLERS, thread_name_prefix="fsqr-actor"), Turn()
        self._connect = partial(_connect, self._node, timeout, own_sockets)
        self._home: Home | None = None
        self._worker: Worker | None = None
        self._links: dict[ActorId, Link] = {}
        self._seconds: dict[ActorId, float] = {}
        self.closed = threading.Event()
        self.delivered: dict[int, Any] = {}
        """Parts of a Dask array, by their first feature."""

    async def call(self, message: bytes) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self.answer, message)

    async def offer(self) -> bytes:
        place = listening_place(self._node)
        return pickle.dumps(
            place and sockets.offer(*place, partial(_serve, weakref.WeakMethod(self.answer), self.closed))
        )

    async def blocks_read(self) -> int:
        return self._worker.columns.n_read if self._worker else 0

    async def close(self) -> None:
        self.__del__()

    def __del__(self) -> None:
        """Dask drops the actor when its driver has gone."""
        was_working = self._worker is not None
        self.closed.set()
        if self._home is not None:
            self._home.close()
        if self._worker is not None:
            self._worker.close()
        self._worker = self._home = None
        self.delivered.clear()
        self._drop_links()
        self._thread.shutdown(wait=False, cancel_futures=True)
        if was_working:
            heap.release_freed_arrays()

    def answer(self, message: bytes | bytearray) -> bytes:
        try:
            method, args = pickle.loads(message)
            if method is Actor.visit:  # it does no work, and must not wait for any
                return pickle.dumps(Answer(method(self, *args), None, {}), protocol=5)
            with self._turn.taken(urgently=True):
                self._seconds = {}
                return pickle.dumps(Answer(method(self, *args), None, self._seconds), protocol=5)
        except Exception as error:
            try:
                pickle.loads(report := pickle.dumps(Answer(error, traceback.format_exc(), {})))
            except Exception:
                report = pickle.dumps(Answer(RuntimeError(repr(error)), traceback.format_exc(), {}))
            return report

    @property
    def worker(self) -> Worker:
        if self._worker is None:
            raise RuntimeError("The fit has ended.")
        return self._worker

    def begin(self, briefing: Briefing, n_threads: int, limit: float | None) -> tuple[float, float | None]:
        """Returns the memory that the process uses before it holds any of X, and the limit that really applies."""
        limit = limit and limit * share_below_dasks_limits(self._node)
        limit = own if (own := _cgroups.memory_limit()) < (limit or 2**60) else limit
        heap.keep_freed_arrays(limit)
        self._worker = Worker(briefing, n_threads, limit)
        return self._worker.idle_bytes, limit

    def adopt(self, pieces: Sequence[Piece]) -> float:
        self.meet(None)
        return self.worker.adopt(pieces)

    def adopt_delivered(self, ranges: Sequence[tuple[int, int, Indices | None]], encoding: Encoding) -> float:
        pieces = [
            Piece(InMemory(self.delivered.pop(start), encoding), start, stop, start, kept)
            for start, stop, kept in ranges
        ]
        return self.adopt(pieces)

    def release(self, features: Indices) -> float:
        self.meet(None)
        return self.worker.release(features)

    def surrender(self, handle: Handle) -> Parts[Any]:
        """Give up an iteration that has just been started, for the driver to run."""
        return self.worker.iterations.pop(handle)

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        began = time.perf_counter()
        replies = carry_out(self.worker, requests)
        self._seconds[self._id] = time.perf_counter() - began
        return replies

    def open_home(self, pieces: Sequence[Piece], common: bytes) -> int:
        """Returns how many errands it takes at a time."""
        network = Network(self._id, self._connect, partial(message_for, Actor.answer_peer), self._timeout)
        self._home = Home(self.worker, self._turn, network, pieces, common)
        return self._home.n_places

    def meet(self, peers: Peers | None) -> None:
        if self._home is not None:
            self._home.peers = peers

    def visit(self, errands: dict[int, Work]) -> list[News]:
        assert self._home is not None
        return self._home.visit(errands)

    def answer_peer(self, number: int, requests: Sequence[Request[Any]]) -> list[Any] | None:
        return self._home.answer(number, requests) if self._home else None

    def lead(self, order: Order) -> list[Any] | None:
        """Have a team carry out an order, this worker among them. If any fails, the driver asks each itself."""
        teams = list(halves([self._id, *(actor for actor in order.actors if actor != self._id)]))
        own, *others = assignments = [order.for_team(team) for team in [[self._id], *teams]]
        try:
            links = [self._link(team[0]) for team in teams]
            for link, team, assignment in zip(links, teams, others, strict=True):
                method, work = (
                    (Actor.lead, assignment.order) if len(team) > 1 else (Actor.run, assignment.order.requests)
                )
                link.send(message_for(method, work))
            replies = [self.run(own.order.requests)]
            for link in reversed(links):  # the small teams are done first
                result, failure, seconds = link.receive()
                if failure or result is None:
                    raise WorkerLostError
                replies.insert(1, result)
                self._seconds |= seconds
        except Exception:
            self._drop_links()
            return None
        return order.merge(assignments, replies)

    def _link(self, actor: ActorId) -> Link:
        if actor not in self._links:
            self._links[actor] = self._connect(actor)
        return self._links[actor]

    def _drop_links(self) -> None:
        links, self._links = self._links, {}
        for link in links.values():
            link.close()


def _connect(node: Any, timeout: float, own_sockets: bool, actor: ActorId) -> Link:
    link = Link(node, Rpc.between(node, actor.address), actor, timeout)
    if own_sockets:
        link.open_socket()
    return link


def _serve(
    method: Callable[[], Callable[[bytearray], bytes] | None], closed: threading.Event, socket: sockets.Socket
) -> None:
    """Answer until the actor has gone. It is held weakly, or it never would."""

    def check() -> None:
        if closed.is_set():
            raise ConnectionAbortedError

    while (message := socket.receive(check)) and (answer := method()):
        reply = answer(message)
        del message, answer
        socket.send(reply, check)
        del reply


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
