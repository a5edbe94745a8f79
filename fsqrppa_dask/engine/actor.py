"""The Dask actor that houses a `Worker`."""

import asyncio
import pickle
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._types import Indices
from ..io.matrix import InMemory, Piece
from .calls import Call, Needs, Reply, reduce
from .iteration import Parts
from .worker import Worker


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
        self.delivered: dict[int, Any] = {}
        """Parts of a Dask array, by their first feature."""

    async def call(self, message: bytes) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._call, message)

    async def relay(self, message: bytes) -> bytes:
        """Steps for this worker and some others: pass them on, and return the sum of the replies, or None if
        one fails.
        """
        from distributed import get_worker

        calls, members, timeout = pickle.loads(message)
        messages = {
            places: pickle.dumps(("run", ([calls[i] for i in places],)), protocol=5) for _, _, places in members
        }

        async def ask(address: str, key: str, places: tuple[int, ...]) -> bytes:
            return (await get_worker().rpc(address).actor_execute(function="call", actor=key, args=[messages[places]]))[
                "result"
            ]

        try:
            asking = asyncio.gather(*(ask(*member) for member in members[1:]), self.call(messages[members[0][2]]))
            parts: list[list[Reply]] = [[] for _ in calls]
            for (_, _, places), answer in zip(
                [*members[1:], members[0]], await asyncio.wait_for(asking, timeout), strict=True
            ):
                for i, reply in zip(places, pickle.loads(answer)[0], strict=True):
                    parts[i].append(reply)
        except Exception:  # the driver finds out what is wrong by asking each worker itself
            return pickle.dumps((None, None))
        return pickle.dumps(([reduce(replies) for replies in parts], None), protocol=5)

    async def close(self) -> None:
        self.__del__()

    def __del__(self) -> None:
        """Dask drops the actor when its driver has gone."""
        if self._worker is not None:
            self._worker.close()
        self._worker = None
        self.delivered.clear()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _call(self, message: bytes) -> bytes:
        try:
            method, args = pickle.loads(message)
            return pickle.dumps((getattr(self, method)(*args), None), protocol=5)
        except Exception as error:
            try:
                pickle.loads(report := pickle.dumps((error, traceback.format_exc())))
            except Exception:
                report = pickle.dumps((RuntimeError(repr(error)), traceback.format_exc()))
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


def deliver(actor_key: str, start: int, values: Any) -> None:
    """A task that hands part of a Dask array to the actor on its worker."""
    from distributed import get_worker

    get_worker().state.actors[actor_key].delivered[start] = values  # type: ignore[attr-defined]
