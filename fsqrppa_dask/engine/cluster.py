"""The engine on a Dask cluster: an actor per worker, and blocks that move when workers go or come.

Only an iteration under way is state that cannot be read again. When blocks move, its next request is answered
with `IterationLostError`, and the solver starts it again from its last exact point.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .._runtime import log, setting, usable_cores
from .._types import Indices
from ..data.matrix import DaskMatrix, Piece
from .actor import Host
from .base import Engine, Needs
from .connection import Connection, Pending, WorkerLostError
from .membership import Membership, Workers
from .placement import homes, place
from .requests import ColumnRequest, Continuation, Finish, Handle, IterationLostError, Parts, Request, Site, Start

T = TypeVar("T")

_SMALL_ITERATION = 3e6
"""Bytes per thread of the driver that it steps through sooner than a round trip ends."""
_MOST_RELAY_FAILURES = 3
"""In a row: then the workers cannot reach each other, and the driver talks to each."""
_MOST_LOSSES = 8
"""Of one block's owners with no round trip completed in between: then the block is what kills them."""

Layout = dict[Connection, Indices]
"""The workers that hold a request's columns, and the places of those columns in the request."""


class ClusterEngine(Engine):
    def __init__(
        self,
        client: Any,
        cut: Callable[[int], Sequence[Piece]],
        rows: Indices | None,
        needs: Needs,
        group: Indices | None,
        n_threads: int | None,
    ) -> None:
        """`cut` gives the pieces of X, given the number of threads that will share them."""
        if client.status != "running" or client.asynchronous:
            raise RuntimeError("The Dask client is closed or asynchronous. Use a running, synchronous Client, or none.")
        self._client, self._rows, self._needs, self._n_threads = client, rows, needs, n_threads
        self._workers: dict[str, Connection] = {}
        self._membership = Membership(client)
        self._layouts: dict[Handle, Layout] = {}
        self._at_hand: dict[Connection, float] = {}
        self._losses: Counter[int] = Counter()
        self._most_direct, self._relay_failures = int(setting("most-direct-workers")), 0
        self._settled = False
        self._here = Site(min(n_threads or usable_cores(), usable_cores()))
        self.threads = self._here.threads
        try:
            self.pieces = cut(sum(n_threads or about["nthreads"] for about in self._membership.wait().values()))
            self._homes = homes(self.pieces, group)
            self._owners: list[Connection | None] = [None] * len(self.pieces)
            self._settle()
        except BaseException:
            self.close()
            raise

    @property
    def column_limit(self) -> int:  # type: ignore[override]
        return int(self.pieces[0].matrix.shape[1] * min(self._at_hand.values(), default=1))

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        own = self._here.iterations
        here = {i: r for i, r in enumerate(requests) if isinstance(r, Continuation) and r.handle in own}
        there = {i: r for i, r in enumerate(requests) if i not in here or isinstance(r, Finish)}
        replies = dict(zip(here, self.threads.map(lambda r: r.run(self._here), list(here.values())), strict=True))
        if there:
            replies |= zip(there, self._run_there(list(there.values())), strict=True)
        for i, request in there.items():
            if isinstance(request, Start):
                own.pop(request.handle, None)
                if request.portable and replies[i] <= _SMALL_ITERATION * min(self.threads.count, 4):
                    self._bring_here(request.handle)
        return [replies[i] for i in range(len(requests))]

    def _bring_here(self, handle: Handle) -> None:
        if self._settled:
            layout = self._layouts.pop(handle)
            shares = self._gather({worker: worker.send(Host.surrender, handle) for worker in layout})
            if self._settled:
                self._here.iterations[handle] = Parts.join([shares[worker] for worker in layout], list(layout.values()))

    def _run_there(self, requests: Sequence[Request[Any]]) -> list[Any]:
        while True:
            if not self._settled or self._has_newcomers():
                self._settle()
            layouts = [self._layout(request) for request in requests]
            if len(self._workers) > self._most_direct and self._relay_failures < _MOST_RELAY_FAILURES:
                steps = [request for request in requests if isinstance(request, Continuation) and request.is_sum]
                if None not in layouts and len(steps) == len(requests):
                    return self._run_as_tree(steps)
            batches: dict[Connection, list[Request[Any]]] = {}
            for request, layout in zip(requests, layouts, strict=True):
                for worker, positions in (layout or {}).items():
                    part = request.part(positions) if isinstance(request, ColumnRequest) else request
                    batches.setdefault(worker, []).append(part)
            answers = self._gather({worker: worker.send(Host.run, batch) for worker, batch in batches.items()})
            if self._settled:
                self._losses.clear()
                replies = {worker: iter(answer) for worker, answer in answers.items()}
                return [self._merge(r, layout, replies) for r, layout in zip(requests, layouts, strict=True)]

    def _run_as_tree(self, steps: Sequence[Continuation[Any]]) -> list[Any]:
        """The driver talks to √W of the W workers, and each of those to as many."""
        places: dict[Connection, tuple[int, ...]] = {}
        for i, step in enumerate(steps):
            for worker in self._layouts[step.handle]:
                places[worker] = (*places.get(worker, ()), i)
        members, size = list(places), math.isqrt(len(places) - 1) + 1
        teams = [members[first : first + size] for first in range(0, len(members), size)]
        answers = self._gather(
            {team[0]: team[0].send_through(steps, {worker: places[worker] for worker in team}) for team in teams}
        )
        sums = [answer for answer in answers.values() if answer is not None]
        if self._settled and len(sums) == len(teams):
            self._relay_failures = 0
            return [step.merge([part[i] for part in sums if part[i] is not None], ()) for i, step in enumerate(steps)]
        self._relay_failures += 1
        return [IterationLostError() for _ in steps]

    def close(self) -> None:
        self.threads.close()
        members, self._workers = self._workers, {}
        self._owners, self._layouts, self._here.iterations, self._at_hand = [], {}, {}, {}
        if self._client.status == "running":
            for unanswered in wait([worker.close() for worker in members.values()], timeout=2).not_done:
                unanswered.cancel()

    def _layout(self, request: Request[Any]) -> Layout | None:
        if isinstance(request, Finish):
            return dict.fromkeys(self._workers.values(), np.empty(0, np.intp))
        if isinstance(request, Continuation):
            return self._layouts.get(request.handle)
        owners = self._owner_of[request.columns]
        layout = {worker: np.flatnonzero(owners == i) for i, worker in enumerate(self._workers.values())}
        return {worker: positions for worker, positions in layout.items() if len(positions)}

    def _merge(self, request: Request[Any], layout: Layout | None, replies: Mapping[Connection, Iterator[Any]]) -> Any:
        if layout is None:
            return IterationLostError()
        if isinstance(request, Start):
            self._layouts[request.handle] = layout
        return request.merge([next(replies[worker]) for worker in layout], list(layout.values()))

    def _gather(self, futures: Mapping[Connection, Pending[T]]) -> dict[Connection, T]:
        answers = {}
        for worker, future in futures.items():
            with self._surviving(worker):
                answers[worker] = worker.receive(future)
        return answers

    @contextmanager
    def _surviving(self, worker: Connection) -> Iterator[None]:
        """Drop the worker if it turns out to be lost."""
        try:
            yield
        except WorkerLostError as reason:
            log.warning("%s is lost (%s); its blocks go to other workers.", worker.name, reason)
            self._workers.pop(worker.address, None)
            self._at_hand.pop(worker, None)
            self._membership.shun(worker.address)
            self._settled = False
            self._losses.update(block for block, owner in enumerate(self._owners) if owner is worker)
            if self._client.status == "running":
                worker.close()
            if max(self._losses.values(), default=0) >= _MOST_LOSSES:
                raise RuntimeError(
                    f"{_MOST_LOSSES} workers in a row were lost while holding the same block; the last was "
                    f"{worker.address}. They may be running out of memory or time: see their logs."
                ) from reason

    def _has_newcomers(self) -> bool:
        room = len(self._workers) < len(self.pieces)
        return room and self._membership.is_stale and not self._workers.keys() >= self._membership.look().keys()

    def _settle(self) -> None:
        """Go on until every block is loaded on a living worker and every worker has its share."""
        self._settled = False
        while not self._settled:
            self._connect(self._membership.look() if self._workers else self._membership.wait())
            self._settled = bool(self._workers)
            if self._workers:
                self._move_blocks()
        self._layouts.clear()
        self._owner_of = self._by_feature(self._owners)

    def _by_feature(self, owners: Sequence[Connection | None]) -> Indices:
        """Each feature's worker, by its place among the members; −1 if it has none."""
        numbers = {worker: i for i, worker in enumerate(self._workers.values())}
        return np.array([*(numbers.get(owner, -1) if owner else -1 for owner in owners), -1])[self._homes]

    def _connect(self, workers: Workers) -> None:
        addresses = [address for address in workers if address not in self._workers]
        room = len(self.pieces) - len(self._workers)
        fresh = [Connection(self._client, address, workers[address], self._n_threads) for address in addresses[:room]]
        self._workers |= {worker.address: worker for worker in fresh}
        for step in Connection.greet, lambda worker: worker.launch(self.pieces[0].matrix.shape[1]), Connection.ready:
            for worker in fresh:
                if worker.address in self._workers:
                    with self._surviving(worker):
                        step(worker)
        self._gather(
            {
                worker: worker.send(Host.begin, self._rows, worker.memory_limit)
                for worker in fresh
                if worker.address in self._workers
            }
        )

    def _move_blocks(self) -> None:
        members, before = list(self._workers.values()), self._by_feature(self._owners)
        self._owners = list(place(self._owners, {worker: worker.n_threads for worker in members}))
        after = self._by_feature(self._owners)
        moving = before != after
        leaving = {members[i]: np.flatnonzero(moving & (before == i)) for i in np.unique(before[moving]) if i >= 0}
        self._at_hand |= self._gather(
            {worker: worker.send(Host.release, features) for worker, features in leaving.items()}
        )
        arriving: dict[Connection, list[Piece]] = {}
        for piece in self.pieces:
            features = piece.features[moving[piece.start : piece.stop]]
            for i in np.unique(after[features]):
                arriving.setdefault(members[i], []).append(piece.only(features[after[features] == i]))
        while arriving := {
            worker: pieces for worker, pieces in arriving.items() if pieces and worker.address in self._workers
        }:
            self._at_hand |= self._gather(self._load_some(arriving))
        log.debug("Blocks per worker: %s", [self._owners.count(worker) for worker in members])

    def _load_some(self, arriving: dict[Connection, list[Piece]]) -> dict[Connection, Pending[float]]:
        """Start loading, and take off `arriving` what was started: all that is on disk, else a piece per thread."""
        matrix, batches = self.pieces[0].matrix, {}
        for worker, pieces in arriving.items():
            count = len(pieces) if matrix.on_disk else worker.n_threads
            batches[worker], pieces[:count] = pieces[:count], []
        if not isinstance(matrix, DaskMatrix):
            return {
                worker: worker.send(Host.adopt, [piece.portable() for piece in batch], self._needs)
                for worker, batch in batches.items()
            }
        tasks = {
            worker: [worker.deliver(p.start, matrix.array[:, p.start : p.stop]) for p in batch]
            for worker, batch in batches.items()
        }
        futures = {}
        for worker, batch in batches.items():
            with self._surviving(worker):
                for task in tasks[worker]:
                    worker.finish(task)
                futures[worker] = worker.send(
                    Host.adopt_delivered, [(p.start, p.stop, p.kept) for p in batch], matrix.genotypes, self._needs
                )
        return futures
