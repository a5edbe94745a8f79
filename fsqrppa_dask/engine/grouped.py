"""The proximal step for columns in groups. It takes the place of `PrimalPart` in the same iteration.

The metric is a multiple of the identity on each group, which gives the step a closed form.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Indices
from ..blocks import panels
from ..blocks.buffers import aligned
from ..blocks.jit import kernel
from . import primal
from .calls import Reply
from .primal import ANCHOR, BETA, GRADIENT, ITERATE, LATEST, METRIC, RUN, Columns


class Groups(NamedTuple):
    """Numbered in the order in which they appear."""

    member_of: Indices
    """For each column."""
    radius: Floats
    radius_iterated: Floats
    curvature: Floats
    cuts: Indices
    """Columns at which no group is split, about a run apart. What lies between two stays in cache for a step."""


class GroupPart:
    """The coefficients of one panel, which holds whole groups."""

    def __init__(self, panel: panels.Panel, columns: Columns, terms: Floats, row_weights: Floats) -> None:
        """`terms` has three rows: each column's group, its radius, and the radius to iterate with."""
        _, first, inverse = np.unique(terms[0], return_index=True, return_inverse=True)
        first, member_of = np.unique(first[inverse], return_inverse=True)
        curvature = _curvature(primal.run_grams(panel, columns, row_weights), member_of)
        self._groups = Groups(member_of, terms[1, first], terms[2, first], curvature, _cuts(member_of))
        self._panel, self._columns, self._n_rows = panel, columns, len(row_weights)
        self._vectors = aligned((2, panels.vector_length(panel, self._n_rows)), np.float32)
        self._points = np.zeros((3, 3, len(member_of)))
        self._points[:, BETA] = columns.beta
        self.beta = columns.beta.copy()

    def step(self, theta_change: Array, mix: float, stiffness: float) -> Reply:
        fit, sums = np.empty(self._n_rows, np.float32), np.zeros(6)
        peak = _step(
            self._panel, self._columns, self._groups, self._points, self._vectors, self.beta,
            theta_change, mix, stiffness, fit, sums,
        )  # fmt: skip
        return Reply(None, fit, sums, peak)


def _curvature(gram: Array, member_of: Indices) -> Floats:
    """Gershgorin's bound within runs. What it misses of a long group, the coordinator's L makes up for."""
    in_run = np.arange(len(member_of))[:, None] // RUN * RUN + np.arange(RUN)
    same = member_of[np.minimum(in_run, len(member_of) - 1)] == member_of[:, None]
    curvature = np.zeros(member_of.max() + 1)
    np.maximum.at(curvature, member_of, (np.abs(gram) * same).sum(axis=1))
    return curvature


def _cuts(member_of: Indices) -> Indices:
    highest_before, lowest_after = np.maximum.accumulate(member_of), np.minimum.accumulate(member_of[::-1])[::-1]
    possible = np.flatnonzero(np.append(True, highest_before[:-1] < lowest_after[1:]))
    return np.append(possible[np.unique(possible // RUN, return_index=True)[1]], len(member_of))


@kernel
def _step(
    panel: panels.Panel, columns: Columns, groups: Groups, points: Floats, vectors: Array, judged: Floats,
    theta_change: Array, mix: float, stiffness: float, fit: Array, sums: Floats,
) -> float:  # fmt: skip
    theta, change, beta, gradient = vectors[0], vectors[1], points[LATEST, BETA], points[LATEST, GRADIENT]
    total, constant = primal.load_theta(panel, theta_change, theta), 0.0
    by_group = np.zeros((4, len(groups.radius)))
    change[:] = 0
    for cut in range(len(groups.cuts) - 1):
        first, last = groups.cuts[cut], groups.cuts[cut + 1]
        primal.gradient_change(panel, columns, first, theta, total, gradient[first:last])
        for j in range(first, last):
            judged[j] = beta[j]
        _add_gap_terms(columns, groups, beta, gradient, first, last, by_group, sums)
        primal.halpern(points, first, last, mix)
        _proximal_step(columns, groups, points, first, last, stiffness, by_group[3])
        constant += primal.fit_change(panel, columns, beta, first, last, change)
    sums[primal.MOVE] = primal.distance(points, np.intp(ITERATE), np.intp(0), len(beta))
    sums[primal.TRAVEL] = primal.distance(points, np.intp(ANCHOR), np.intp(0), len(beta))
    fit[:] = constant
    panels.add_vector(panel, change, fit)
    return _finish_gap_terms(groups, by_group, sums)


@kernel
def _add_gap_terms(
    columns: Columns, groups: Groups, beta: Floats, change: Floats, first: int, last: int,
    by_group: Floats, sums: Floats,
) -> None:  # fmt: skip
    size, excess, slope = by_group[0], by_group[1], by_group[2]
    penalty = pairing = free = 0.0
    for j in range(first, last):
        g, gradient = groups.member_of[j], columns.gradient[j] + change[j]
        penalty += columns.l1[j] * abs(beta[j])
        size[g] += beta[j] ** 2
        if groups.radius_iterated[g] == 0 and columns.l1_iterated[j] == 0:
            free += gradient**2
        else:
            soft = max(abs(gradient) - columns.l1[j], 0.0)
            pairing += beta[j] * gradient
            excess[g] += soft**2
            slope[g] += soft * abs(gradient)
    sums[primal.PENALTY] += penalty
    sums[primal.PAIRING] += pairing
    sums[primal.FREE] += free


@kernel
def _finish_gap_terms(groups: Groups, by_group: Floats, sums: Floats) -> float:
    """Add the groups' norms. Returns, to first order, by what factor θ is too large for the worst group."""
    size, excess, slope, shrink = by_group[0], by_group[1], by_group[2], 0.0
    for g in range(len(size)):
        sums[primal.PENALTY] += groups.radius[g] * np.sqrt(size[g])
        if excess[g] > 0:
            shrink = max(shrink, (excess[g] - groups.radius[g] * np.sqrt(excess[g])) / slope[g])
    return 1 / max(1 - shrink, 1e-12)


@kernel
def _proximal_step(
    columns: Columns, groups: Groups, points: Floats, first: int, last: int, stiffness: float, norm: Floats
) -> None:
    """Soft-threshold each coefficient, then shrink each group's norm. `norm` is zeroed room for each group."""
    beta, iterate, highest = points[LATEST, BETA], points[ITERATE], 0
    for j in range(first, last):
        g = groups.member_of[j]
        pull = columns.gradient[j] + iterate[GRADIENT, j] + stiffness * groups.curvature[g] * iterate[BETA, j]
        beta[j] = np.copysign(max(abs(pull) - columns.l1_iterated[j], 0.0), pull)
        norm[g] += beta[j] ** 2
        highest = max(highest, g)
    for g in range(groups.member_of[first], highest + 1):
        kept = np.sqrt(norm[g]) - groups.radius_iterated[g]
        norm[g] = kept / (np.sqrt(norm[g]) * stiffness * groups.curvature[g]) if kept > 0 else 0.0
    for j in range(first, last):
        g = groups.member_of[j]
        beta[j] *= norm[g]
        points[LATEST, METRIC, j] = groups.curvature[g] * (beta[j] - columns.beta[j])
