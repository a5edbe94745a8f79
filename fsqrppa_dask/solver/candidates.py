"""The candidates: the columns that are kept at hand between two passes over X."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._types import Floats, Indices, Mask
from ..penalties import Strength, find
from .problem import Options, Point, Problem
from .scheduling import Steps
from .screening import Shortlist, Terms
from .standardizing import NONE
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
    """The rules for one path."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._design, self._options = problem, problem.design, options
        self.skips_copies = problem.family.is_linear and options.solver != "ppa-plain"
        self.terms = Terms(problem.design.name, problem.scaled, self.skips_copies)
        self.takes_all = options.solver == "ppa-plain" or problem.family.is_ridge

    def choose(
        self, leads: Leads, alphas: Sequence[float], points: Iterable[Point], drift: float
    ) -> Steps[tuple[int, Indices]]:
        """How many of `alphas` an affordable number of candidates can serve, and those. They hold what `points` use.

        θ is not smooth in α: each step moves every x_jᵀθ by about `drift` times a standard normal.
        """
        design = self._design
        if self.takes_all:
            facts = yield from design.learn_all()
            design.focus(columns := facts.columns[facts.scale > 0], None)
            return 1 if self._options.solver == "ppa-plain" else len(alphas), columns
        chosen = np.zeros(design.n_features, bool)
        for point in points:
            chosen[point.candidates[point.in_use]] = True
        most, taken = self._room(int(np.count_nonzero(chosen))), leads.missed + leads.near
        if self._options.column_limit(0) < len(chosen):  # then the earliest α's violators come first
            taken = [np.concatenate([NONE, *leads.missed])[: max(most // 2, 32)]]
            most -= min(len(taken[0]), most)
        for columns in taken:
            chosen[columns] = True
        listed = yield from design.learn(leads.shortlist.columns)
        is_open = listed.eligible(self.skips_copies) & ~chosen[listed.columns]
        count, joining = self._joining(leads.shortlist, is_open, alphas, drift, most)
        chosen[joining] = True
        facts = yield from design.learn(np.flatnonzero(design.weighting.whole_groups(chosen)))
        design.focus(columns := facts.columns[facts.scale > 0], listed.columns)
        return count, columns

    def _joining(
        self, shortlist: Shortlist, is_open: Mask, alphas: Sequence[float], drift: float, most: int
    ) -> tuple[int, Indices]:
        """As many α as `most` columns of the shortlist can serve, and those columns."""
        problem, count = self._problem, len(alphas)
        at_one = problem.penalty(shortlist.columns, Strength(1.0))
        while True:
            slack = np.where(is_open, at_one.times(alphas[count - 1]).slack(shortlist.size), np.inf)
            margin = TUNING.safety * min(drift * np.sqrt(count), problem.noise) + problem.rounding
            if count == 1 or np.count_nonzero(slack < margin / 2) <= most:
                return count, shortlist.columns[nearest(slack, margin, most)]
            count = count * 2 // 3

    def note_violators(self, leads: Leads, found: Shortlist, strength: Strength, point: Point, drift: float) -> Floats:
        """If columns beyond the point's candidates violate their bounds, note them, and those near enough to follow.

        Copies of other columns count only if nothing else does. Returns the slack of those that count.
        """
        (listed, size), problem = found, self._problem
        slack = problem.penalty(listed, strength).slack(size)
        eligible = self._design.facts(listed).eligible(self.skips_copies)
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
        idle = min(self._design.n_features // TUNING.candidate_share, TUNING.most_idle_candidates)
        growth = np.clip(
            self._design.n_features // TUNING.most_candidate_share, 2 * held, TUNING.candidates_per_nonzero * held
        )
        return max(TUNING.fewest_candidates, int(growth), int(idle / np.sqrt(self._options.n_problems)))

    def _room(self, held: int) -> int:
        """How many columns to add to the `held` that are needed."""
        limit = self._options.column_limit(held)
        if limit >= self._design.n_features:
            return self._usual_room(held)
        if held > limit:
            raise WorkingSetTooLargeError(held, limit)
        return max(min(self._usual_room(held), limit // self._options.n_problems - held), 0)
