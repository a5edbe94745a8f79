"""An iteration under way: the parts that hold its coefficients."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._types import Indices
from .calls import Call, Reply, merge, reduce
from .threads import Threads


class Parts(NamedTuple):
    """Each part has `beta` for its `positions` among the iteration's columns, and a `step` that returns a `Reply`."""

    parts: list[Any]
    positions: list[Indices]
    cost: float
    """Roughly the bytes that a step reads."""

    def answer(self, call: Call, threads: Threads) -> Reply:
        """A call without columns names one of the two methods below."""
        return getattr(self, call.method)(threads, *call.shared[1:])

    def step(self, threads: Threads, *args: Any) -> Reply:
        """The only work of a round of the iteration."""
        if len(self.parts) == 1:
            return self.parts[0].step(*args)
        return reduce(threads.map(lambda part: part.step(*args), self.parts, self.cost))

    def coefficients(self, threads: Threads) -> Reply:
        return merge([Reply(part.beta) for part in self.parts], self.positions)

    @staticmethod
    def join(shares: Sequence["Parts"], positions: Sequence[Indices]) -> "Parts":
        """From those of several workers, whose columns stand at `positions`."""
        places = [where[at] for share, where in zip(shares, positions, strict=True) for at in share.positions]
        return Parts([part for share in shares for part in share.parts], places, sum(share.cost for share in shares))
