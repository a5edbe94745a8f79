"""Advance several fits side by side, so that they share round trips and passes over X.

A fit is a generator. With `yield from` it calls `ask` for the workers, `compute` for the driver's threads, `burst` for
a run of an iteration's steps, or `screening.screen` for a pass, and gets the result.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, TypeVar

from .._signals import raise_if_stopped
from ..engine.base import Engine
from ..engine.requests import ColumnRequest, Continuation, Handle, Request

T = TypeVar("T")


class SharedPass(ABC):
    """One fit's part of a pass. It waits until every fit has asked for one or is done."""

    @classmethod
    @abstractmethod
    def together(cls, passes: Sequence[Self]) -> ColumnRequest[list[Any]]:
        """The request whose reply has an item for each."""


class _Burst(NamedTuple):
    handle: Handle
    steps: Generator[Any, Any, None]


Steps = Generator[Request[Any] | SharedPass | _Burst | Callable[[], Any], Any, T]


def ask(request: Request[T]) -> Steps[T]:
    return (yield request)


def compute(job: Callable[[], T]) -> Steps[T]:
    return (yield job)


def burst(handle: Handle, steps: Steps[None]) -> Steps[None]:
    """`steps` only continue the iteration `handle`, and touch nothing that other fits share.

    Where round trips cost nothing, they run to their end without waiting for other fits, so their panel stays in cache.
    """
    if not (yield _Burst(handle, steps)):
        yield from steps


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
            raise_if_stopped()
            between_requests()
            answers = _answer(engine, waiting)
        except BaseException:
            on_failure()
            raise


def _answer(engine: Engine, waiting: dict[int, Any]) -> dict[int, Any]:
    bursts = {i: item for i, item in waiting.items() if isinstance(item, _Burst)}
    if remote := [i for i, item in bursts.items() if len(waiting) == 1 or not engine.runs_here(item.handle)]:
        return dict.fromkeys(remote, False)
    if requests := {i: item for i, item in waiting.items() if isinstance(item, (Continuation, ColumnRequest))}:
        return dict(zip(requests, engine.run(list(requests.values())), strict=True))
    if jobs := {i: item for i, item in waiting.items() if callable(item)}:
        return dict(zip(jobs, engine.threads.map(lambda job: job(), list(jobs.values())), strict=True))
    if bursts:
        _run_bursts(engine, list(bursts.values()))
        return dict.fromkeys(bursts, True)
    passes = list(waiting.values())
    (replies,) = engine.run([passes[0].together(passes)])
    engine.n_passes += 1
    return dict(zip(waiting, replies, strict=True))


def _run_bursts(engine: Engine, bursts: Sequence[_Burst]) -> None:
    """A thread for each if there are enough of them, and otherwise all threads for one after another."""
    failed = threading.Event()

    def run(one: _Burst) -> None:
        try:
            with suppress(StopIteration):
                request = next(one.steps)
                while not failed.is_set():
                    request = one.steps.send(engine.run([request])[0])
        except BaseException:
            failed.set()
            raise

    engine.threads.map(run, bursts, float("inf") if len(bursts) >= 2 * engine.threads.count else 0.0)
