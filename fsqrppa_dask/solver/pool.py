"""The pool: the columns that are kept at hand between two passes over X."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._types import Floats, Indices, Mask
from ..penalties import Penalty, ScaledFamily
from .certificate import rounding
from .problem import Options, Point, Problem
from .working_set import nearest


class WorkingSetTooLargeError(MemoryError):
    """The columns in use, and how many the workers have room for."""


class Pool:
    def __init__(self, problem: Problem, family: ScaledFamily, options: Options) -> None:
        self._problem, self._family, self._options = problem, family, options
        self.candidates: Mask = problem.design.usable
        penalty = family.at(1.0)
        if penalty.is_linear and options.solver != "ppa-plain":
            self.candidates = self.candidates & ~problem.design.copies(penalty.l1)
        self._missed: list[Indices] = []
        self._near: list[Indices] = []
        self.gradient = np.zeros(len(self.candidates))
        """|Xᵀθ| over all features at the latest α that a pass has seen; for several stages, the largest."""

    def choose(self, alphas: Sequence[float], points: Iterable[Point], drift: float) -> tuple[int, Indices]:
        """How many of `alphas` a pool of affordable size can serve, and that pool. It holds what `points` use.

        θ is not smooth in α: each step moves every x_jᵀθ by about `drift` times a standard normal.
        """
        if self._options.solver == "ppa-plain":
            return 1, np.flatnonzero(self.candidates)
        chosen = np.zeros(len(self.candidates), bool)
        for point in points:
            chosen[point.pool[point.in_use]] = True
        count, most = len(alphas), self._room(int(np.count_nonzero(chosen)))
        if self._options.column_limit() < len(chosen):  # then the earliest α's violators come first
            self._missed, self._near = [np.concatenate([np.empty(0, np.intp), *self._missed])[: max(most // 2, 32)]], []
            most -= min(len(self._missed[0]), most)
        for columns in self._missed + self._near:
            chosen[columns] = True
        self._missed, self._near = [], []
        while True:
            penalty = self._family.at(alphas[count - 1])
            slack = np.where(self.candidates & ~chosen, penalty.slack(self.gradient), np.inf)
            margin = 2.5 * min(drift * np.sqrt(count), self._problem.noise) + rounding(self._problem)
            if count == 1 or np.count_nonzero(slack < margin / 2) <= most:
                break
            count = count * 2 // 3
        chosen[nearest(slack, margin, most)] = True
        return count, np.flatnonzero(penalty.closure(chosen) & self._problem.design.usable)

    def admit_violators(self, penalty: Penalty, gradient: Floats, point: Point, drift: float) -> bool:
        """If columns outside the point's pool violate their bounds, note them, and those near enough to follow.

        Copies of other columns count only if nothing else does.
        """
        slack, most = penalty.slack(gradient), max(256, 3 * len(point.support))
        outside = slack < -rounding(self._problem)
        outside[point.pool] = False
        if (outside & self.candidates).any():
            self._missed.append(nearest(np.where(outside & self.candidates, slack, np.inf), 0, most))
            self._near.append(nearest(np.where(self.candidates, slack, np.inf), drift, most))
        elif outside.any():
            self._missed.append(nearest(np.where(outside, slack, np.inf), 0, most))
        return bool(outside.any())

    def _room(self, held: int) -> int:
        """How many columns to add to the `held` that are needed."""
        p, limit = len(self.candidates), self._options.column_limit()
        most = max(256, 6 * held, p // 32)
        if limit >= p:
            return most
        if held > limit:
            raise WorkingSetTooLargeError(held, limit)
        return max(min(most, limit // self._options.n_problems - held), 0)
