"""The driver's line to one worker's actor. No wait is without a deadline, yet long work is never cut short:
what must arrive in time is the answer to a ping.
"""

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

from .._runtime import log, seconds
from .._version import __version__
from .actor import Host, Member, deliver, look_busy, message_for
from .dask_adapter import Line, is_listed, on_loop
from .requests import Continuation

T = TypeVar("T")
A = ParamSpec("A")

_POLL = 0.25
_DIRECT_TIMEOUT = 5
_CLOSE_TIMEOUT = 2


class WorkerLostError(Exception):
    pass


class Pending(NamedTuple, Generic[T]):
    """A pickled result on its way from a `Host`."""

    future: Future[bytes]


def _version_probe() -> Any:
    """A nested function is pickled by value, so it runs on a worker that lacks this package."""

    def installed() -> str:
        try:
            return f"version {__import__('fsqrppa_dask').__version__}"
        except Exception as error:
            return f"no working copy ({error!r})"

    return installed


class Connection:
    def __init__(self, client: Any, address: str, about: dict[str, Any], n_threads: int | None) -> None:
        self._client, self.address = client, address
        self.n_threads: int = n_threads or about["nthreads"]
        self.memory_limit: float | None = about["memory_limit"] or None
        self.name = f"Worker {address}" if about["name"] == address else f"Worker {about['name']} at {address}"
        self.timeout: float = seconds("worker-timeout")
        self._key = f"fsqr-host-{uuid.uuid4().hex}"
        self._actor: Any = None
        self._busy: Any = None
        """The `look_busy` task, from when the actor is ready until it is closed."""
        self._line = Line.through_scheduler(client, address)
        self._ping: Future[Any] | None = None
        self._open: set[Future[Any]] = set()

    def greet(self) -> None:
        """Find the way to the worker, and check its copy of the package."""
        if direct := Line.direct(self._client, self.address):
            self._try_direct(direct)
        found = self._within(on_loop(self._client, self._line.run(_version_probe())), self.timeout)
        if found != f"version {__version__}":
            raise RuntimeError(
                f"{self.name} has {found} of fsqrppa-dask, and this process has version {__version__}. "
                "Install the same version for every worker."
            )

    def launch(self, n_features: int) -> None:
        """Ask for the actor; `ready` waits for it."""
        self._actor = self._client.submit(
            Host, n_features, self.n_threads, actor=True, key=self._key, workers=[self.address], priority=100
        )

    def ready(self) -> None:
        self.finish(self._actor, deadline=max(seconds("wait-for-workers"), self.timeout))
        self._busy = self._client.submit(look_busy, self._key, workers=[self.address], pure=False)

    def _try_direct(self, direct: Line) -> None:
        """Talking to the worker itself halves a round trip. Behind a firewall the scheduler relays."""
        try:
            self._within(on_loop(self._client, direct.ping()), min(_DIRECT_TIMEOUT, self.timeout))
            self._line = direct
        except WorkerLostError:
            log.info("%s cannot be reached directly; going through the scheduler.", self.name)

    def send(self, method: Callable[Concatenate[Host, A], T], /, *args: A.args, **_: A.kwargs) -> Pending[T]:
        """Start a method of the `Host`, with positional arguments; `receive` gives its result."""
        return Pending(self._track(self._line.call_actor(self._key, "call", message_for(method, *args))))

    def send_through(
        self, steps: Sequence[Continuation[Any]], members: Mapping["Connection", tuple[int, ...]]
    ) -> Pending[list[Any] | None]:
        """Have this worker, the first of `members`, pass on to each the steps at its places; see `Host.relay`."""
        team = [Member(member.address, member._key, places) for member, places in members.items()]
        message = pickle.dumps((steps, team, self.timeout), protocol=5)
        return Pending(self._track(self._line.call_actor(self._key, "relay", message)))

    def receive(self, pending: Pending[T]) -> T:
        while not wait([pending.future], _POLL).done:
            self._check_pulse()
        self._ping = None
        result, remote_traceback = pickle.loads(self._within(pending.future, 0))
        if remote_traceback is None:
            return result
        if isinstance(result, FileNotFoundError):
            result = FileNotFoundError(
                f"{self.name} cannot see the store, which must be at the same path on every node: {result}"
            )
        elif isinstance(result, MemoryError):
            result = MemoryError(f"{self.name}: {result}")
        result.add_note(f"{self.name} said:\n{remote_traceback}")
        raise result

    def deliver(self, start: int, part: Any) -> Any:
        """Have the cluster compute part of a Dask array for the actor; `finish` waits for that."""
        computed = self._client.compute(part, workers=[self.address], allow_other_workers=True)
        return self._client.submit(deliver, self._key, start, computed, workers=[self.address], pure=False)

    def finish(self, task: Any, deadline: float = float("inf")) -> None:
        """Wait for a Dask task that is pinned to this worker."""
        began = time.monotonic()
        while not task.done():
            time.sleep(min(0.002 + (waited := time.monotonic() - began) / 20, _POLL))
            if waited > deadline:
                raise WorkerLostError(f"it started no task for {deadline:g} s; it may be paused for lack of memory")
            if waited > _POLL:
                self._check_pulse()
        self._ping = None
        if task.status == "error":
            self._within(self._track(self._pulse()), 2 * self.timeout)
            raise task.exception(timeout=self.timeout)
        if task.status != "finished":
            raise WorkerLostError(f"its task was {task.status}")

    def close(self) -> Future[Any]:
        """Tell the actor to free its memory, and let Dask forget it."""
        for future in list(self._open):
            future.cancel()
        telling = self._line.call_actor(self._key, "close") if self._busy else asyncio.sleep(0)
        tasks, self._actor, self._busy = [self._actor, self._busy], None, None
        closing = self._track(asyncio.wait_for(telling, _CLOSE_TIMEOUT))
        closing.add_done_callback(lambda _: tasks.clear())  # released sooner, the actor could go before it is told
        return closing

    def _track(self, coroutine: Any) -> Future[Any]:
        future = on_loop(self._client, coroutine)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return future

    def _check_pulse(self) -> None:
        if self._ping is None or self._ping.done():
            if self._ping is not None:
                self._within(self._ping, 0)
            self._ping = self._track(self._pulse())

    async def _pulse(self) -> None:
        """Dask keeps trying to connect to a worker that has gone, so meanwhile ask the scheduler whether it has."""
        echo = asyncio.ensure_future(self._line.ping())
        try:
            async with asyncio.timeout(self.timeout):
                while not (await asyncio.wait([echo], timeout=_POLL * 2))[0]:
                    if not await is_listed(self._client, self.address):
                        raise WorkerLostError("it has left the cluster")
            echo.result()
        except TimeoutError:
            raise WorkerLostError(f"no answer for {self.timeout:g} s") from None
        finally:
            echo.cancel()

    @staticmethod
    def _within(future: Future[Any], limit: float) -> Any:
        try:
            return future.result(limit)
        except WorkerLostError:
            raise
        except Exception as error:  # the actor's own errors come as results, so this is the line or the process
            future.cancel()
            raise WorkerLostError(
                f"no answer for {limit:g} s" if isinstance(error, TimeoutError) else repr(error)
            ) from error
