"""A worker's half of the restarted Halpern iteration: the proximal step on its own coefficients.

The metric M is block diagonal: the Gram matrices of runs of neighbouring columns, plus a ridge. Three
points are kept: the Halpern iterate, its anchor, and the result β⁺ of the latest step. Xᵀθ and Mβ are
linear, so they are mixed along with β and each step reads the panel once.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Floats
from ..blocks import panels
from ..blocks.buffers import aligned
from ..blocks.jit import kernel
from .calls import Reply

RUN = 64
_RIDGE = 0.05
_MOST_SWEEPS = 100
_SWEEP_ACCURACY = 1e-3
"""Sweeps end when the last one moved this share of the step (in squares). Reflection amplifies the error of an
inexact step, so the share shrinks as the iteration goes on."""

_ITERATE, _ANCHOR, _LATEST = range(3)
_BETA, _GRADIENT, _METRIC = range(3)
MOVE, TRAVEL, PENALTY, PAIRING, CONJUGATE, FREE = range(6)
"""The sums that ride along with a step: ‖β⁺ − β‖²_M and ‖β⁺ − anchor‖²_M; then, for the previous β⁺ and
the θ just received, the penalty, βᵀXᵀθ, the conjugate of the smooth penalties and ‖Xᵀθ‖² of free columns."""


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


class PrimalPart:
    """The coefficients of one panel; the share of one thread."""

    def __init__(self, panel: panels.Panel, columns: Columns, row_weights: Floats) -> None:
        self._panel, self._columns, self._n_rows = panel, columns, len(row_weights)
        length = panels.vector_length(panel, self._n_rows)
        self._vectors = aligned((2, length), np.float32)
        self._gram = self._metric(row_weights, length)
        self._points = np.zeros((3, 3, len(columns.beta)))
        self._points[:, _BETA] = columns.beta
        self._steps = 0
        self.beta = columns.beta.copy()
        """The β⁺ that the latest reply's gap terms speak of."""

    def step(self, theta_change: Array, mix: float, stiffness: float) -> Reply:
        """Take θ⁺ − θ₀, move the iterate by `mix` (0 restarts), and return X(β⁺ − β₀)."""
        fit, sums = np.zeros(self._n_rows, np.float32), np.zeros(6)
        accuracy = _SWEEP_ACCURACY / (1 + self._steps / 100)
        self._steps += 1
        peak = _step(
            self._panel, self._columns, self._gram, self._points, self._vectors, self.beta,
            theta_change, mix, stiffness, accuracy, fit, sums,
        )  # fmt: skip
        return Reply(None, fit, sums, peak)

    def _metric(self, row_weights: Floats, length: int) -> Array:
        scale, shift = self._columns.scale, self._columns.shift.astype(np.float32)
        root, run = self._vectors[0], aligned((RUN, length), np.float32)
        panels.reorder(self._panel, np.sqrt(row_weights, dtype=np.float32), root)
        weighted = np.ptp(row_weights) > 0 or row_weights[0] != 1
        gram = np.zeros((len(scale), RUN), np.float32)
        for first in range(0, len(scale), RUN):
            here = slice(first, first + RUN)
            values = run[: len(scale[here])]
            panels.expand(self._panel, first, scale[here], values)
            if weighted or shift[here].any():
                values += shift[here, None]
                values *= root
            gram[here, : len(values)] = values @ values.T
        diagonal = np.arange(len(scale)), np.arange(len(scale)) % RUN
        gram[diagonal] += _RIDGE * np.maximum(gram[diagonal], row_weights.sum())
        return gram


@kernel
def _step(
    panel: panels.Panel, columns: Columns, gram: Array, points: Floats, vectors: Array, judged: Floats,
    theta_change: Array, mix: float, stiffness: float, accuracy: float, fit: Array, sums: Floats,
) -> float:  # fmt: skip
    theta, change = vectors[0], vectors[1]
    panels.load_vector(panel, theta_change, theta)
    change[:] = 0
    total, constant, peak = 0.0, 0.0, 0.0
    for value in theta_change:
        total += value
    moved, coef = np.empty(RUN, np.intp), np.empty(RUN)
    beta, gradient = points[_LATEST, _BETA], points[_LATEST, _GRADIENT]
    for first in range(0, len(beta), RUN):
        last = min(first + RUN, len(beta))
        panels.dot(panel, first, theta, total, gradient[first:last])
        for j in range(first, last):
            gradient[j] = gradient[j] * columns.scale[j] + columns.shift[j] * total
            judged[j] = beta[j]
            peak = max(peak, _add_gap_terms(columns, j, beta[j], columns.gradient[j] + gradient[j], sums))
        _halpern(points, first, last, mix)
        _proximal_step(columns, gram, points, first, last, stiffness, accuracy)
        sums[MOVE] += _distance(points, np.intp(_ITERATE), first, last)
        sums[TRAVEL] += _distance(points, np.intp(_ANCHOR), first, last)
        count = 0
        for j in range(first, last):
            if beta[j] != columns.beta[j]:
                moved[count], coef[count] = j, (beta[j] - columns.beta[j]) * columns.scale[j]
                constant += (beta[j] - columns.beta[j]) * columns.shift[j]
                count += 1
        panels.accumulate(panel, moved[:count], coef[:count], change)
    fit[:] = constant
    panels.add_vector(panel, change, fit)
    return peak


@kernel
def _add_gap_terms(columns: Columns, j: int, beta: float, gradient: float, sums: Floats) -> float:
    """Add column j's terms of the duality gap; return |x_jᵀθ| over its bound, if it has one."""
    l1, l2 = columns.l1[j], columns.l2[j]
    sums[PENALTY] += l1 * abs(beta) + l2 * beta * beta / 2
    if l2 == 0 and columns.l1_iterated[j] == 0:
        sums[FREE] += gradient * gradient
        return 0.0
    sums[PAIRING] += beta * gradient
    if l2 == 0:
        return abs(gradient) / l1
    sums[CONJUGATE] += max(abs(gradient) - l1, 0.0) ** 2 / (2 * l2)
    return 0.0


@kernel
def _halpern(points: Floats, first: int, last: int, mix: float) -> None:
    for quantity in range(3):
        halpern_mix(points[0, quantity, first:last], points[1, quantity, first:last], points[2, quantity, first:last], mix)


@kernel
def halpern_mix(iterate: Floats, anchor: Floats, latest: Floats, mix: float) -> None:
    """Reflect the iterate through the latest step and pull it towards the anchor; `mix` 0 restarts."""
    for i in range(len(iterate)):
        if mix == 0:
            anchor[i] = latest[i]
        iterate[i] = mix * (2 * latest[i] - iterate[i]) + (1 - mix) * anchor[i]


@kernel
def _proximal_step(columns: Columns, gram: Array, points: Floats, first: int, last: int, stiffness: float, accuracy: float) -> None:
    """β⁺ = argmin penalty(b) − θᵀXb + stiffness/2 ‖b − β‖²_M on one run, by warm coordinate sweeps."""
    beta, metric = points[_LATEST, _BETA], points[_LATEST, _METRIC, first:last]
    for _ in range(_MOST_SWEEPS):
        swept = 0.0
        for j in range(first, last):
            curvature = stiffness * gram[j, j - first]
            pull = columns.gradient[j] + points[_ITERATE, _GRADIENT, j] + curvature * beta[j]
            pull -= stiffness * (metric[j - first] - points[_ITERATE, _METRIC, j])
            excess = abs(pull) - columns.l1_iterated[j]
            new = np.copysign(excess, pull) / (curvature + columns.l2[j]) if excess > 0 else 0.0
            if new != beta[j]:
                change, beta[j] = new - beta[j], new
                swept += gram[j, j - first] * change * change
                for i in range(len(metric)):
                    metric[i] += gram[j, i] * change
        if swept <= accuracy * _distance(points, np.intp(_ITERATE), first, last):
            return


@kernel
def _distance(points: Floats, point: int, first: int, last: int) -> float:
    """‖β⁺ − β‖²_M on one run, for the β of `point`."""
    latest, other, total = points[_LATEST], points[point], 0.0
    for j in range(first, last):
        total += (latest[_BETA, j] - other[_BETA, j]) * (latest[_METRIC, j] - other[_METRIC, j])
    return total
