"""Which rows and columns a round works on.

A column far from its bound stays at zero, and a row far from the fit keeps its θ at one end of the box.
Both guesses are checked by the exact evaluation that ends each round, so a wrong one costs only time.
"""

import numpy as np

from .._types import Floats, Indices, Mask
from ..losses.check import unsettled
from ..penalties import Penalty
from .problem import Point, Problem
from .tuning import TUNING


def nearest(slack: Floats, margin: float, most: int) -> Indices:
    """The columns with less slack than `margin`; at most the `most` with least."""
    is_near = slack < margin
    return np.flatnonzero(is_near) if np.count_nonzero(is_near) <= most else np.argpartition(slack, most)[:most]


class WorkingSet:
    """Ascending `rows`, and `columns` as positions among the candidates."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.rows = self.columns = np.empty(0, np.intp)
        self._rounds = self._least_rows = 0

    @property
    def only_grows(self) -> bool:
        return self._rounds > TUNING.rounds_that_drop

    def choose(self, point: Point, penalty: Penalty, drift: float, motion: float) -> None:
        """For a round in which each x_jᵀθ may move by about `drift`, and each residual by about `motion`."""
        self._rounds += 1
        self.columns = self._choose_columns(point, penalty, drift - self._problem.rounding)
        self.rows = self._choose_rows(point, TUNING.safety * motion)

    def band(self, point: Point) -> float:
        """How far the fit may move from `point` before these rows say little about it."""
        return np.inf if self._has_all_rows else float(np.quantile(np.abs(point.residual[self.rows]), 0.9))

    def was_too_narrow(self, result: Point) -> bool:
        if self._has_all_rows:
            return False
        strays = self._unsettled(result)
        strays[self.rows] = False
        return bool(np.count_nonzero(strays) > TUNING.too_many_strays * len(self.rows))

    def widen(self) -> None:
        self._least_rows = 3 * len(self.rows)

    @property
    def _has_all_rows(self) -> bool:
        return len(self.rows) == self._problem.sample.n

    def _unsettled(self, point: Point) -> Mask:
        loss = self._problem.loss
        assert loss.box is not None
        return unsettled(loss.box, loss.radius, point.residual, point.theta)

    def _choose_columns(self, point: Point, penalty: Penalty, margin: float) -> Indices:
        if penalty.l2.any() and not penalty.l1.any():  # a ridge uses every column
            return np.arange(len(point.beta))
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
        if problem.loss.box is None or len(train) * (len(self.columns) + len(point.gamma)) < TUNING.few_entries:
            return train
        loose, distance = self._unsettled(point), np.abs(point.residual)
        fitted_exactly = min(unknowns, 2 * int(np.count_nonzero(loose)))  # under a ridge, far fewer than the unknowns
        least = max(self._least_rows, 2 * fitted_exactly + 50)
        if least > TUNING.most_rows * len(train):
            return train
        band = max(band, np.partition(distance[train], least)[least], 1e-6)
        chosen = ((distance <= band) & (problem.sample.weights > 0)) | loose
        chosen[point.vertex.rows] = True
        if self.only_grows:
            chosen[self.rows] = True
        return train if np.count_nonzero(chosen) > TUNING.most_rows * len(train) else np.flatnonzero(chosen)
