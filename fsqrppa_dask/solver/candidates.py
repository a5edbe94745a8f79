"""The candidates: the columns that are kept at hand between two passes over X."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._types import Floats, Indices
from ..penalties import ScaledFamily, Strength, find
from .design import Design
from .problem import Options, Point, Problem
from .screening import Shortlist, Terms
from .tuning import TUNING
from .working_set import nearest


class WorkingSetTooLargeError(MemoryError):
    """The columns in use, and how many the workers have room for."""


@dataclass
class Leads:
    """What the latest pass says about the next candidates."""

    shortlist: Shortlist = field(default_factory=Shortlist)
    missed: list[Indices] = field(default_factory=list)
    """For each solve that failed its check, the columns that violated their bounds."""
    near: list[Indices] = field(default_factory=list)
    """And those that are likely to follow them."""


def _most_noted(support: int) -> int:
    """Of the columns that a solve missed, and again of those near them."""
    return max(TUNING.fewest_candidates, 3 * support)


class Candidates:
    """The rules for one design and family, which all levels share."""

    def __init__(self, design: Design, family: ScaledFamily, options: Options) -> None:
        self.family, self._options = family, options
        skips_copies = family.at_one.is_linear and options.solver != "ppa-plain"
        self.eligible = design.usable & ~design.is_copy if skips_copies else design.usable
        self.terms = Terms(design.mean, design.scale, design.shift, family.at_one, self.eligible)
        self.takes_all = options.solver == "ppa-plain" or family.family.is_ridge

    def choose(
        self, problem: Problem, leads: Leads, alphas: Sequence[float], points: Iterable[Point], drift: float
    ) -> tuple[int, Indices]:
        """How many of `alphas` an affordable number of candidates can serve, and those. They hold what `points` use.

        θ is not smooth in α: each step moves every x_jᵀθ by about `drift` times a standard normal.
        """
        if self.takes_all:
            return 1 if self._options.solver == "ppa-plain" else len(alphas), np.flatnonzero(self.eligible)
        chosen, taken = np.zeros(len(self.eligible), bool), leads.missed + leads.near
        for point in points:
            chosen[point.candidates[point.in_use]] = True
        count, most = len(alphas), self._room(int(np.count_nonzero(chosen)))
        if self._options.column_limit(0) < len(chosen):  # then the earliest α's violators come first
            taken = [np.concatenate([np.empty(0, np.intp), *leads.missed])[: max(most // 2, 32)]]
            most -= min(len(taken[0]), most)
        for columns in taken:
            chosen[columns] = True
        listed, size = leads.shortlist
        is_open = self.eligible[listed] & ~chosen[listed]
        while True:
            slack = np.where(is_open, self.family.on(listed, Strength(alphas[count - 1])).slack(size), np.inf)
            margin = TUNING.safety * min(drift * np.sqrt(count), problem.noise) + problem.rounding
            if count == 1 or np.count_nonzero(slack < margin / 2) <= most:
                break
            count = count * 2 // 3
        chosen[listed[nearest(slack, margin, most)]] = True
        return count, np.flatnonzero(self.family.at_one.closure(chosen) & problem.design.usable)

    def note_violators(
        self, problem: Problem, leads: Leads, found: Shortlist, strength: Strength, point: Point, drift: float
    ) -> Floats:
        """If columns beyond the point's candidates violate their bounds, note them, and those near enough to follow.

        Copies of other columns count only if nothing else does. Returns the slack of those that count.
        """
        listed, size = found
        slack, eligible = self.family.on(listed, strength).slack(size), self.eligible[listed]
        outside = (slack < -problem.rounding) & ~find(listed, point.candidates)[1]
        most = _most_noted(len(point.support))
        if (outside & eligible).any():
            leads.missed.append(listed[nearest(np.where(outside & eligible, slack, np.inf), 0, most)])
            leads.near.append(listed[nearest(np.where(eligible, slack, np.inf), drift, most)])
            return slack[outside & eligible]
        if outside.any():
            leads.missed.append(listed[nearest(np.where(outside, slack, np.inf), 0, most)])
        return slack[outside]

    def shortlist_length(self, held: int) -> int:
        """More than could become candidates beside `held` columns, so that `choose` sees when there are too many."""
        return 0 if self.takes_all else held + _most_noted(held) + 5 * self._usual_room(held) // 4

    def _usual_room(self, held: int) -> int:
        idle = min(len(self.eligible) // TUNING.candidate_share, TUNING.most_idle_candidates)
        growth = np.clip(
            len(self.eligible) // TUNING.most_candidate_share, 2 * held, TUNING.candidates_per_nonzero * held
        )
        return max(TUNING.fewest_candidates, int(growth), int(idle / np.sqrt(self._options.n_problems)))

    def _room(self, held: int) -> int:
        """How many columns to add to the `held` that are needed."""
        limit = self._options.column_limit(held)
        if limit >= len(self.eligible):
            return self._usual_room(held)
        if held > limit:
            raise WorkingSetTooLargeError(held, limit)
        return max(min(self._usual_room(held), limit // self._options.n_problems - held), 0)
