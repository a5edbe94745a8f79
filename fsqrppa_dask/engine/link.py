"""The way from the driver, or from a worker, to one actor. No wait is without a deadline, yet long work is never cut
short: what must arrive in time is the answer to a ping.
"""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from .._runtime import log
from .dask_adapter import Rpc, is_listed, on_loop, tls_to_connect
from .routing import ActorId
from .sockets import POLL, Socket

_NOTICEABLE = 0.005
"""Seconds. A longer wait for an answer is the worker's or its network's doing, and no usual overhead."""


class WorkerLostError(Exception):
    pass


class Answer(NamedTuple):
    result: Any
    traceback: str | None
    """If the result is an error."""
    seconds: dict[ActorId, float]
    """What each worker that had a hand in it took."""


def message_for(method: Callable[..., Any], *args: Any) -> bytes:
    """The message that has an actor run one of its methods."""
    return pickle.dumps((method, args), protocol=5)


class Link:
    """`node` is the Dask client or worker at this end. Each `send` is followed by one `receive`."""

    def __init__(self, node: Any, rpc: Rpc, actor: ActorId, timeout: float) -> None:
        self._node, self.rpc, self.actor, self.timeout = node, rpc, actor, timeout
        self.on_wait: Callable[[], None] = lambda: None
        self._socket: Socket | None = None
        self._reply: Future[bytes] | Exception | None = None
        self._sent_at = 0.0
        self._ping: Future[Any] | None = None
        self._open: set[Future[Any]] = set()
        self._closed = False

    def open_socket(self) -> None:
        """Use a socket of our own from now on, if the worker can be reached on one."""
        if offer := pickle.loads(self.within(self.call("offer"), self.timeout)):
            self._socket = Socket.take_up(offer, tls_to_connect(self._node, self.actor.address))
        if self._socket is None:
            log.info(
                "%s takes no socket of our own, so its work goes through Dask's port, which is slower.",
                self.actor.address,
            )
        if self._closed:
            self.close()

    def call(self, method: str, *args: bytes) -> Future[Any]:
        """A coroutine of the actor, through Dask."""
        return self.track(self.rpc.call_actor(self.actor.key, method, *args))

    def send(self, message: bytes) -> None:
        """A failure shows in `receive`."""
        self._sent_at, self._reply = time.perf_counter(), None
        if self._socket is None:
            self._reply = self.call("call", message)
            return
        try:
            self._socket.send(message, self.check_pulse)
        except (OSError, WorkerLostError) as error:
            self._reply = error

    def receive(self) -> Answer:
        began = time.perf_counter()
        try:
            answer: Answer = pickle.loads(self._await_reply())
        except OSError as error:
            raise WorkerLostError(str(error)) from error
        self._ping = None
        if len(answer.seconds) == 1 and time.perf_counter() - began > answer.seconds[self.actor] + _NOTICEABLE:
            answer.seconds[self.actor] = time.perf_counter() - self._sent_at
        return answer

    def _await_reply(self) -> bytes | bytearray:
        if isinstance(reply := self._reply, Exception):
            raise reply
        if reply is None:
            assert self._socket is not None
            return self._socket.receive(self.check_pulse)
        while not wait([reply], POLL).done:
            self.check_pulse()
        return self.within(reply, 0)

    def check_pulse(self) -> None:
        if self._closed:
            raise WorkerLostError("the fit has ended")
        self.on_wait()
        if self._ping is None or self._ping.done():
            if self._ping is not None:
                self.within(self._ping, 0)
            self._ping = self.track(self.pulse())

    async def pulse(self) -> None:
        """Dask keeps trying to connect to a worker that has gone, so meanwhile ask the scheduler whether it has."""
        echo = asyncio.ensure_future(self.rpc.ping())
        try:
            async with asyncio.timeout(self.timeout):
                while not (await asyncio.wait([echo], timeout=POLL * 2))[0]:
                    if not await is_listed(self._node, self.actor.address):
                        raise WorkerLostError("it has left the cluster")
            echo.result()
        except TimeoutError:
            raise WorkerLostError(f"no answer for {self.timeout:g} s") from None
        finally:
            echo.cancel()

    def track(self, coroutine: Any) -> Future[Any]:
        """Start a coroutine that `close` cancels."""
        future = on_loop(self._node, coroutine)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return future

    @staticmethod
    def within(future: Future[Any], limit: float) -> Any:
        try:
            return future.result(limit)
        except WorkerLostError:
            raise
        except Exception as error:  # the actor's own errors come as results, so this is the rpc or the process
            future.cancel()
            raise WorkerLostError(
                f"no answer for {limit:g} s" if isinstance(error, TimeoutError) else repr(error)
            ) from error

    def close(self) -> None:
        self._closed = True
        if self._socket is not None:
            self._socket.close()
        for future in list(self._open):
            future.cancel()
