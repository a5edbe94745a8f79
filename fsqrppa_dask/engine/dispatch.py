"""The driver's part in many fits: it hands each to a home worker that has a place, and takes the results."""

import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from .._runtime import log
from .._signals import raise_if_stopped
from ..data.matrix import Outline, Piece
from .actor import Actor
from .base import E, UnhostedError
from .home import Peers
from .remote import RemoteWorker

_MOST_LOSSES = 3
"""Of one errand's homes. Then it may be what kills them."""
_LONGEST_PAUSE, _PAUSE_SHARE = 0.25, 0.05
"""In seconds, and of the time since a trait last ended."""


class Roster(NamedTuple):
    workers: list[RemoteWorker]
    peers: Peers
    is_resident: bool


class Cluster(Protocol):
    pieces: Sequence[Piece]

    def roster(self) -> Roster:
        """Once those that have come or gone are dealt with."""

    def call_each(self, method: Callable[..., Any], arguments: Mapping[RemoteWorker, Any]) -> dict[RemoteWorker, Any]:
        """The results of those that are not lost."""


class Dispatcher:
    def __init__(self, cluster: Cluster, n_rows: int, common: object) -> None:
        outline = Outline(cluster.pieces[0].matrix, n_rows)
        pieces = [Piece(outline, piece.start, piece.stop) for piece in cluster.pieces]
        self._cluster, self._opening = cluster, (pieces, pickle.dumps(common, protocol=5))
        self._places: dict[RemoteWorker, int] = {}
        self._told: Peers | None = None

    def results(self, errands: Sequence[E]) -> Iterator[tuple[E, Any]]:
        """Streamed blocks are read at every pass, so then the rest is left for the driver, whose passes are shared."""
        waiting, homes = deque(range(len(errands))), dict[int, RemoteWorker]()
        losses, last_news = Counter[int](), time.monotonic()
        while waiting or homes:
            raise_if_stopped()
            roster = self._greet()
            for number in [number for number, home in homes.items() if home not in self._places]:
                del homes[number]
                losses[number] += 1
                if losses[number] < _MOST_LOSSES:
                    waiting.appendleft(number)
            if not roster.is_resident and not homes:
                return
            given = self._share_out(waiting, homes) if roster.is_resident else {}
            visits = {home: ({i: errands[i].work() for i in given.get(home, ())},) for home in self._places}
            for news in self._cluster.call_each(Actor.visit, visits).values():
                for number, is_final, content in news:
                    if not is_final:
                        errands[number].hear(content)
                        continue
                    name, last_news = homes.pop(number).name, time.monotonic()
                    if isinstance(content, UnhostedError):
                        log.info("%s hands a trait back, for all workers to fit together. %s", name, content)
                    else:
                        yield errands[number], content
            time.sleep(min(_PAUSE_SHARE * (time.monotonic() - last_news) + 0.005, _LONGEST_PAUSE))

    def _greet(self) -> Roster:
        """Make every worker a home, and tell them of each other."""
        while (roster := self._cluster.roster()).peers != self._told:
            new = {worker: self._opening for worker in roster.workers if worker not in self._places}
            self._places |= self._cluster.call_each(Actor.open_home, new)
            self._places = {worker: self._places[worker] for worker in roster.workers if worker in self._places}
            if len(self._places) == len(roster.workers):
                self._cluster.call_each(Actor.meet, dict.fromkeys(self._places, (roster.peers,)))
                self._told = roster.peers
        return roster

    def _share_out(self, waiting: deque[int], homes: dict[int, RemoteWorker]) -> dict[RemoteWorker, list[int]]:
        """Idle workers come first. The last few errands wait for one, or they could all end up in one home."""
        load, given = Counter(homes.values()), dict[RemoteWorker, list[int]]()
        for place in range(max(self._places.values())):
            for worker, n_places in self._places.items():
                if load[worker] == place < n_places and len(waiting) > place * (len(self._places) - 1):
                    homes[number := waiting.popleft()] = worker
                    given.setdefault(worker, []).append(number)
                    load[worker] += 1
        return given
