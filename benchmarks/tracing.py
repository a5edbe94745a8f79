"""What a fit asks of its workers, round by round."""

import time
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fsqrppa_dask.fitting import study as fitting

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


def _sizes(request, n, panels):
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
            return n, len(request.columns), count + 2, 8 * count, 50  # decoding costs about two products
        case "Measure":
            return n, len(request.columns), 1, 16, 32
    return 0, 0, 0, 0, 0


@contextmanager
def traced():
    """Yields a list that fills with a `Round` for each round trip, described by its first request."""
    trace, panels, start_engine = [], {}, fitting.start_engine

    def start(*args):
        began, engine = time.perf_counter(), start_engine(*args)
        (n, p), run = engine.pieces[0].matrix.shape, engine.run
        trace.append(Round("load", time.perf_counter() - began, n, p, 1, 0, 0))

        def timed(requests):
            began, replies, first = time.perf_counter(), run(requests), requests[0]
            sizes = [_sizes(request, n, panels) for request in requests]
            trace.append(Round(type(first).__name__, time.perf_counter() - began, *sizes[0]))
            return replies

        engine.run = timed
        return engine

    fitting.start_engine = start
    try:
        yield trace
    finally:
        fitting.start_engine = start_engine
