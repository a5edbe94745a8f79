"""What the solver asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from ..data.matrix import Piece
from .requests import Request
from .threads import Threads


class Needs(Enum):
    """How much of X a job must have at hand, which decides whether it can be streamed."""

    ONE_PASS = auto()
    WORKING_SET = auto()
    ALL_COLUMNS = auto()


class Engine(ABC):
    """Workers that hold the blocks of one X. Use it as a context manager: leaving frees their memory."""

    pieces: Sequence[Piece]
    threads: Threads
    """For the driver's own work."""
    column_limit: int
    """How many columns the workers can keep at hand between passes."""
    n_passes = 0
    """Products of all of X with θ so far. The fits that share one count it once."""

    @abstractmethod
    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        """One round trip: for each request its reply, or an `IterationLostError`."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
