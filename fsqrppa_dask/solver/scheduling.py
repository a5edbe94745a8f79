"""Advance many fits side by side, so that they share round trips and passes over X.

A fit is a generator. With `yield from` it calls `ask` for the workers, `compute` for the driver's threads, `burst` for
a run of an iteration's steps, `together` for further fits, or a function such as `screening.screen` for a pass.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextvars import Context, copy_context
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from .._signals import raise_if_stopped
from ..engine.base import Engine
from ..engine.requests import Broadcast, Request
from ..engine.worker import Handle

T = TypeVar("T")


class SharedPass(ABC):
    """One fit's part of a pass. It waits until every fit has asked for one or is done."""

    rank: ClassVar[int] = 0
    """The kind with the lowest rank goes first, so that fits that began late catch up."""

    @classmethod
    @abstractmethod
    def together(cls, passes: Sequence[Self]) -> Broadcast[list[Any]]:
        """The request whose reply has an item for each."""

    @staticmethod
    def n_passes(replies: Sequence[Any]) -> int:
        """How often that request multiplied all of X with θ."""
        return 0


class _Burst(NamedTuple):
    handle: Handle
    steps: Generator[Any, Any, None]


class _Fork(NamedTuple):
    fits: Sequence[Generator[Any, Any, Any]]


Steps = Generator[Request[Any] | SharedPass | _Burst | _Fork | Callable[[], Any], Any, T]


def ask(request: Request[T]) -> Steps[T]:
    return (yield request)


def compute(job: Callable[[], T]) -> Steps[T]:
    return (yield job)


def together(fits: Sequence[Steps[T]]) -> Steps[list[T]]:
    """Their results. An error in one ends the others, and is raised here."""
    return (yield _Fork(fits)) if fits else []


def burst(handle: Handle, steps: Steps[None]) -> Steps[None]:
    """`steps` only continue the iteration `handle`, and touch nothing that other fits share.

    Where round trips cost nothing, they run to their end without waiting for other fits, so their panel stays in cache.
    """
    if not (yield _Burst(handle, steps)):
        yield from steps


class _Strand:
    """A generator under way, with the context variables of the one that forked it."""

    def __init__(self, steps: Steps[Any], parent: "_Strand | None") -> None:
        self.steps, self.parent = steps, parent
        self.context: Context = copy_context() if parent is None else parent.context.copy()
        self.children: list[_Strand] = []
        self.is_over = False
        self.result: Any = None

    def resume(self, answer: Any) -> Any:
        return self.context.run(self.steps.throw if isinstance(answer, Exception) else self.steps.send, answer)

    def end(self) -> None:
        self.is_over = True
        for child in self.children:
            child.end()
        self.steps.close()


def run(
    engine: Engine,
    fit: Steps[T],
    between_requests: Callable[[], None] = lambda: None,
    on_failure: Callable[[], None] = lambda: None,
) -> T:
    """The result of `fit`. The callbacks run only while every fit is waiting."""
    root = _Strand(fit, None)
    waiting: dict[_Strand, Any] = {}
    answers: dict[_Strand, Any] = {root: None}
    while True:
        for strand, answer in answers.items():
            _advance(strand, answer, waiting)
        if root.is_over:
            return root.result
        waiting = {strand: item for strand, item in waiting.items() if not strand.is_over}
        try:
            raise_if_stopped()
            between_requests()
            answers = _answer(engine, waiting)
        except BaseException:
            on_failure()
            raise


def _advance(strand: _Strand, answer: Any, waiting: dict[_Strand, Any]) -> None:
    """Until it waits again, and then whatever it forks, or whatever waited for its end."""
    if strand.is_over:
        return
    parent = strand.parent
    try:
        item = strand.resume(answer)
    except StopIteration as stop:
        strand.is_over, strand.result = True, stop.value
    except Exception as error:
        if parent is None:
            raise
        for child in parent.children:
            child.end()
        _advance(parent, error, waiting)
        return
    if strand.is_over:  # outside the handler, or a later error's traceback would print the result, with people's values
        if parent is not None and all(child.is_over for child in parent.children):
            results, parent.children = [child.result for child in parent.children], []
            _advance(parent, results, waiting)
    elif isinstance(item, _Fork):
        waiting.pop(strand, None)
        children = strand.children = [_Strand(fit, strand) for fit in item.fits]
        for child in children:
            _advance(child, None, waiting)
    else:
        waiting[strand] = item


def _answer(engine: Engine, waiting: dict[_Strand, Any]) -> dict[_Strand, Any]:
    bursts = {i: item for i, item in waiting.items() if isinstance(item, _Burst)}
    if remote := [i for i, item in bursts.items() if len(waiting) == 1 or not engine.runs_here(item.handle)]:
        return dict.fromkeys(remote, False)
    if requests := {i: item for i, item in waiting.items() if isinstance(item, Request)}:
        return dict(zip(requests, engine.run(list(requests.values())), strict=True))
    if jobs := {i: item for i, item in waiting.items() if callable(item)}:
        return dict(zip(jobs, engine.threads.map(_result_or_error, list(jobs.values())), strict=True))
    if bursts:
        return dict(zip(bursts, _run_bursts(engine, list(bursts.values())), strict=True))
    first = min(waiting.values(), key=lambda item: item.rank)
    passes = {i: item for i, item in waiting.items() if type(item) is type(first)}
    (replies,) = engine.run([first.together(list(passes.values()))])
    engine.n_passes += first.n_passes(replies)
    return dict(zip(passes, replies, strict=True))


def _result_or_error(job: Callable[[], T]) -> T | Exception:
    try:
        return job()
    except Exception as error:
        return error


def _run_bursts(engine: Engine, bursts: Sequence[_Burst]) -> list[bool | Exception]:
    """A thread for each if there are enough of them, and otherwise all threads for one after another."""
    failed = threading.Event()

    def run_one(one: _Burst) -> bool | Exception:
        reply = None
        try:
            while not failed.is_set():
                if isinstance(request := _result_or_error(partial(one.steps.send, reply)), Exception):
                    return isinstance(request, StopIteration) or request
                (reply,) = engine.run([request])
        except BaseException:
            failed.set()
            raise
        return False

    return engine.threads.map(run_one, bursts, float("inf") if len(bursts) >= 2 * engine.threads.count else 0.0)
