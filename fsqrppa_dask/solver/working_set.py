"""Which rows and columns a round works on.

A column far from its bound stays at zero, and a row far from the fit keeps its θ at one end of the box.
Both guesses are checked by the exact evaluation that ends each round, so a wrong one costs only time.
"""

import numpy as np

from .._types import Floats, Indices, Mask
from ..penalties import Penalty
from .certificate import rounding
from .problem import Point, Problem

_FEW_ENTRIES = 30_000
"""Below this size, leaving rows out saves less than the extra rounds cost."""
_MOST_ROWS = 0.7
"""Beyond this share, all rows are taken."""
_ROUNDS_THAT_DROP = 5
"""Later rounds only add, so the search ends."""


def nearest(slack: Floats, margin: float, most: int) -> Indices:
    """The columns with less slack than `margin`; at most the `most` with least."""
    near = np.flatnonzero(slack < margin)
    return near if len(near) <= most else near[np.argpartition(slack[near], most)[:most]]


def unsettled(problem: Problem, point: Point) -> Mask:
    """Rows whose θ is not at the end of the box that the sign of their residual calls for."""
    wanted = problem.lower + problem.sample.weights * (point.residual > 0)
    return np.abs(point.theta - wanted) > 1e-3 * min(problem.tau, 1 - problem.tau) * problem.sample.weights


class WorkingSet:
    """Ascending `rows`, and `columns` as positions in the pool."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.rows = self.columns = np.empty(0, np.intp)
        self._rounds = self._least_rows = 0

    @property
    def only_grows(self) -> bool:
        return self._rounds > _ROUNDS_THAT_DROP

    def choose(self, point: Point, penalty: Penalty, drift: float, motion: float) -> None:
        """For a round in which each x_jᵀθ may move by about `drift`, and each residual by about `motion`."""
        self._rounds += 1
        self.columns = self._choose_columns(point, penalty, drift - rounding(self._problem))
        self.rows = self._choose_rows(point, 2.5 * motion)

    def band(self, point: Point) -> float:
        """How far the fit may move from `point` before these rows say little about it."""
        return np.inf if self._has_all_rows else float(np.quantile(np.abs(point.residual[self.rows]), 0.9))

    def was_too_narrow(self, result: Point) -> bool:
        if self._has_all_rows:
            return False
        strays = unsettled(self._problem, result)
        strays[self.rows] = False
        return bool(np.count_nonzero(strays) > 0.3 * len(self.rows))

    def widen(self) -> None:
        self._least_rows = 3 * len(self.rows)

    @property
    def _has_all_rows(self) -> bool:
        return len(self.rows) == self._problem.sample.n

    def _choose_columns(self, point: Point, penalty: Penalty, margin: float) -> Indices:
        chosen, size = point.in_use.copy(), len(point.support)
        if self.only_grows:
            chosen[self.columns] = True
        if np.count_nonzero(penalty.free & ~chosen) <= max(size, 32):  # θ must end orthogonal to them all
            chosen |= penalty.free
        slack = np.where(chosen, np.inf, penalty.slack(point.gradient))
        count = min(max(int(np.count_nonzero(slack < margin)), size // 5, 12), max(32, 3 * size // 2))
        chosen[nearest(slack, np.inf, count)] = True
        return np.flatnonzero(penalty.closure(chosen))

    def _choose_rows(self, point: Point, band: float) -> Indices:
        problem, train = self._problem, self._problem.sample.train
        unknowns = len(point.support) + len(point.gamma)
        if len(train) * (len(self.columns) + len(point.gamma)) < _FEW_ENTRIES:
            return train
        loose, distance = unsettled(problem, point), np.abs(point.residual)
        fitted_exactly = min(unknowns, 2 * int(np.count_nonzero(loose)))  # under a ridge, far fewer than the unknowns
        least = max(self._least_rows, 2 * fitted_exactly + 50)
        if least > _MOST_ROWS * len(train):
            return train
        band = max(band, np.partition(distance[train], least)[least], 1e-6)
        chosen = ((distance <= band) & (problem.upper > 0)) | loose
        chosen[point.vertex.rows] = True
        if self.only_grows:
            chosen[self.rows] = True
        return train if np.count_nonzero(chosen) > _MOST_ROWS * len(train) else np.flatnonzero(chosen)
