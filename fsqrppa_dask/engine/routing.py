"""Divide requests among workers, or among teams of them, and put the replies together again."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Indices
from .requests import ColumnRequest, Request

NOWHERE = np.empty(0, np.intp)


class ActorId(NamedTuple):
    """An actor."""

    address: str
    key: str


Layout = dict[ActorId, Indices]
"""The workers that hold a request's columns, and the ascending places of those columns in the request."""


class Order(NamedTuple):
    """Requests, and where each is to run."""

    requests: Sequence[Request[Any]]
    layouts: Sequence[Layout]

    @property
    def actors(self) -> list[ActorId]:
        return list(dict.fromkeys(actor for layout in self.layouts for actor in layout))

    def for_team(self, team: Sequence[ActorId]) -> "Assignment":
        numbers, requests, layouts, positions = [], [], [], []
        for number, (request, layout) in enumerate(zip(self.requests, self.layouts, strict=True)):
            if own := {actor: layout[actor] for actor in team if actor in layout}:
                places = np.sort(np.concatenate(list(own.values()))) if len(own) > 1 else next(iter(own.values()))
                numbers.append(number)
                requests.append(request.part(places) if isinstance(request, ColumnRequest) else request)
                layouts.append({actor: places.searchsorted(at) for actor, at in own.items() if len(team) > 1})
                positions.append(places)
        return Assignment(Order(requests, layouts), numbers, positions)

    def merge(self, assignments: Sequence["Assignment"], replies: Sequence[Sequence[Any]]) -> list[Any]:
        """From each team's replies to its assignment."""
        parts: list[tuple[list[Any], list[Indices]]] = [([], []) for _ in self.requests]
        for assignment, own in zip(assignments, replies, strict=True):
            for number, reply, places in zip(assignment.numbers, own, assignment.positions, strict=True):
                parts[number][0].append(reply)
                parts[number][1].append(places)
        return [request.merge(*part) for request, part in zip(self.requests, parts, strict=True)]


class Assignment(NamedTuple):
    """A team's part of an order: which of its requests, and which of their columns."""

    order: Order
    numbers: list[int]
    positions: list[Indices]


def halves(actors: Sequence[ActorId]) -> Iterator[Sequence[ActorId]]:
    """Teams of all but the first actor, each half of those that remain.

    Their leaders do the same, so a vector reaches W workers after log₂ W transfers, the fewest that are possible.
    """
    while len(actors) > 1:
        actors, team = actors[: (len(actors) + 1) // 2], actors[(len(actors) + 1) // 2 :]
        yield team
