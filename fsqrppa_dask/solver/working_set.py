"""Which rows and columns a round works on.

A column far from its bound stays at zero, and a row far from the fit keeps its θ at one end of the box.
Both guesses are checked by the exact evaluation that ends each round, so a wrong one costs only time.
"""

import numpy as np

from .._types import Floats, Indices, Mask
from ..penalties import Penalty
from .problem import Point, Problem

_FEW_ENTRIES = 20_000
"""Below this size, leaving rows out saves less than the extra rounds cost."""


def nearest(slack: Floats, margin: float, most: int) -> Indices:
    """The columns with less slack than `margin`; at most the `most` with least."""
    near = np.flatnonzero(slack < margin)
    return near if len(near) <= most else near[np.argpartition(slack[near], most)[:most]]


def choose_columns(point: Point, penalty: Penalty, margin: float, least: int, most: int, kept: Indices) -> Indices:
    """The columns in use, `kept`, and from `least` to `most` others; as positions in the pool."""
    chosen = np.zeros(len(point.pool), bool)
    chosen[kept] = chosen[np.searchsorted(point.pool, point.columns_in_use)] = True
    slack = np.where(chosen, np.inf, penalty.slack(point.gradient))
    chosen[nearest(slack, np.inf, int(np.clip(np.count_nonzero(slack < margin), least, most)))] = True
    return np.flatnonzero(penalty.closure(chosen))


def choose_rows(problem: Problem, point: Point, n_columns: int, band: float, least: int, kept: Indices) -> Indices:
    """Rows within `band` of the fit (at least `least` of them), those whose θ is not settled, and `kept`."""
    train, distance = problem.sample.train, np.abs(point.residual)
    if len(train) * n_columns < _FEW_ENTRIES or least > 0.7 * len(train):
        return train
    band = max(band, np.partition(distance[train], least)[least], 1e-6)
    chosen = ((distance <= band) & (problem.upper > 0)) | unsettled(problem, point)
    chosen[kept] = chosen[point.vertex.rows] = True
    return train if np.count_nonzero(chosen) > 0.7 * len(train) else np.flatnonzero(chosen)


def unsettled(problem: Problem, point: Point) -> Mask:
    """Rows whose θ is not at the end of the box that the sign of their residual calls for."""
    wanted = np.where(point.residual > 0, problem.upper, problem.lower)
    return np.abs(point.theta - wanted) > 1e-3 * np.minimum(problem.upper, -problem.lower)
