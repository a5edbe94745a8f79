"""What the solver asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from .._runtime import progress_bar
from ..data.matrix import Piece
from .requests import Request
from .threads import Threads
from .worker import Handle


class Resources(NamedTuple):
    """The parameters that decide only how a result is reached."""

    client: Any = None
    n_threads: int | None = None
    progress: bool | None = None
    n_blocks: int | None = None


Work = Callable[["Engine", Any, Callable[[Any], None] | None], Any]
"""What a home worker runs, given its engine, what all errands have in common, and a way to send the driver a note.
That is None on the driver's own machine."""


class Errand(Protocol):
    """A whole fit, as the driver holds it."""

    def work(self) -> Work: ...

    def hear(self, note: Any) -> None: ...


E = TypeVar("E", bound=Errand)


class Demand(NamedTuple):
    """The most that one errand asks for."""

    footprint: float
    """In bytes."""
    n_paths: int


class UnhostedError(Exception):
    """Why a worker could not finish an errand."""


class Engine(ABC):
    """Workers that hold the blocks of one X. Use it as a context manager: leaving frees their memory."""

    pieces: Sequence[Piece]
    n_threads: int
    """Of all the workers that are expected."""
    threads: Threads
    """For the driver's own work."""
    n_passes = 0
    """Products of all of X with θ so far. The fits that share one count it once."""

    @abstractmethod
    def column_limit(self, wanted: int = 0) -> int:
        """How many columns can be at hand between passes. It waits for expected workers if that is under `wanted`."""

    @abstractmethod
    def room(self) -> float:
        """Bytes that the fits may take between them, beside X."""

    def at_homes(self, errands: Sequence[E], common: object, demand: Demand) -> Iterator[tuple[E, Any]]:
        """The errands that single workers could run, each with its result as it ends."""
        return iter(())

    @abstractmethod
    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        """One round trip: for each request its reply, or an `IterationLostError`."""

    @abstractmethod
    def runs_here(self, handle: Handle) -> bool:
        """Whether this process holds the iteration whole. Then any thread may `run` its steps."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Reading:
    """A progress bar for the first time that X is read, which for streamed blocks is during the first pass."""

    def __init__(self, progress: bool | None, n_blocks: int) -> None:
        self._bar, self._n_blocks = progress_bar(progress, n_blocks, "reading X", "block"), n_blocks
        self.is_over = bool(self._bar.disable)

    def reached(self, count: int) -> None:
        self._bar.update(max(count - self._bar.n, 0))
        if count >= self._n_blocks:
            self.close()

    def close(self) -> None:
        self.is_over = True
        self._bar.close()
