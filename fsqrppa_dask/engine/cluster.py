"""The engine on a Dask cluster: an actor per worker, and blocks that move when workers go or come.

Only an iteration under way is state that cannot be read again. When blocks move, its next request is answered
with `IterationLostError`, and the solver starts it again from its last exact point.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .._runtime import log, room_in_memory, setting, usable_cores
from .._types import Indices
from ..data.matrix import DaskMatrix, Piece
from . import memory
from .actor import Actor
from .base import Demand, E, Engine, Reading, Resources
from .dispatch import Dispatcher, Roster
from .home import Peers
from .link import WorkerLostError
from .membership import Membership
from .pace import Pace
from .placement import homes, place
from .remote import Pending, RemoteWorker
from .requests import ColumnRequest, Continuation, Finish, IterationLostError, Request, Start
from .routing import NOWHERE, ActorId, Layout, Order
from .worker import Briefing, Handle, Needs, Parts, Worker

T = TypeVar("T")

_SMALL_ITERATION = 1e6
"""Bytes per thread of the driver that it steps through sooner than a round trip ends."""
_BLOCKS_A_THREAD = 3
"""At least, so that blocks can be shared out anew when workers come or prove slow."""
_MOST_RELAY_FAILURES = 3
"""In a row: then the workers cannot reach each other, and the driver talks to each."""
_MOST_LOSSES = 8
"""Of one block's owners with no round trip completed in between: then the block is what kills them."""


class ClusterEngine(Engine):
    def __init__(self, cut: Callable[[int], Sequence[Piece]], briefing: Briefing, resources: Resources) -> None:
        """`cut` gives the pieces of X, given the number of threads that will share them."""
        client, n_threads, progress, _ = resources
        if client.status != "running" or client.asynchronous:
            raise RuntimeError("The Dask client is closed or asynchronous. Use a running, synchronous Client, or none.")
        self._matrix = cut(1)[0].matrix
        self._briefing, self._n_rows = briefing, self._matrix.shape[0] if briefing.rows is None else len(briefing.rows)
        self._membership, self._pace = Membership(client, briefing, n_threads), Pace()
        self.n_threads = self._membership.n_threads()
        self.pieces = cut(_BLOCKS_A_THREAD * self.n_threads)
        self._homes, self._reading = homes(self.pieces, briefing.weighting.group), Reading(progress, len(self.pieces))
        self._owners: list[RemoteWorker | None] = [None] * len(self.pieces)
        self._workers: dict[ActorId, RemoteWorker] = {}
        self._speeds: dict[ActorId, float] = {}
        """For each thread, beside that of the typical worker."""
        self._layouts: dict[Handle, Layout] = {}
        self._at_hand: dict[RemoteWorker, float] = {}
        self._losses: Counter[int] = Counter()
        self._most_direct, self._relay_failures = int(setting("most-direct-workers")), 0
        self._settled, self._n_settlings = False, 0
        self._here = Worker(Briefing(0, None, briefing.needs), min(n_threads or usable_cores(), usable_cores()), None)
        """It has no columns, and runs the iterations that are too small to repay round trips."""
        self.threads = self._here.threads
        try:
            self._settle()
        except BaseException:
            self.close()
            raise

    def column_limit(self, wanted: int = 0) -> int:
        while (limit := int(self._briefing.n_features * min(self._at_hand.values(), default=1))) < wanted:
            if not self._await_another():
                break
            self._settle()
        return limit

    def room(self) -> float:
        """The workers keep at least a tenth of their memory for the work."""
        return min(room_in_memory(), sum(worker.memory_limit or np.inf for worker in self._workers.values()) / 10)

    def at_homes(self, errands: Sequence[E], common: object, demand: Demand) -> Iterator[tuple[E, Any]]:
        return Dispatcher(self, self._n_rows, common).results(errands) if errands else iter(())

    def roster(self) -> Roster:
        self._admit_arrivals()
        if not self._settled:
            self._settle()
        peers, is_resident = Peers(self._n_settlings, list(self._everywhere)), min(self._at_hand.values()) == 1
        return Roster(list(self._workers.values()), peers, is_resident)

    def call_each(self, method: Callable[..., Any], arguments: Mapping[RemoteWorker, Any]) -> dict[RemoteWorker, Any]:
        answers = self._gather({worker: worker.send(method, *own) for worker, own in arguments.items()})
        if any(answers.values()) and method is Actor.visit:
            self._losses.clear()
        return answers

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        own = self._here.iterations
        here = {i: r for i, r in enumerate(requests) if isinstance(r, Continuation) and r.handle in own}
        there = {i: r for i, r in enumerate(requests) if i not in here}
        replies = dict(zip(here, self.threads.map(lambda r: r.run(self._here), list(here.values())), strict=True))
        if there:
            replies |= self._run_there(there)
        for i, request in there.items():
            if isinstance(request, Finish):
                request.run(self._here)
                self._layouts = {h: layout for h, layout in self._layouts.items() if h not in request.handles}
            elif isinstance(request, Start):
                own.pop(request.handle, None)
                if request.portable and replies[i] <= _SMALL_ITERATION * min(self.threads.count, 4):
                    self._bring_here(request.handle)
        return [replies[i] for i in range(len(requests))]

    def runs_here(self, handle: Handle) -> bool:
        return handle in self._here.iterations

    def close(self) -> None:
        self.threads.close()
        self._reading.close()
        self._membership.close()
        actors, self._workers = self._workers, {}
        self._owners, self._layouts, self._here.iterations, self._at_hand = [], {}, {}, {}
        closing = [future for worker in actors.values() if (future := worker.close())]
        for unanswered in wait(closing, timeout=2).not_done:
            unanswered.cancel()

    def _bring_here(self, handle: Handle) -> None:
        if self._settled:
            layout = self._layouts.pop(handle)
            workers = [self._workers[actor] for actor in layout]
            shares = self._gather({worker: worker.send(Actor.surrender, handle) for worker in workers})
            if self._settled:
                self._here.iterations[handle] = Parts.join(list(shares.values()), list(layout.values()))

    def _run_there(self, requests: dict[int, Request[Any]]) -> dict[int, Any]:
        """A request on columns is repeated until it succeeds. An iteration that it may have advanced is lost."""
        self._admit_arrivals()
        if self._pace.is_due:
            self._weigh_speeds()
        may_relay = self._relay_failures < _MOST_RELAY_FAILURES
        while True:
            if not self._settled:
                self._settle()
            layouts = {i: layout for i, request in requests.items() if (layout := self._layout(request))}
            order = Order([requests[i] for i in layouts], list(layouts.values()))
            replies = self._carry_out(order, may_relay and len(order.actors) > self._most_direct)
            if replies is not None:
                break
            may_relay = False
            self._layouts.clear()
        self._losses.clear()
        if any(request.is_pass for request in order.requests):
            self._reading.close()
        self._layouts |= {r.handle: layout for r, layout in zip(*order, strict=True) if isinstance(r, Start)}
        return {i: IterationLostError() for i in requests} | dict(zip(layouts, replies, strict=True))

    def _carry_out(self, order: Order, as_tree: bool) -> list[Any] | None:
        """In a tree the driver talks to two workers, which each lead half of them. None if any fails."""
        actors = order.actors
        pending: dict[RemoteWorker, Pending[Any]] = {}
        teams = [actors[::2], actors[1::2]] if as_tree else [[actor] for actor in actors]
        assignments = [order.for_team(team) for team in teams if team]
        for team, (part, *_) in zip(teams, assignments, strict=False):
            worker = self._workers[team[0]]
            pending[worker] = worker.send(Actor.lead, part) if len(team) > 1 else worker.send(Actor.run, part.requests)
        answers = [answer for answer in self._gather(pending).values() if answer is not None]
        if as_tree:
            self._relay_failures = 0 if len(answers) == len(pending) else self._relay_failures + 1
        if len(answers) < len(pending):
            return None
        self._pace.record({actor: taken for worker in pending for actor, taken in worker.seconds.items()})
        return order.merge(assignments, answers)

    def _layout(self, request: Request[Any]) -> Layout | None:
        if isinstance(request, Continuation):
            layout = self._layouts.get(request.handle)
            return dict.fromkeys(layout, NOWHERE) if layout and request.is_sum else layout
        if not isinstance(request, ColumnRequest):
            return self._everywhere
        owners = self._owner_of[request.columns]
        places = np.split(owners.astype(np.uint16).argsort(kind="stable"), np.bincount(owners).cumsum())
        return {actor: own for actor, own in zip(self._workers, places, strict=False) if len(own)}

    def _gather(self, futures: Mapping[RemoteWorker, Pending[T]]) -> dict[RemoteWorker, T]:
        answers = {}
        for worker, future in futures.items():
            with self._surviving(worker):
                answers[worker] = worker.receive(future)
        return answers

    @contextmanager
    def _surviving(self, worker: RemoteWorker) -> Iterator[None]:
        """Drop the worker if it turns out to be lost."""
        try:
            yield
        except WorkerLostError as reason:
            log.warning("%s is lost (%s); its blocks go to other workers.", worker.name, reason)
            self._workers.pop(worker.actor, None)
            self._at_hand.pop(worker, None)
            self._membership.shun(worker)
            self._settled = False
            self._losses.update(block for block, owner in enumerate(self._owners) if owner is worker)
            if max(self._losses.values(), default=0) >= _MOST_LOSSES:
                raise RuntimeError(
                    f"{_MOST_LOSSES} workers in a row were lost while holding the same block; the last was "
                    f"{worker.address}. They may be running out of memory or time: see their logs."
                ) from reason

    @property
    def _addresses(self) -> list[str]:
        return [actor.address for actor in self._workers]

    def _admit_arrivals(self) -> None:
        self._admit(self._membership.arrivals(self._addresses, len(self.pieces) - len(self._workers)))

    def _admit(self, workers: Sequence[RemoteWorker]) -> None:
        for worker in workers:
            self._workers[worker.actor], self._settled = worker, False
            worker.link.on_wait = self._show_reading

    def _show_reading(self) -> None:
        if not self._reading.is_over:
            self._reading.reached(sum(worker.blocks_read() for worker in self._workers.values()))

    def _await_another(self) -> bool:
        """False at once if no other worker is expected."""
        room = len(self.pieces) - len(self._workers)
        if not room or (self._workers and not self._membership.expects_more(len(self._workers))):
            return False
        self._admit(self._membership.wait(self._addresses, room))
        return True

    def _weigh_speeds(self) -> None:
        speeds = self._pace.speeds(Counter(owner.actor for owner in self._owners if owner))
        if speeds and self._settled:
            each = {actor: speed / self._workers[actor].n_threads for actor, speed in speeds.items()}
            typical = sorted(each.values())[len(each) // 2]
            self._speeds |= {actor: speed / typical for actor, speed in each.items()}
            if self._placement() != self._owners:
                log.info(
                    "%s is slow, so others take some of its blocks.",
                    self._workers[min(each, key=each.__getitem__)].name,
                )
                self._settled = False

    def _settle(self) -> None:
        """Go on until every block is loaded on a living worker and every worker has its share."""
        must_hold_all = self._briefing.needs is Needs.ALL_COLUMNS or not self._matrix.on_disk
        self._settled = False
        while not self._settled:
            while not self._workers or (must_hold_all and sum(self._capacities().values()) < len(self.pieces)):
                if not self._await_another():
                    break
            began, self._settled = time.monotonic(), True
            self._move_blocks()
            self._pace.restart(time.monotonic() - began)
        self._layouts.clear()
        self._n_settlings += 1
        self._owner_of = self._by_feature(self._owners)
        holders = set(np.unique(self._owner_of).tolist())
        self._everywhere = {actor: NOWHERE for i, actor in enumerate(self._workers) if i in holders}

    def _capacities(self) -> dict[RemoteWorker, float]:
        piece, n_rows = self.pieces[0], self._n_rows
        return {
            worker: memory.capacity(piece, n_rows, worker.n_threads, worker.memory_limit, worker.idle_bytes)
            for worker in self._workers.values()
        }

    def _placement(self) -> list[RemoteWorker]:
        power = {worker: worker.n_threads * self._speeds.get(actor, 1) for actor, worker in self._workers.items()}
        return place(self._owners, power, self._capacities())

    def _by_feature(self, owners: Sequence[RemoteWorker | None]) -> Indices:
        """Each feature's worker, by its place among the actors; −1 if it has none."""
        numbers = {worker: i for i, worker in enumerate(self._workers.values())}
        places = [numbers.get(owner, -1) if owner else -1 for owner in [*owners, None]]
        return np.array(places)[self._homes]

    def _move_blocks(self) -> None:
        actors, before = list(self._workers.values()), self._by_feature(self._owners)
        self._owners = list(self._placement())
        after = self._by_feature(self._owners)
        moving = before != after
        leaving = {actors[i]: np.flatnonzero(moving & (before == i)) for i in np.unique(before[moving]) if i >= 0}
        self._at_hand |= self._gather(
            {worker: worker.send(Actor.release, features) for worker, features in leaving.items()}
        )
        arriving: dict[RemoteWorker, list[Piece]] = {}
        for piece in self.pieces:
            features = piece.features[moving[piece.start : piece.stop]]
            for i in np.unique(after[features]):
                arriving.setdefault(actors[i], []).append(piece.only(features[after[features] == i]))
        while arriving := {w: pieces for w, pieces in arriving.items() if pieces and w.actor in self._workers}:
            self._at_hand |= self._gather(self._load_some(arriving))
            self._show_reading()
        log.debug("Blocks per worker: %s", [self._owners.count(worker) for worker in actors])

    def _load_some(self, arriving: dict[RemoteWorker, list[Piece]]) -> dict[RemoteWorker, Pending[float]]:
        """Start loading, and take off `arriving` what was started: all that is on disk, else a piece per thread."""
        matrix, batches = self._matrix, {}
        for worker, pieces in arriving.items():
            count = len(pieces) if matrix.on_disk else worker.n_threads
            batches[worker], pieces[:count] = pieces[:count], []
        if not isinstance(matrix, DaskMatrix):
            return {w: w.send(Actor.adopt, [piece.portable() for piece in batch]) for w, batch in batches.items()}
        tasks = {
            worker: [worker.deliver(p.start, matrix.array[:, p.start : p.stop]) for p in batch]
            for worker, batch in batches.items()
        }
        futures = {}
        for worker, batch in batches.items():
            with self._surviving(worker):
                for task in tasks[worker]:
                    worker.finish(task)
                ranges = [(piece.start, piece.stop, piece.kept) for piece in batch]
                futures[worker] = worker.send(Actor.adopt_delivered, ranges, matrix.encoding)
        return futures
