"""One worker's actor as the driver sees it, from its launch to its end."""

import asyncio
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .._runtime import log, seconds, setting
from .._version import __version__
from .actor import Actor, deliver, look_busy
from .dask_adapter import Rpc, on_loop
from .link import Link, WorkerLostError, message_for
from .routing import ActorId
from .sockets import POLL
from .worker import Briefing

T = TypeVar("T")
A = ParamSpec("A")

_DIRECT_TIMEOUT = 5
_CLOSE_TIMEOUT = 2


class Pending(Generic[T]):
    """A result on its way from a `Actor`."""


def _version_probe() -> Any:
    """A nested function is pickled by value, so it runs on a worker that lacks this package."""

    def installed() -> str:
        try:
            return f"version {__import__('fsqrppa_dask').__version__}"
        except Exception as error:
            return f"no working copy ({error!r})"

    return installed


class RemoteWorker:
    def __init__(
        self, client: Any, address: str, about: dict[str, Any], briefing: Briefing, n_threads: int | None
    ) -> None:
        self._client, self.address, self.about, self._briefing = client, address, about, briefing
        self.n_threads: int = n_threads or about["nthreads"]
        self.memory_limit: float | None = about["memory_limit"] or None
        self.idle_bytes = 0.0
        self.name = f"Worker {address}" if about["name"] == address else f"Worker {about['name']} at {address}"
        self.actor = ActorId(address, f"fsqr-host-{uuid.uuid4().hex}")
        self.link = Link(client, Rpc.through_scheduler(client, address), self.actor, seconds("worker-timeout"))
        self.seconds: dict[ActorId, float] = {}
        """What the latest answer took."""
        self._own_sockets = bool(setting("own-sockets"))
        self._tasks: list[Any] = []
        """The actor, and once that is ready its `look_busy`. None are added after `close`."""
        self._lock, self._closed = threading.Lock(), False
        self._asking: Future[int] | None = None
        self._n_read = 0

    def open(self) -> None:
        """Check the worker's copy of the package, and start its actor. That waits while it is paused or busy."""
        link, briefing, direct = self.link, self._briefing, self._try_direct()
        found = link.within(link.track(link.rpc.run(_version_probe())), link.timeout)
        if found != f"version {__version__}":
            raise RuntimeError(
                f"{self.name} has {found} of fsqrppa-dask, and this process has version {__version__}. "
                "Install the same version for every worker."
            )
        arguments = self.actor, link.timeout, self._own_sockets
        self.finish(self._submit(Actor, *arguments, actor=True, key=self.actor.key, priority=100))
        self._submit(look_busy, self.actor.key, pure=False)
        if direct and self._own_sockets:
            link.open_socket()
        begun = self.send(Actor.begin, briefing, self.n_threads, self.memory_limit)
        self.idle_bytes, self.memory_limit = self.receive(begun)

    def _submit(self, *task: Any, **options: Any) -> Any:
        with self._lock:
            if self._closed:
                raise WorkerLostError("the fit has ended")
            self._tasks.append(self._client.submit(*task, workers=[self.address], **options))
            return self._tasks[-1]

    def _try_direct(self) -> bool:
        """Talking to the worker itself halves a round trip. Behind a firewall the scheduler relays."""
        if direct := Rpc.direct(self._client, self.address):
            try:
                self.link.within(self.link.track(direct.ping()), min(_DIRECT_TIMEOUT, self.link.timeout))
                self.link.rpc = direct
            except WorkerLostError:
                log.info("%s cannot be reached directly; going through the scheduler.", self.name)
        return self.link.rpc is direct

    def send(self, method: Callable[Concatenate[Actor, A], T], /, *args: A.args, **_: A.kwargs) -> Pending[T]:
        """Start a method of the `Actor`, with positional arguments; `receive` gives its result."""
        self.link.send(message_for(method, *args))
        return Pending()

    def receive(self, pending: Pending[T]) -> T:
        result, remote_traceback, self.seconds = self.link.receive()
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

    def blocks_read(self) -> int:
        """As last heard; it asks again without waiting."""
        if self._asking is None or self._asking.done():
            if self._asking is not None and not self._asking.cancelled() and not self._asking.exception():
                self._n_read = self._asking.result()
            self._asking = self.link.call("blocks_read")
        return self._n_read

    def deliver(self, start: int, part: Any) -> Any:
        """Have the cluster compute part of a Dask array for the actor; `finish` waits for that."""
        computed = self._client.compute(part, workers=[self.address], allow_other_workers=True)
        return self._client.submit(deliver, self.actor.key, start, computed, workers=[self.address], pure=False)

    def finish(self, task: Any) -> None:
        """Wait for a Dask task that is pinned to this worker."""
        began, link = time.monotonic(), self.link
        while not task.done():
            time.sleep(min(0.002 + (waited := time.monotonic() - began) / 20, POLL))
            if waited > POLL:
                link.check_pulse()
        if task.status == "error":
            link.within(link.track(link.pulse()), 2 * link.timeout)
            raise task.exception(timeout=link.timeout)
        if task.status != "finished":
            raise WorkerLostError(f"its task was {task.status}")

    def close(self) -> Future[Any] | None:
        """Tell the actor to free its memory, and let Dask forget it."""
        with self._lock:
            tasks, self._tasks, self._closed = self._tasks, [], True
        self.link.close()
        if len(tasks) < 2 or self._client.status != "running":
            return None
        telling = asyncio.wait_for(self.link.rpc.call_actor(self.actor.key, "close"), _CLOSE_TIMEOUT)
        closing = on_loop(self._client, telling)
        closing.add_done_callback(lambda _: tasks.clear())  # released sooner, the actor could go before it is told
        return closing
