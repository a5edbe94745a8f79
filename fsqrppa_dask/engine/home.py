"""A worker as the home of whole fits. It borrows their columns and runs their rounds without the network.

For a pass it asks every worker itself, so the driver carries none of it.
"""

import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple

from .._runtime import room_in_memory
from ..data.matrix import Piece
from . import memory
from .base import Engine, UnhostedError, Work
from .borrowing import BorrowedColumns
from .link import Link, WorkerLostError
from .requests import Broadcast, Finish, Request, carry_out
from .routing import ActorId
from .turn import Turn
from .worker import Handle, Worker

_PAUSE = 0.1


class Peers(NamedTuple):
    """The workers that hold all of X between them. Whenever blocks move, the driver names them with a new number."""

    number: int
    actors: list[ActorId]


class News(NamedTuple):
    errand: int
    is_final: bool
    content: Any
    """A note, the result, or an `UnhostedError`."""


class Network(NamedTuple):
    me: ActorId
    connect: Callable[[ActorId], Link]
    message: Callable[[int, Sequence[Request[Any]]], bytes]
    """It has another worker's home `answer`."""
    timeout: float


class Home:
    """It runs two errands where there is room, so that one works while the other waits for a pass."""

    def __init__(self, worker: Worker, turn: Turn, network: Network, pieces: Sequence[Piece], common: bytes) -> None:
        self.worker, self.turn, self.network, self.pieces = worker, turn, network, pieces
        self._common, matrix = pickle.loads(common), pieces[0].matrix
        self.peers: Peers | None = None
        """None from when our blocks change until the driver has settled them all."""
        self.n_rows = matrix.shape[0] if worker.briefing.rows is None else len(worker.briefing.rows)
        self.n_places = 2 if self._all_room() >= 2 * memory.usual_home(matrix, self.n_rows) else 1
        self.is_closed = False
        self._pool, self._own = ThreadPoolExecutor(self.n_places, thread_name_prefix="fsqr-home"), threading.local()
        self._news: SimpleQueue[News] = SimpleQueue()
        self._links: list[dict[ActorId, Link]] = []

    def answer(self, number: int, requests: Sequence[Request[Any]]) -> list[Any] | None:
        """Our part of a pass, unless the asker counts on blocks that we no longer have."""
        return carry_out(self.worker, requests) if self.peers and self.peers.number == number else None

    def visit(self, errands: dict[int, Work]) -> list[News]:
        for number, work in errands.items():
            self._pool.submit(self._run, number, work)
        return [self._news.get() for _ in range(self._news.qsize())]

    def close(self) -> None:
        self.is_closed = True
        self._pool.shutdown(wait=False, cancel_futures=True)
        for links in self._links:
            for link in list(links.values()):
                link.close()

    def _all_room(self) -> float:
        return self.worker.panel_bytes if self.worker.panel_bytes < float("inf") else room_in_memory()

    def _run(self, number: int, work: Work) -> None:
        if not hasattr(self._own, "links"):
            self._own.links = {}
            self._links.append(self._own.links)
        try:
            with self.turn.taken(False), HomeEngine(self, self._own.links, self._all_room() / self.n_places) as engine:
                result = work(engine, self._common, lambda note: self._news.put(News(number, False, note)))
        except BaseException as error:
            result = UnhostedError(str(error) or repr(error))
        self._news.put(News(number, True, result))


class HomeEngine(Engine):
    def __init__(self, home: Home, links: dict[ActorId, Link], room: float) -> None:
        self._home, self._links, self._room = home, links, room
        self.pieces, self.n_threads, briefing = home.pieces, home.worker.threads.count, home.worker.briefing
        guest = self._guest = Worker(briefing, self.n_threads, None)
        self.threads, guest.panel_bytes = guest.threads, memory.OWN_SHARE * room
        sizes = self.pieces[0].matrix.column_bytes(home.n_rows), (1 - memory.OWN_SHARE) * room
        guest.columns = BorrowedColumns(briefing.n_features, guest.threads, lambda lend: self.run([lend])[0], *sizes)

    def column_limit(self, wanted: int = 0) -> int:
        return self._guest.briefing.n_features

    def room(self) -> float:
        return memory.OWN_SHARE * self._room

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        self._home.turn.give_way()
        if self._home.is_closed:
            raise CancelledError
        afar = [request for request in requests if isinstance(request, Broadcast)]
        here = iter(carry_out(self._guest, [request for request in requests if not isinstance(request, Broadcast)]))
        for request in afar:
            if isinstance(request, Finish):
                request.run(self._guest)
        there = iter(self._everywhere(afar) if afar else ())
        return [next(there if isinstance(request, Broadcast) else here) for request in requests]

    def runs_here(self, handle: Handle) -> bool:
        return self._guest.runs_whole(handle)

    def close(self) -> None:
        self._guest.close()

    def _everywhere(self, requests: Sequence[Request[Any]]) -> list[Any]:
        """After a failure the driver names new peers. If it does not, they are alive but cannot be reached."""
        home, failed, since = self._home, None, 0.0
        while not home.is_closed:
            if (peers := home.peers) is not None:
                if (replies := self._ask(peers, requests)) is not None:
                    return [request.merge(parts, ()) for request, *parts in zip(requests, *replies, strict=True)]
                if peers != failed:
                    failed, since = peers, time.monotonic()
                elif time.monotonic() - since > 2 * home.network.timeout:
                    raise ConnectionError("The workers cannot reach each other.")
            with home.turn.given_up():
                time.sleep(_PAUSE)
        raise CancelledError

    def _ask(self, peers: Peers, requests: Sequence[Request[Any]]) -> list[list[Any]] | None:
        """Each worker's replies, in the order of the peers. Each home begins with its neighbour, to spread the load."""
        home, network, links = self._home, self._home.network, self._links
        first = peers.actors.index(network.me) if network.me in peers.actors else 0
        others = [actor for actor in peers.actors[first:] + peers.actors[:first] if actor != network.me]
        if not others:
            return None if (own := home.answer(peers.number, requests)) is None else [own]
        replies: dict[ActorId, Any] = {}
        try:
            message = network.message(peers.number, requests)
            with home.turn.given_up():
                for actor in others:
                    if actor not in links:
                        links[actor] = network.connect(actor)
                    links[actor].send(message)
                if network.me in peers.actors:
                    with home.turn.taken(True):
                        replies[network.me] = home.answer(peers.number, requests)
                for actor in others:
                    replies[actor], failure, _ = links[actor].receive()
                    if failure:
                        raise replies[actor]
        except BaseException as error:
            while links:  # some may still have an answer to come
                links.popitem()[1].close()
            if isinstance(error, WorkerLostError):
                return None
            raise
        return None if any(reply is None for reply in replies.values()) else [replies[one] for one in peers.actors]
