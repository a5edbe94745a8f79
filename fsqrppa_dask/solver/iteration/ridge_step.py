"""The β step for a strong ridge. It takes the place of `RunPart` in the same iterations.

The ridge itself conditions the problem, so the metric is a multiple of the identity: the top eigenvalue of the panel's
XᵀX. The step then has a closed form, and needs no Gram matrices.
"""

import numpy as np

from ..._types import Array, Floats
from ...blocks import panels
from ...blocks.jit import kernel
from ..tuning import TUNING
from . import beta_step
from .beta_step import ANCHOR, BETA, GRADIENT, ITERATE, LATEST, METRIC, Columns, Move, PanelPart, Reply

_AT_ONCE = 256
"""Columns that stay in cache between their two products."""


class RidgePart(PanelPart):
    def __init__(self, panel: panels.Panel, columns: Columns, row_weights: Floats) -> None:
        super().__init__(panel, columns, len(row_weights))
        fit, weights = (
            np.random.default_rng(0).standard_normal(self._n_rows, np.float32),
            row_weights.astype(np.float32),
        )
        for _ in range(TUNING.power_steps):
            fit /= np.sqrt(fit @ (weights * fit)) + np.float32(1e-30)
            _there_and_back(panel, columns, self._vectors, weights * fit, fit)
        self._curvature = max(float(np.sqrt(fit.astype(float) @ (weights * fit))), float(row_weights.sum()))

    def step(self, theta_change: Array, move: Move) -> Reply:
        fit, sums = np.empty(self._n_rows, np.float32), np.zeros(6)
        _step(
            self._panel, self._columns, self._curvature, self._points, self._vectors, self.beta,
            theta_change, *move, fit, sums,
        )  # fmt: skip
        return Reply._make([fit, *sums.tolist(), 0.0])


@kernel
def _there_and_back(panel: panels.Panel, columns: Columns, vectors: Array, vector: Array, out: Array) -> None:
    """X Xᵀ vector."""
    total, constant, moved = beta_step.load_theta(panel, vector, vectors[0]), 0.0, np.empty(len(columns.beta))
    vectors[1] = 0
    for first in range(0, len(moved), _AT_ONCE):
        last = min(first + _AT_ONCE, len(moved))
        beta_step.gradient_change(panel, columns, first, vectors[0], total, moved[first:last])
        for j in range(first, last):
            moved[j] += columns.beta[j]
        constant += beta_step.fit_change(panel, columns, moved, first, last, vectors[1])
    out[:] = constant
    panels.add_vector(panel, vectors[1], out)


@kernel
def _step(
    panel: panels.Panel, columns: Columns, curvature: float, points: Floats, vectors: Array, judged: Floats,
    theta_change: Array, mix: float, stiffness: float, descends: bool, fit: Array, sums: Floats,
) -> None:  # fmt: skip
    theta, change, beta, gradient = vectors[0], vectors[1], points[LATEST, BETA], points[LATEST, GRADIENT]
    total, constant = beta_step.load_theta(panel, theta_change, theta), 0.0
    change[:] = 0
    for first in range(0, len(beta), _AT_ONCE):
        last = min(first + _AT_ONCE, len(beta))
        beta_step.gradient_change(panel, columns, first, theta, total, gradient[first:last])
        if not descends:
            beta_step.add_gap_terms(columns, points, first, last, sums)
        beta_step.move_iterate(points, first, last, mix, descends)
        for j in range(np.uintp(first), np.uintp(last)):
            pull = columns.gradient[j] + points[ITERATE, GRADIENT, j] + stiffness * curvature * points[ITERATE, BETA, j]
            judged[j], beta[j] = beta[j], pull / (stiffness * curvature + columns.l2[j])
            points[LATEST, METRIC, j] = curvature * (beta[j] - columns.beta[j])
        constant += beta_step.fit_change(panel, columns, beta, first, last, change)
    sums[beta_step.MOVE] = beta_step.distance(points, np.intp(ITERATE), np.intp(0), len(beta))
    sums[beta_step.TRAVEL] = beta_step.distance(points, np.intp(ANCHOR), np.intp(0), len(beta))
    fit[:] = constant
    panels.add_vector(panel, change, fit)
