"""The pool: the columns that are kept at hand between two passes over X."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._types import Floats, Indices, Mask
from ..penalties import Penalty, ScaledFamily
from .certificate import rounding
from .problem import Options, Point, Problem
from .working_set import nearest



class Pool:
    def __init__(self, problem: Problem, family: ScaledFamily, options: Options) -> None:
        self._problem, self._family, self._options = problem, family, options
        self.candidates: Mask = problem.design.usable
        penalty = family.at(1.0)
        if penalty.is_linear and options.solver != "ppa-plain":
            self.candidates = self.candidates & ~problem.design.copies(penalty.l1)
        self._missed: list[Indices] = []
        self.gradient = np.zeros(len(self.candidates))
        """Xᵀθ over all features, at the latest point that a pass has seen."""

    def choose(self, alphas: Sequence[float], points: Iterable[Point], drift: float) -> tuple[int, Indices]:
        """How many of `alphas` a pool of affordable size can serve, and that pool. It holds what `points` use.

        θ is not smooth in α: each step moves every x_jᵀθ by about `drift` times a standard normal.
        """
        if self._options.solver == "ppa-plain":
            return 1, np.flatnonzero(self.candidates)
        chosen = np.zeros(len(self.candidates), bool)
        for columns in [point.pool[point.in_use] for point in points] + self._missed:
            chosen[columns] = True
        self._missed, count, most = [], len(alphas), self._room(np.count_nonzero(chosen))
        while True:
            penalty = self._family.at(alphas[count - 1])
            slack = np.where(self.candidates & ~chosen, penalty.slack(self.gradient), np.inf)
            margin = 2.5 * min(drift * np.sqrt(count), self._problem.noise) + rounding(self._problem)
            if count == 1 or np.count_nonzero(slack < margin / 2) <= most:
                break
            count = count * 2 // 3
        chosen[nearest(slack, margin, most)] = True
        return count, np.flatnonzero(penalty.closure(chosen) & self._problem.design.usable)

    def admit_violators(self, penalty: Penalty, gradient: Floats, point: Point) -> bool:
        """Note the worst violators outside the point's pool. Copies of other columns count only if nothing else does."""
        slack, most, margin = penalty.slack(gradient), max(256, 2 * len(point.support)), -rounding(self._problem)
        slack[point.pool] = np.inf
        violators = nearest(np.where(self.candidates, slack, np.inf), margin, most)
        self._missed.append(violators if len(violators) else nearest(slack, margin, most))
        return len(self._missed[-1]) > 0

    def _room(self, held: int) -> int:
        """How many columns to add to the `held` that are needed."""
        p, limit = len(self.candidates), self._options.column_limit()
        most = max(256, 6 * held, p // 32)
        if limit >= p:
            return most
        if held > limit:
            raise MemoryError(
                f"The working set has grown to {held:,} columns, and the workers have room for {limit:,} beside the "
                f"blocks they stream. It needs at least {held / limit:.2g} times the free memory that they have: "
                "give them more, add workers, or end the path at a larger alpha."
            )
        return max(min(most, limit // self._options.n_problems - held), 0)
