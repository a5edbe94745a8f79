"""The engine on a Dask cluster: an actor per worker, and blocks that move when workers go or come.

Only an iteration under way is state that cannot be read again. When blocks move, its next call is answered
with `IterationLostError`, and the solver starts it again from its last exact point.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._runtime import log, setting, usable_cores
from .._types import Indices
from ..data.matrix import DaskMatrix, Piece
from .calls import Call, Engine, IterationLostError, Needs, Reply, merge, reduce
from .connection import Link, WorkerLostError
from .iteration import Parts
from .membership import Roster, Workers
from .placement import homes, place
from .threads import Threads

_SMALL_ITERATION = 3e6
"""Bytes per thread of the driver that it steps through sooner than a round trip ends."""
_MOST_RELAY_FAILURES = 3
"""In a row: then the workers cannot reach each other, and the driver talks to each."""
_MOST_LOSSES = 8
"""Of one block's owners with no round completed in between: then the block is what kills them."""

Layout = dict[Link, Indices]
"""The workers that hold a call's columns, and the places of those columns in the call."""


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
        self._links: dict[str, Link] = {}
        self._roster = Roster(client)
        self._iterations: dict[int, Layout] = {}
        self._gathered: dict[int, Parts] = {}
        self._at_hand: dict[Link, float] = {}
        self._losses: Counter[int] = Counter()
        self._most_direct, self._relay_failures = int(setting("most-direct-workers")), 0
        self._settled = False
        self.threads = Threads(min(n_threads or usable_cores(), usable_cores()))
        try:
            self.pieces = cut(sum(n_threads or about["nthreads"] for about in self._roster.wait().values()))
            self._homes = homes(self.pieces, group)
            self._owners: list[Link | None] = [None] * len(self.pieces)
            self._settle()
        except BaseException:
            self.close()
            raise

    @property
    def column_limit(self) -> int:  # type: ignore[override]
        return int(self.pieces[0].matrix.shape[1] * min(self._at_hand.values(), default=1))

    def run(self, calls: Sequence[Call]) -> list[Reply | IterationLostError]:
        here = [i for i, call in enumerate(calls) if call.columns is None and call.iteration in self._gathered]
        there = [i for i in range(len(calls)) if i not in here]
        answers: list[Any] = self.threads.map(self._run_here, [calls[i] for i in here])
        answers += self._run_there([calls[i] for i in there]) if there else []
        replies = dict(zip(here + there, answers, strict=True))
        for i, call in enumerate(calls):
            if call.starts_iteration:
                self._gathered.pop(call.iteration, None)
                if call.portable and replies[i].sums[0] <= _SMALL_ITERATION * min(self.threads.count, 4):
                    self._bring_here(call.iteration)
        return [replies[i] for i in range(len(calls))]

    def _run_here(self, call: Call) -> Reply:
        return self._gathered[call.iteration].answer(call, self.threads)

    def _bring_here(self, name: int) -> None:
        if self._settled:
            layout = self._iterations.pop(name)
            shares = self._gather({link: link.send("surrender", name) for link in layout})
            if self._settled:
                self._gathered[name] = Parts.join([shares[link] for link in layout], list(layout.values()))

    def _run_there(self, calls: Sequence[Call]) -> list[Reply | IterationLostError]:
        while True:
            if not self._settled or self._has_newcomers():
                self._settle()
            layouts = [self._layout(call) for call in calls]
            relaying = len(self._links) > self._most_direct and self._relay_failures < _MOST_RELAY_FAILURES
            if relaying and None not in layouts and all(call.method == "step" for call in calls):
                return self._run_as_tree(calls)
            batches: dict[Link, list[Call]] = {}
            for call, layout in zip(calls, layouts, strict=True):
                for link, positions in (layout or {}).items():
                    batches.setdefault(link, []).append(call if call.columns is None else call.part(positions))
            answers = self._gather({link: link.send("run", batch) for link, batch in batches.items()})
            if self._settled:
                self._losses.clear()
                replies = {link: iter(answer) for link, answer in answers.items()}
                return [self._merge(call, layout, replies) for call, layout in zip(calls, layouts, strict=True)]

    def _run_as_tree(self, calls: Sequence[Call]) -> list[Reply | IterationLostError]:
        """The driver talks to √W of the W workers, and each of those to as many."""
        places: dict[Link, tuple[int, ...]] = {}
        for i, call in enumerate(calls):
            for link in self._iterations[call.iteration]:
                places[link] = (*places.get(link, ()), i)
        links, size = list(places), math.isqrt(len(places) - 1) + 1
        teams = [links[first : first + size] for first in range(0, len(links), size)]
        answers = self._gather(
            {team[0]: team[0].send_through(calls, {link: places[link] for link in team}) for team in teams}
        )
        if self._settled and None not in answers.values():
            self._relay_failures = 0
            return [reduce(replies) for replies in zip(*answers.values(), strict=True)]
        self._relay_failures += 1
        return [IterationLostError() for _ in calls]

    def close(self) -> None:
        self.threads.close()
        links, self._links = self._links, {}
        self._owners, self._iterations, self._gathered, self._at_hand = [], {}, {}, {}
        if self._client.status == "running":
            for unanswered in wait([link.close() for link in links.values()], timeout=2).not_done:
                unanswered.cancel()

    def _layout(self, call: Call) -> Layout | None:
        if call.columns is None:
            return self._iterations.get(call.iteration)
        owners = self._owner_of[call.columns]
        layout = {link: np.flatnonzero(owners == i) for i, link in enumerate(self._links.values())}
        return {link: positions for link, positions in layout.items() if len(positions)}

    def _merge(
        self, call: Call, layout: Layout | None, replies: Mapping[Link, Iterator[Reply]]
    ) -> Reply | IterationLostError:
        if layout is None:
            return IterationLostError()
        if call.starts_iteration:
            self._iterations[call.iteration] = layout
        return merge([next(replies[link]) for link in layout], list(layout.values()))

    def _gather(self, futures: Mapping[Link, Future[Any]]) -> dict[Link, Any]:
        answers = {}
        for link, future in futures.items():
            with self._surviving(link):
                answers[link] = link.receive(future)
        return answers

    @contextmanager
    def _surviving(self, link: Link) -> Iterator[None]:
        """Drop the link if its worker turns out to be lost."""
        try:
            yield
        except WorkerLostError as reason:
            log.warning("%s is lost (%s); its blocks go to other workers.", link.name, reason)
            self._links.pop(link.address, None)
            self._at_hand.pop(link, None)
            self._roster.shun(link.address)
            self._settled = False
            self._losses.update(block for block, owner in enumerate(self._owners) if owner is link)
            if self._client.status == "running":
                link.close()
            if max(self._losses.values(), default=0) >= _MOST_LOSSES:
                raise RuntimeError(
                    f"{_MOST_LOSSES} workers in a row were lost while holding the same block; the last was "
                    f"{link.address}. They may be running out of memory or time: see their logs."
                ) from reason

    def _has_newcomers(self) -> bool:
        room = len(self._links) < len(self.pieces)
        return room and self._roster.is_stale and not self._links.keys() >= self._roster.look().keys()

    def _settle(self) -> None:
        """Go on until every block is loaded on a living worker and every worker has its share."""
        self._settled = False
        while not self._settled:
            self._connect(self._roster.look() if self._links else self._roster.wait())
            self._settled = bool(self._links)
            if self._links:
                self._move_blocks()
        self._iterations.clear()
        self._owner_of = self._by_feature(self._owners)

    def _by_feature(self, owners: Sequence[Link | None]) -> Indices:
        """Each feature's worker, by its place among the links; −1 if it has none."""
        numbers = {link: i for i, link in enumerate(self._links.values())}
        return np.array([*(numbers.get(owner, -1) if owner else -1 for owner in owners), -1])[self._homes]

    def _connect(self, workers: Workers) -> None:
        addresses = [address for address in workers if address not in self._links]
        room = len(self.pieces) - len(self._links)
        fresh = [Link(self._client, address, workers[address], self._n_threads) for address in addresses[:room]]
        self._links |= {link.address: link for link in fresh}
        for step in Link.greet, lambda link: link.launch(self.pieces[0].matrix.shape[1]), Link.ready:
            for link in fresh:
                if link.address in self._links:
                    with self._surviving(link):
                        step(link)
        self._gather(
            {link: link.send("begin", self._rows, link.memory_limit) for link in fresh if link.address in self._links}
        )

    def _move_blocks(self) -> None:
        links, before = list(self._links.values()), self._by_feature(self._owners)
        self._owners = list(place(self._owners, {link: link.n_threads for link in links}))
        after = self._by_feature(self._owners)
        moving = before != after
        leaving = {links[i]: np.flatnonzero(moving & (before == i)) for i in np.unique(before[moving]) if i >= 0}
        self._at_hand |= self._gather({link: link.send("release", features) for link, features in leaving.items()})
        arriving: dict[Link, list[Piece]] = {}
        for piece in self.pieces:
            features = piece.features[moving[piece.start : piece.stop]]
            for i in np.unique(after[features]):
                arriving.setdefault(links[i], []).append(piece.only(features[after[features] == i]))
        while arriving := {link: pieces for link, pieces in arriving.items() if pieces and link.address in self._links}:
            self._at_hand |= self._gather(self._load_some(arriving))
        log.debug("Blocks per worker: %s", [self._owners.count(link) for link in links])

    def _load_some(self, arriving: dict[Link, list[Piece]]) -> dict[Link, Future[Any]]:
        """Start loading, and take off `arriving` what was started: all that is on disk, else a piece per thread."""
        matrix, batches = self.pieces[0].matrix, {}
        for link, pieces in arriving.items():
            count = len(pieces) if matrix.on_disk else link.n_threads
            batches[link], pieces[:count] = pieces[:count], []
        if not isinstance(matrix, DaskMatrix):
            return {
                link: link.send("adopt", [piece.portable() for piece in batch], self._needs)
                for link, batch in batches.items()
            }
        tasks = {
            link: [link.deliver(p.start, matrix.array[:, p.start : p.stop]) for p in batch]
            for link, batch in batches.items()
        }
        futures = {}
        for link, batch in batches.items():
            with self._surviving(link):
                for task in tasks[link]:
                    link.finish(task)
                futures[link] = link.send(
                    "adopt_delivered", [(p.start, p.stop, p.kept) for p in batch], matrix.genotypes, self._needs
                )
        return futures
