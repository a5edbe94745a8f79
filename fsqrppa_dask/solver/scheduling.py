"""Advance several fits side by side, so that they share round trips and passes over X.

A fit is a generator. With `yield from` it calls `ask` for the workers, `compute` for the driver's threads, or
`screening.screen` for a pass, and gets the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, Self, TypeVar

from ..engine.base import Engine
from ..engine.requests import ColumnRequest, Continuation, Request

T = TypeVar("T")


class SharedPass(ABC):
    """One fit's part of a pass. It waits until every fit has asked for one or is done."""

    @classmethod
    @abstractmethod
    def together(cls, passes: Sequence[Self]) -> ColumnRequest[list[Any]]:
        """The request whose reply has an item for each."""


Steps = Generator[Request[Any] | SharedPass | Callable[[], Any], Any, T]


def ask(request: Request[T]) -> Steps[T]:
    return (yield request)


def compute(job: Callable[[], T]) -> Steps[T]:
    return (yield job)


def run_alone(engine: Engine, fit: Steps[T]) -> T:
    return run_together(engine, [fit])[0]


def run_together(
    engine: Engine,
    fits: Sequence[Steps[T]],
    between_requests: Callable[[], None] = lambda: None,
    on_failure: Callable[[], None] = lambda: None,
) -> list[T]:
    """The results of `fits`. The callbacks run only while every fit is waiting."""
    results: list[Any] = [None] * len(fits)
    waiting: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(fits)))
    while True:
        for i, answer in answers.items():
            try:
                waiting[i] = fits[i].throw(answer) if isinstance(answer, Exception) else fits[i].send(answer)
            except StopIteration as stop:
                results[i] = stop.value
                waiting.pop(i, None)
        if not waiting:
            return results
        try:
            between_requests()
            answers = _answer(engine, waiting)
        except BaseException:
            on_failure()
            raise


def _answer(engine: Engine, waiting: dict[int, Any]) -> dict[int, Any]:
    if requests := {i: item for i, item in waiting.items() if isinstance(item, (Continuation, ColumnRequest))}:
        return dict(zip(requests, engine.run(list(requests.values())), strict=True))
    if jobs := {i: item for i, item in waiting.items() if callable(item)}:
        return dict(zip(jobs, engine.threads.map(lambda job: job(), list(jobs.values())), strict=True))
    passes = list(waiting.values())
    (replies,) = engine.run([passes[0].together(passes)])
    engine.n_passes += 1
    return dict(zip(waiting, replies, strict=True))
