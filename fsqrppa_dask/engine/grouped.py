"""The proximal step for columns in groups. It takes the place of `PrimalPart` in the same iteration.

The metric is a multiple of the identity on each group, which gives the step a closed form.
"""

from collections.abc import Sequence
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
    member_of: Indices
    """For each column."""
    radius: Floats
    radius_iterated: Floats
    curvature: Floats


class GroupPart:
    """Whole groups. Their columns are those of `parts`, one after another: panels of different types, with
    their widths.
    """

    def __init__(
        self, parts: Sequence[tuple[panels.Panel, int]], columns: Columns, terms: Floats, row_weights: Floats
    ) -> None:
        """`terms` has three rows: each column's group, its radius, and the radius to iterate with."""
        _, first, member_of = np.unique(terms[0], return_index=True, return_inverse=True)
        self._columns, self._n_rows = columns, len(row_weights)
        self._groups = Groups(member_of, terms[1, first], terms[2, first], np.zeros(len(first)))
        self._parts, start = [], 0
        for panel, width in parts:
            here, start = slice(start, start + width), start + width
            own = Columns(*(values[here] for values in columns))
            self._parts.append((panel, own, here, aligned((2, panels.vector_length(panel, self._n_rows)), np.float32)))
            self._bound_curvature(primal.run_grams(panel, own, row_weights), member_of[here])
        self._points = np.zeros((3, 3, len(member_of)))
        self._points[:, BETA] = columns.beta
        self.beta = columns.beta.copy()

    def _bound_curvature(self, gram: Array, member_of: Indices) -> None:
        """Gershgorin's bound within runs. What it misses of a long group, the coordinator's L makes up for."""
        in_run = np.arange(len(member_of))[:, None] // RUN * RUN + np.arange(RUN)
        same = member_of[np.minimum(in_run, len(member_of) - 1)] == member_of[:, None]
        np.maximum.at(self._groups.curvature, member_of, (np.abs(gram) * same).sum(axis=1))

    def step(self, theta_change: Array, mix: float, stiffness: float) -> Reply:
        fit, sums, latest = np.zeros(self._n_rows, np.float32), np.zeros(6), self._points[LATEST]
        for panel, columns, here, vectors in self._parts:
            _gradient(panel, columns, theta_change, vectors[0], latest[GRADIENT, here])
        self.beta = latest[BETA].copy()
        peak = _gap_terms(self._columns, self._groups, self.beta, latest[GRADIENT], sums)
        _proximal_step(self._columns, self._groups, self._points, mix, stiffness, sums)
        for panel, columns, here, vectors in self._parts:
            _add_fit(panel, columns, latest[BETA, here], vectors[1], fit)
        return Reply(None, fit, sums, peak)


@kernel
def _gradient(panel: panels.Panel, columns: Columns, theta_change: Array, vector: Array, out: Floats) -> None:
    primal.gradient_change(panel, columns, 0, vector, primal.load_theta(panel, theta_change, vector), out)


@kernel
def _add_fit(panel: panels.Panel, columns: Columns, beta: Floats, vector: Array, fit: Array) -> None:
    vector[:] = 0
    constant = primal.fit_change(panel, columns, beta, 0, len(beta), vector)
    panels.add_vector(panel, vector, fit)
    for i in range(len(fit)):
        fit[i] += constant


@kernel
def _gap_terms(columns: Columns, groups: Groups, beta: Floats, change: Floats, sums: Floats) -> float:
    """Returns, to first order, by what factor θ is too large for the worst group."""
    size, excess, slope = np.zeros(len(groups.radius)), np.zeros(len(groups.radius)), np.zeros(len(groups.radius))
    for j in range(len(beta)):
        g, gradient = groups.member_of[j], columns.gradient[j] + change[j]
        sums[primal.PENALTY] += columns.l1[j] * abs(beta[j])
        size[g] += beta[j] ** 2
        if groups.radius_iterated[g] == 0 and columns.l1_iterated[j] == 0:
            sums[primal.FREE] += gradient**2
        else:
            soft = max(abs(gradient) - columns.l1[j], 0.0)
            sums[primal.PAIRING] += beta[j] * gradient
            excess[g] += soft**2
            slope[g] += soft * abs(gradient)
    shrink = 0.0
    for g in range(len(size)):
        sums[primal.PENALTY] += groups.radius[g] * np.sqrt(size[g])
        if excess[g] > 0:
            shrink = max(shrink, (excess[g] - groups.radius[g] * np.sqrt(excess[g])) / slope[g])
    return 1 / max(1 - shrink, 1e-12)


@kernel
def _proximal_step(
    columns: Columns, groups: Groups, points: Floats, mix: float, stiffness: float, sums: Floats
) -> None:
    """Soft-threshold each coefficient, then shrink each group's norm."""
    beta, norm = points[LATEST, BETA], np.zeros(len(groups.radius))
    primal.halpern(points, np.intp(0), len(beta), mix)
    for j in range(len(beta)):
        g = groups.member_of[j]
        pull = (
            columns.gradient[j]
            + points[ITERATE, GRADIENT, j]
            + stiffness * groups.curvature[g] * points[ITERATE, BETA, j]
        )
        beta[j] = np.copysign(max(abs(pull) - columns.l1_iterated[j], 0.0), pull)
        norm[g] += beta[j] ** 2
    for g in range(len(norm)):
        kept = np.sqrt(norm[g]) - groups.radius_iterated[g]
        norm[g] = kept / (np.sqrt(norm[g]) * stiffness * groups.curvature[g]) if kept > 0 else 0.0
    for j in range(len(beta)):
        g = groups.member_of[j]
        beta[j] *= norm[g]
        points[LATEST, METRIC, j] = groups.curvature[g] * (beta[j] - columns.beta[j])
    sums[primal.MOVE] += primal.distance(points, np.intp(ITERATE), np.intp(0), len(beta))
    sums[primal.TRAVEL] += primal.distance(points, np.intp(ANCHOR), np.intp(0), len(beta))
