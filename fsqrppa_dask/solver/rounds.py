"""Advance several fits side by side, so that they share round trips and passes over X.

A fit is a generator. It yields a `Call` for the workers, a `Pass` over all of X, or a function to run on
the coordinator's threads, and is sent the result.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._types import Floats
from ..engine.calls import Call, Engine

T = TypeVar("T")


class Pass(NamedTuple):
    """Asks for the products of all columns, centred by `mean`, with the rows of `vectors`."""

    mean: Floats
    vectors: Floats


Steps = Generator[Call | Pass | Callable[[], Any], Any, T]


def run_together(
    engine: Engine,
    fits: Sequence[Steps[T]],
    between_rounds: Callable[[], None] = lambda: None,
    on_failure: Callable[[], None] = lambda: None,
) -> list[T]:
    """The results of `fits`. A pass waits until every fit has asked for one or is done.

    The callbacks run only while every fit is waiting.
    """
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
            between_rounds()
            answers = _answer(engine, waiting)
        except BaseException:
            on_failure()
            raise


def _answer(engine: Engine, waiting: dict[int, Any]) -> dict[int, Any]:
    if calls := {i: request for i, request in waiting.items() if isinstance(request, Call)}:
        return dict(zip(calls, engine.run(list(calls.values())), strict=True))
    if jobs := {i: request for i, request in waiting.items() if callable(request)}:
        return dict(zip(jobs, engine.threads.map(lambda job: job(), list(jobs.values())), strict=True))
    return dict(zip(waiting, _share_pass(engine, list(waiting.values())), strict=True))


def _share_pass(engine: Engine, passes: list[Pass]) -> list[Floats]:
    means = {id(request.mean): request.mean for request in passes}
    sizes = [len(request.vectors) for request in passes]
    centring = np.repeat([list(means).index(id(request.mean)) for request in passes], sizes)
    vectors = np.concatenate([request.vectors for request in passes])
    table = np.column_stack(list(means.values()))
    (reply,) = engine.run([Call("correlate", np.arange(len(table)), (table,), (vectors, centring))])
    assert not isinstance(reply, Exception)
    engine.n_passes += 1
    return np.split(np.ascontiguousarray(reply.by_column.T), np.cumsum(sizes)[:-1])
