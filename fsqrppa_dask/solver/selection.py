"""Scores for choosing α (lower is better), and when a path has gone far enough past its best."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._types import Floats
from .problem import Point, Problem
from .working_set import unsettled


class Criterion(ABC):
    floor: float
    """Where an automatic grid ends, as a fraction of the pivotal level."""

    @abstractmethod
    def score(self, point: Point) -> float: ...

    @abstractmethod
    def has_turned(self, scores: Sequence[float], n_noisy: int) -> bool:
        """Whether the best is behind us. The last `n_noisy` scores are at levels where noise enters."""


def best(scores: Sequence[float] | Floats) -> int:
    """The largest α with the lowest score, to within rounding."""
    values = np.asarray(scores)
    return int(np.argmax(values <= values.min() + 1e-11 * abs(values.min())))


def _points_past_best(scores: Sequence[float], n_noisy: int) -> int:
    return min(len(scores) - 1 - best(scores), n_noisy)


class Hbic(Criterion):
    """log(Σ loss) + size × log(log n) log(p) / n, of Peng and Wang.

    It falls without bound as a model interpolates, so where that can happen it is infinite above n / log n.
    The size of a ridge is the number of rows that it interpolates, which is its degrees of freedom.
    """

    floor = 0.25

    def __init__(self, problem: Problem, ridge: bool) -> None:
        self._problem, self._ridge = problem, ridge
        sample = problem.sample
        n, p = max(sample.n_counted or sample.n, 3), len(problem.design.mean)
        self._unit = sample.y_scale * n / sample.n
        self._price = np.log(np.log(n)) * np.log(p) / n
        self._cap = n / np.log(n) if p > n / 2 else np.inf

    def score(self, point: Point) -> float:
        problem = self._problem
        size = np.count_nonzero(unsettled(problem, point) if self._ridge else point.beta)
        loss = max(problem.loss(point.residual), problem.negligible) * self._unit
        return float(np.log(loss) + size * self._price) if size <= self._cap else np.inf

    def has_turned(self, scores: Sequence[float], n_noisy: int) -> bool:
        if scores[-1] == np.inf:
            return True
        return _points_past_best(scores, n_noisy) >= 3 and scores[-1] > min(scores) + 10 * self._price


class HeldOutLoss(Criterion):
    """The mean pinball loss under `weights`, which are zero on training rows."""

    floor = 0.1

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self._problem, self._rows = problem, np.flatnonzero(weights)
        self._weights = weights[self._rows] / weights.sum()

    def score(self, point: Point) -> float:
        residual, tau = point.residual[self._rows], self._problem.tau
        return float(self._weights @ np.maximum(tau * residual, (tau - 1) * residual)) * self._problem.sample.y_scale

    def has_turned(self, scores: Sequence[float], n_noisy: int) -> bool:
        """Clearly: four points past the best and worse by twice the loss's relative sampling error, or seven."""
        past = _points_past_best(scores, n_noisy)
        rising = past >= 4 and scores[-1] > scores[-2] > scores[-3]
        return rising and (past >= 7 or scores[-1] > min(scores) * (1 + 0.5 / np.sqrt(len(self._rows))))
