"""Which worker owns which block."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from .._types import Indices
from ..data.matrix import Piece

W = TypeVar("W", bound=Hashable)


def place(owners: Sequence[W | None], power: Mapping[W, float], room: Mapping[W, float] | None = None) -> list[W]:
    """Owners for all blocks, in proportion to the workers' `power`, moving few of those that have one.

    If all fit in the workers' `room`, nobody gets more than that. Neighbouring blocks go to different workers, because
    the features that matter tend to cluster.
    """
    most = room if room and sum(room.values()) >= len(owners) else dict.fromkeys(power, np.inf)
    placed = [owner if owner in power else None for owner in owners]
    load = {worker: placed.count(worker) for worker in power}

    def burden(worker: W, more: int = 0) -> tuple[bool, float]:
        return load[worker] + more > most[worker], (load[worker] + more) / power[worker]

    def least_loaded() -> W:
        return min(power, key=lambda worker: burden(worker, 1))

    for block, owner in enumerate(placed):
        if owner is None:
            placed[block] = taker = least_loaded()
            load[taker] += 1
    for block in sorted(range(len(placed)), key=lambda block: block * 0.6180339887 % 1):
        owner, taker = placed[block], least_loaded()
        assert owner is not None
        if burden(taker, 1) < burden(owner):
            placed[block] = taker
            load[owner] -= 1
            load[taker] += 1
    return [owner for owner in placed if owner is not None]


def homes(pieces: Sequence[Piece], group: Indices | None) -> Indices:
    """For each feature the block whose owner holds it: its own, that of its group's first feature, or −1."""
    home = np.full(pieces[0].matrix.shape[1], -1)
    for number, piece in enumerate(pieces):
        home[piece.start : piece.stop] = number
    if group is None:
        return home
    _, first, member_of = np.unique(group, return_index=True, return_inverse=True)
    return np.where(group > 0, home[first][member_of], home)
