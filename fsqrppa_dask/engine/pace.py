"""Notice a worker that holds the others up."""

from collections import Counter
from collections.abc import Mapping

from .routing import ActorId

_LEAST_WINDOW = 2.0
"""Seconds of waiting for workers over which their speeds are compared."""
_WORTH_MOVING = 1.5
"""The time of the slowest, over that which all would take with shares in proportion to their speeds."""


class Pace:
    """The same worker must be slow in two windows in a row, since compiling or a busy disk passes."""

    def __init__(self) -> None:
        self._least, self._window, self._waited = _LEAST_WINDOW, _LEAST_WINDOW, 0.0
        self._spent: Counter[ActorId] = Counter()
        self._suspect: ActorId | None = None

    def restart(self, seconds_moving: float) -> None:
        """After blocks have moved. Moving them again must repay what that took."""
        self._window, self._waited, self._suspect = max(self._least, seconds_moving), 0.0, None
        self._spent.clear()

    def record(self, seconds: Mapping[ActorId, float]) -> None:
        if len(seconds) > 1:
            self._spent.update(seconds)
            self._waited += max(seconds.values())

    @property
    def is_due(self) -> bool:
        return self._waited >= self._window

    def speeds(self, n_blocks: Mapping[ActorId, int]) -> dict[ActorId, float] | None:
        """End a window. If blocks should move, gives how many each worker gets through in a second."""
        spent, self._spent, self._waited = self._spent, Counter(), 0.0
        speeds = {actor: n_blocks[actor] / seconds for actor, seconds in spent.items()}
        (slowest, longest), even = spent.most_common(1)[0], sum(n_blocks[m] for m in spent) / sum(speeds.values())
        before, self._suspect = self._suspect, slowest if longest > _WORTH_MOVING * even else None
        if self._suspect is None or before != slowest:
            return None
        self._least *= 2
        return speeds
