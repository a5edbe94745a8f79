"""The β step on a worker's own coefficients: β⁺ = argmin penalty(b) − θᵀXb + (stiffness / 2) ‖b − β‖²_M.

The metric M is block diagonal: the Gram matrices of runs of neighbouring columns, plus a ridge. Three
points are kept: the Halpern iterate, its anchor, and the result β⁺ of the latest step. Xᵀθ and Mβ are
linear, so they are mixed along with β and each step reads the panel once.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import panels
from ...blocks.buffers import aligned
from ...blocks.jit import kernel
from ..tuning import TUNING

RUN = 64
_REFLECTION, _MOST_SWEEPS = TUNING.reflection, TUNING.most_sweeps

ITERATE, ANCHOR, LATEST = range(3)
BETA, GRADIENT, METRIC = range(3)
"""The first two axes of `points`. The last two quantities are changes since the exact evaluation."""
MOVE, TRAVEL, PENALTY, PAIRING, CONJUGATE, FREE = range(6)
"""Where kernels add up the fields of `Reply` that have these names."""


class Move(NamedTuple):
    mix: float
    """How far the iterate follows the latest step, away from the anchor. 0 restarts."""
    stiffness: float
    descends: bool = False
    """Then the anchor is the step before the latest, `mix` the momentum, and θ belongs to the iterate."""


class Reply(NamedTuple):
    """X(β⁺ − β₀) and the length of the step; then terms of the gap, for the previous β⁺ and the θ just received."""

    fit: Array
    move: float
    """‖β⁺ − β‖²_M."""
    travel: float
    """‖β⁺ − anchor‖²_M."""
    penalty: float
    pairing: float
    """βᵀXᵀθ."""
    conjugate: float
    """Of the smooth penalties."""
    free: float
    """‖Xᵀθ‖² of the columns without penalty."""
    peak: float
    """The largest |x_jᵀθ| over its bound."""

    def plus(self, other: "Reply") -> "Reply":
        return Reply(
            self.fit + other.fit, self.move + other.move, self.travel + other.travel, self.penalty + other.penalty,
            self.pairing + other.pairing, self.conjugate + other.conjugate, self.free + other.free,
            max(self.peak, other.peak),
        )  # fmt: skip


class Columns(NamedTuple):
    """One value per column of the panel. The column itself is `scale` × the panel's + `shift`."""

    scale: Floats
    shift: Floats
    beta: Floats
    """β at the last exact evaluation."""
    gradient: Floats
    """Xᵀθ at the last exact evaluation."""
    l1: Floats
    l2: Floats
    l1_iterated: Floats
    """A little under `l1`, so that θ becomes feasible before it converges."""

    def take(self, at: Indices) -> "Columns":
        return Columns(*(values[at] for values in self))


class PanelPart:
    """The coefficients of one panel; the share of one thread."""

    def __init__(self, panel: panels.Panel, columns: Columns, n_rows: int) -> None:
        self._panel, self._columns, self._n_rows = panel, columns, n_rows
        self._vectors = aligned((2, panels.vector_length(panel, n_rows)), np.float32)
        self._points = np.zeros((3, 3, len(columns.beta)))
        self._points[:, BETA] = columns.beta
        self.beta = columns.beta.copy()
        """The β⁺ that the latest reply's gap terms speak of."""


class RunPart(PanelPart):
    """For columns that are penalized one by one."""

    def __init__(self, panel: panels.Panel, columns: Columns, row_weights: Floats) -> None:
        super().__init__(panel, columns, len(row_weights))
        self._gram, self._steps = run_grams(panel, columns, row_weights), 0

    def step(self, theta_change: Array, move: Move) -> Reply:
        """Take θ − θ₀."""
        fit, sums = np.empty(self._n_rows, np.float32), np.zeros(6)
        accuracy = TUNING.sweep_accuracy / (1 + self._steps / 100)
        self._steps += 1
        peak = _step(
            self._panel, self._columns, self._gram, self._points, self._vectors, self.beta,
            theta_change, *move, accuracy, fit, sums,
        )  # fmt: skip
        return Reply._make([fit, *sums.tolist(), peak])


def run_grams(panel: panels.Panel, columns: Columns, row_weights: Floats) -> Array:
    """M: row j holds column j's products with the columns of its run."""
    scale, shift = columns.scale, columns.shift.astype(np.float32)
    buffer = aligned((RUN + 1, panels.vector_length(panel, len(row_weights))), np.float32)
    panels.reorder(panel, np.sqrt(row_weights, dtype=np.float32), root := buffer[RUN])
    plain = (row_weights == 1).all() and not shift.any()
    gram = np.zeros((len(scale), RUN), np.float32)
    for first in range(0, len(scale), RUN):
        here = slice(first, first + RUN)
        values = buffer[: len(scale[here])]
        panels.expand(panel, first, scale[here], values)
        if not plain:
            values += shift[here, None]
            values *= root
        gram[here, : len(values)] = values @ values.T
    diagonal = np.arange(len(scale)), np.arange(len(scale)) % RUN
    gram[diagonal] += TUNING.metric_ridge * np.maximum(gram[diagonal], row_weights.sum())
    return gram


@kernel
def _step(
    panel: panels.Panel, columns: Columns, gram: Array, points: Floats, vectors: Array, judged: Floats,
    theta_change: Array, mix: float, stiffness: float, descends: bool, accuracy: float, fit: Array, sums: Floats,
) -> float:  # fmt: skip
    theta, change, beta, gradient = vectors[0], vectors[1], points[LATEST, BETA], points[LATEST, GRADIENT]
    total, constant, peak = load_theta(panel, theta_change, theta), 0.0, 0.0
    change[:] = 0
    for first in range(0, len(beta), RUN):
        last = min(first + RUN, len(beta))
        gradient_change(panel, columns, first, theta, total, gradient[first:last])
        for j in range(first, last):
            judged[j] = beta[j]
        if not descends:
            peak = max(peak, add_gap_terms(columns, points, first, last, sums))
        move_iterate(points, first, last, mix, descends)
        _proximal_step(columns, gram, points, first, last, stiffness, accuracy)
        sums[MOVE] += distance(points, np.intp(ITERATE), first, last)
        sums[TRAVEL] += distance(points, np.intp(ANCHOR), first, last)
        constant += fit_change(panel, columns, beta, first, last, change)
    fit[:] = constant
    panels.add_vector(panel, change, fit)
    return peak


@kernel
def load_theta(panel: panels.Panel, theta_change: Array, out: Array) -> float:
    """Write the change of θ in the panel's order, and return its sum."""
    panels.load_vector(panel, theta_change, out)
    total = 0.0
    for i in range(len(theta_change)):
        total += theta_change[i]
    return total


@kernel
def gradient_change(panel: panels.Panel, columns: Columns, first: int, theta: Array, total: float, out: Floats) -> None:
    """Xᵀ(θ − θ₀) for the columns from `first`."""
    panels.dot(panel, first, theta, total, out)
    scale, shift = columns.scale[first:], columns.shift[first:]
    for j in range(len(out)):
        out[j] = out[j] * scale[j] + shift[j] * total


@kernel
def fit_change(panel: panels.Panel, columns: Columns, beta: Floats, first: int, last: int, out: Array) -> float:
    """Add X(β − β₀) of some columns to `out`, all but a constant, which is returned."""
    moved, coef, count, constant = np.empty(last - first, np.intp), np.empty(last - first), np.uintp(0), 0.0
    for j in range(np.uintp(first), np.uintp(last)):
        change = beta[j] - columns.beta[j]
        moved[count], coef[count] = j, change * columns.scale[j]
        constant += change * columns.shift[j]
        count += np.uintp(change != 0)
    panels.accumulate(panel, moved[:count], coef[:count], out)
    return constant


@kernel
def add_gap_terms(columns: Columns, points: Floats, first: int, last: int, sums: Floats) -> float:
    """Add some columns' terms of the duality gap; return the largest |x_jᵀθ| over its bound, where there is one."""
    penalty = pairing = conjugate = free = peak = 0.0
    for j in range(np.uintp(first), np.uintp(last)):
        l1, l2, beta = columns.l1[j], columns.l2[j], points[LATEST, BETA, j]
        gradient = columns.gradient[j] + points[LATEST, GRADIENT, j]
        penalty += l1 * abs(beta) + l2 * beta * beta / 2
        if l2 > 0:
            pairing += beta * gradient
            conjugate += max(abs(gradient) - l1, 0.0) ** 2 / (2 * l2)
        elif columns.l1_iterated[j] > 0:
            pairing += beta * gradient
            peak = max(peak, abs(gradient) / l1)
        else:
            free += gradient * gradient
    sums[PENALTY] += penalty
    sums[PAIRING] += pairing
    sums[CONJUGATE] += conjugate
    sums[FREE] += free
    return peak


@kernel
def move_iterate(points: Floats, first: int, last: int, mix: float, descends: bool) -> None:
    if not descends:
        halpern(points, first, last, mix)
        return
    for quantity in range(3):
        iterate, anchor = points[ITERATE, quantity, first:last], points[ANCHOR, quantity, first:last]
        latest, momentum = points[LATEST, quantity, first:last], 0.0 if quantity == GRADIENT else mix
        for i in range(len(iterate)):
            iterate[i], anchor[i] = latest[i] + momentum * (latest[i] - anchor[i]), latest[i]


@kernel
def halpern(points: Floats, first: int, last: int, mix: float) -> None:
    """Reflect the iterate through the latest step and pull it towards the anchor; `mix` 0 restarts."""
    for quantity in range(points.shape[1]):
        iterate, anchor = points[ITERATE, quantity, first:last], points[ANCHOR, quantity, first:last]
        latest = points[LATEST, quantity, first:last]
        for i in range(len(iterate)):
            if mix == 0:
                anchor[i] = latest[i]
            iterate[i] = mix * (latest[i] + _REFLECTION * (latest[i] - iterate[i])) + (1 - mix) * anchor[i]


@kernel
def _proximal_step(
    columns: Columns, gram: Array, points: Floats, first: int, last: int, stiffness: float, accuracy: float
) -> None:
    """β⁺ = argmin penalty(b) − θᵀXb + stiffness/2 ‖b − β‖²_M on one run, by warm coordinate sweeps."""
    beta, metric = points[LATEST, BETA], points[LATEST, METRIC, first:last]
    for _ in range(_MOST_SWEEPS):
        swept = 0.0
        for j in range(np.uintp(first), np.uintp(last)):
            k = j - np.uintp(first)
            curvature = stiffness * gram[j, k]
            pull = columns.gradient[j] + points[ITERATE, GRADIENT, j] + curvature * beta[j]
            pull -= stiffness * (metric[k] - points[ITERATE, METRIC, j])
            excess = abs(pull) - columns.l1_iterated[j]
            new = np.copysign(excess, pull) / (curvature + columns.l2[j]) if excess > 0 else 0.0
            if new != beta[j]:
                change, beta[j] = new - beta[j], new
                swept += gram[j, k] * change * change
                for i in range(len(metric)):
                    metric[i] += gram[j, i] * change
        if swept <= accuracy * distance(points, np.intp(ITERATE), first, last):
            return


@kernel
def distance(points: Floats, point: int, first: int, last: int) -> float:
    """‖β⁺ − β‖²_M over some columns, for the β of `point`."""
    latest, other, total = points[LATEST], points[point], 0.0
    for j in range(np.uintp(first), np.uintp(last)):
        total += (latest[BETA, j] - other[BETA, j]) * (latest[METRIC, j] - other[METRIC, j])
    return total
