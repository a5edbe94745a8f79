"""What a fit asks of its workers, round by round."""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from fsqrppa_dask.blocks import GenotypeBlock
from fsqrppa_dask.blocks.estimating import Rounded
from fsqrppa_dask.estimators.traits import Campaign
from fsqrppa_dask.fitting import many, study
from fsqrppa_dask.solver import sifting
from fsqrppa_dask.solver.standardizing import Rows

PHASES = {
    "load": "Reading",
    "Measure": "Moments",
    "Screen": "Passes",
    "Multiply": "Exact products",
    "StartSteps": "Panels",
    "Step": "Iteration",
}


class Round(NamedTuple):
    phase: str
    seconds: float
    rows: int
    columns: int
    products: int
    """Vectors that each column meets."""
    bytes_a_row: int
    """To and from every worker."""
    bytes_a_column: int


def by_phase(trace):
    seconds = Counter()
    for one in trace:
        seconds[one.phase] += one.seconds
    return [seconds[phase] for phase in PHASES]


def _sizes(request, n, p, panels):
    match type(request).__name__:
        case "StartSteps":
            panels[request.handle] = len(request.rows), len(request.columns)
            return *panels[request.handle], 1, 16, 96
        case "Step":
            return *panels[request.handle], 1, 8, 0
        case "Multiply":
            used, dot = np.count_nonzero(request.coef), request.theta is not None
            return n, dot * len(request.columns) + used, 1, 8 * (dot + bool(used)), 32
        case "Screen":
            count = sum(len(path.queries) for path in request.paths)
            sent = 8 * count + 16 * len(request.paths)  # each design comes with its rows and weights
            return n, p, count + 2, sent, 0  # reading a column costs about two products
        case "Measure":
            count = sum(len(trait.recipes) for trait in request.traits)
            return n, p, count, 16 * count, 0
        case "Lend":
            return n, len(request.wanted), 1, 0, 0
    return 0, 0, 0, 0, 0


@contextmanager
def traced():
    """Yields a list that fills with a `Round` for each round trip of the driver, described by its first request."""
    trace, panels, start_engine = [], {}, study.start_engine

    def start(*args):
        began, engine = time.perf_counter(), start_engine(*args)
        (n, p), run = engine.pieces[0].matrix.shape, engine.run
        trace.append(Round("load", time.perf_counter() - began, n, p, 1, 0, 0))

        def timed(requests):
            began, replies, first = time.perf_counter(), run(requests), requests[0]
            sizes = [_sizes(request, n, p, panels) for request in requests]
            trace.append(Round(type(first).__name__, time.perf_counter() - began, *sizes[0]))
            return replies

        engine.run = timed
        return engine

    with patch.object(study, "start_engine", start):
        yield trace


def _clocked(function, seconds):
    """It adds the CPU time of each call to the list `seconds`."""

    def call(*args):
        began, result = time.thread_time(), function(*args)
        seconds.append(time.thread_time() - began)
        return result

    return call


@contextmanager
def work_of_the_driver():
    """Yields a list of the CPU seconds in which it checks, plans and keeps traits. Otherwise it only waits."""
    seconds = []
    with ExitStack() as stack:
        for owner, name in (Campaign, "__init__"), (many.Pending, "begin"), (Campaign, "_keep"):
            stack.enter_context(patch.object(owner, name, _clocked(getattr(owner, name), seconds)))
        yield seconds


_AT_HOME, _TRACES, _PREPARING = many._at_home, [], []
_PREPARATIONS = (Rows, "spread"), (Rounded, "of"), (sifting, "_sizes"), (GenotypeBlock, "dotting")
"""What every worker does with each vector of a pass, however few columns it has."""
PASSES = ("Screen", "Measure")


def trace_homes():
    """On a worker of one thread: keep each trait's requests with their CPU time, and that of all the trait's work."""

    def at_home(task, ledger, engine, *rest):
        trace, panels, run, shape = [], {}, engine.run, engine.pieces[0].matrix.shape

        def timed(requests):
            _PREPARING.clear()
            began, first, replies = time.thread_time(), len(trace), run(requests)
            if type(requests[0]).__name__ in PASSES:
                n, _, count, *_ = _sizes(requests[0], *shape, panels)
                trace.append(Round("Prepare", sum(_PREPARING), n, 0, count, 0, 0))
            seconds = (time.thread_time() - began - sum(one.seconds for one in trace[first:])) / len(requests)
            trace.extend(Round(type(one).__name__, seconds, *_sizes(one, *shape, panels)) for one in requests)
            return replies

        began, engine.run = time.thread_time(), timed
        outcome = _AT_HOME(task, ledger, engine, *rest)
        _TRACES.append((trace, time.thread_time() - began))
        return outcome

    if many._at_home is _AT_HOME:
        many._at_home = at_home
        for owner, name in _PREPARATIONS:
            clocked = _clocked(getattr(owner, name), _PREPARING)
            setattr(owner, name, staticmethod(clocked) if isinstance(vars(owner)[name], staticmethod) else clocked)


def take_traces():
    return [_TRACES.pop() for _ in range(len(_TRACES))]
