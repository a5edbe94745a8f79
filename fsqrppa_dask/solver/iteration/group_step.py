"""The β step for columns in groups. It takes the place of `RunPart` in the same iteration.

The metric is a multiple of the identity on each group, which gives the step a closed form.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import panels
from ...blocks.jit import kernel
from . import beta_step
from .beta_step import BETA, GRADIENT, ITERATE, LATEST, METRIC, Columns, Frame, Move, PanelPart
from .grams import RUN, run_grams


class GroupTerms(NamedTuple):
    """One value per column."""

    group: Indices
    radius: Floats
    """The weight of its group's norm; zero for a column on its own."""
    radius_iterated: Floats

    def take(self, at: Indices) -> "GroupTerms":
        return GroupTerms(self.group[at], self.radius[at], self.radius_iterated[at])


class Groups(NamedTuple):
    """Numbered in the order in which they appear. A *span* is neighbouring columns of one group."""

    radius: Floats
    radius_iterated: Floats
    curvature: Floats
    spans: Array
    """The column at which each begins, and the end."""
    owners: Array
    """The group of each span."""
    cuts: Indices
    """Spans before which no group is split, about a run apart. What lies between two stays in cache for a step."""


class GroupPart(PanelPart):
    """For a panel that holds whole groups."""

    def __init__(self, panel: panels.Panel, columns: Columns, terms: GroupTerms, row_weights: Floats) -> None:
        super().__init__(panel, columns, len(row_weights))
        _, first, inverse = np.unique(terms.group, return_index=True, return_inverse=True)
        first, member_of = np.unique(first[inverse], return_inverse=True)
        curvature = _curvature(run_grams(panel, columns.scale, columns.shift, row_weights), member_of)
        self._groups = Groups(terms.radius[first], terms.radius_iterated[first], curvature, *_spans(member_of))

    def _advance(self, panel: panels.Panel, theta: Array, adds: bool, move: Move) -> float:
        return _step(panel, self._columns, self._groups, self._frame, theta, adds, *move)


def _curvature(gram: Array, member_of: Indices) -> Floats:
    """Gershgorin's bound within runs. What it misses of a long group, the driver's L makes up for."""
    in_run = np.arange(len(member_of))[:, None] // RUN * RUN + np.arange(RUN)
    same = member_of[np.minimum(in_run, len(member_of) - 1)] == member_of[:, None]
    curvature = np.zeros(member_of.max() + 1)
    np.maximum.at(curvature, member_of, (np.abs(gram) * same).sum(axis=1))
    return curvature


def _spans(member_of: Indices) -> tuple[Array, Array, Indices]:
    """The last three fields of `Groups`. Unsigned indices spare the kernels a test for each."""
    starts = np.flatnonzero(np.diff(member_of, prepend=-1))
    owners = member_of[starts]
    highest_before, lowest_after = np.maximum.accumulate(owners), np.minimum.accumulate(owners[::-1])[::-1]
    possible = np.flatnonzero(np.append(True, highest_before[:-1] < lowest_after[1:]))
    cuts = possible[np.unique(starts[possible] // RUN, return_index=True)[1]]
    return np.append(starts, len(member_of)).astype(np.uintp), owners.astype(np.uintp), np.append(cuts, len(owners))


@kernel
def _step(
    panel: panels.Panel, columns: Columns, groups: Groups, frame: Frame, theta: Array, adds: bool, mix: float,
    stiffness: float, descends: bool,
) -> float:  # fmt: skip
    total, constant, points = beta_step.open_step(panel, frame, theta), 0.0, frame.points
    by_group = np.zeros((4, len(groups.radius)))
    for cut in range(len(groups.cuts) - 1):
        begin, end = groups.cuts[cut], groups.cuts[cut + 1]
        first, last = np.intp(groups.spans[begin]), np.intp(groups.spans[end])
        beta_step.update_gradient(panel, columns, frame, first, last, total, adds)
        _add_gap_terms(columns, groups, frame.judged, points[LATEST, GRADIENT], begin, end, by_group, frame.sums)
        beta_step.move_iterate(points, first, last, mix, descends)
        _proximal_step(columns, groups, points, begin, end, stiffness, by_group[3])
        constant += beta_step.update_fit(panel, columns, frame, first, last, adds)
    beta_step.close_step(panel, frame, constant, adds)
    return _finish_gap_terms(groups, by_group, frame.sums)


@kernel
def _add_gap_terms(
    columns: Columns, groups: Groups, beta: Floats, change: Floats, begin: int, end: int, by_group: Floats, sums: Floats
) -> None:
    """The terms of some spans. Those that need a whole group go to `by_group`."""
    penalty = pairing = free = 0.0
    for span in range(begin, end):
        g, size, excess, slope = groups.owners[span], 0.0, 0.0, 0.0
        shrunk = groups.radius_iterated[g] > 0
        for j in range(groups.spans[span], groups.spans[span + 1]):
            gradient, bound = columns.gradient[j] + change[j], shrunk | (columns.l1_iterated[j] > 0)
            soft = max(abs(gradient) - columns.l1[j], 0.0) if bound else 0.0
            penalty += columns.l1[j] * abs(beta[j])
            pairing += beta[j] * gradient if bound else 0.0
            free += 0.0 if bound else gradient**2
            size, excess, slope = size + beta[j] ** 2, excess + soft**2, slope + soft * abs(gradient)
        by_group[0, g] += size
        by_group[1, g] += excess
        by_group[2, g] += slope
    sums[beta_step.PENALTY] += penalty
    sums[beta_step.PAIRING] += pairing
    sums[beta_step.FREE] += free


@kernel
def _finish_gap_terms(groups: Groups, by_group: Floats, sums: Floats) -> float:
    """Add the groups' norms. Returns, to first order, by what factor θ is too large for the worst group."""
    size, excess, slope, shrink = by_group[0], by_group[1], by_group[2], 0.0
    for g in range(len(size)):
        sums[beta_step.PENALTY] += groups.radius[g] * np.sqrt(size[g])
        if excess[g] > 0:
            shrink = max(shrink, (excess[g] - groups.radius[g] * np.sqrt(excess[g])) / slope[g])
    return 1 / max(1 - shrink, 1e-12)


@kernel
def _proximal_step(
    columns: Columns, groups: Groups, points: Floats, begin: int, end: int, stiffness: float, squares: Floats
) -> None:
    """Soft-threshold each coefficient of some spans, then shrink each group's norm. `squares` starts at zero."""
    beta, metric = points[LATEST, BETA], points[LATEST, METRIC]
    old_beta, gradient = points[ITERATE, BETA], points[ITERATE, GRADIENT]
    for span in range(begin, end):
        curvature, square = stiffness * groups.curvature[groups.owners[span]], 0.0
        for j in range(groups.spans[span], groups.spans[span + 1]):
            pull = columns.gradient[j] + gradient[j] + curvature * old_beta[j]
            beta[j] = np.copysign(max(abs(pull) - columns.l1_iterated[j], 0.0), pull)
            square += beta[j] ** 2
        squares[groups.owners[span]] += square
    for span in range(begin, end):
        g = groups.owners[span]
        norm, curvature = np.sqrt(squares[g]), groups.curvature[g]
        kept = norm - groups.radius_iterated[g]
        factor = kept / (norm * stiffness * curvature) if kept > 0 else 0.0
        for j in range(groups.spans[span], groups.spans[span + 1]):
            beta[j] *= factor
            metric[j] = curvature * (beta[j] - columns.beta[j])
