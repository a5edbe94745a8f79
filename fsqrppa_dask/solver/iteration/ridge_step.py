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
from .beta_step import BETA, GRADIENT, ITERATE, LATEST, METRIC, Columns, Frame, Move, PanelPart

_AT_ONCE = 64
"""Columns that stay in cache between their two products."""


class RidgePart(PanelPart):
    def __init__(self, panel: panels.Panel, columns: Columns, row_weights: Floats) -> None:
        super().__init__(panel, columns, len(row_weights))
        weights, fit = row_weights.astype(np.float32), self._frame.fit
        fit[:] = np.random.default_rng(0).standard_normal(len(fit), np.float32)
        for _ in range(TUNING.power_steps):
            vector = weights * fit / (np.sqrt(fit @ (weights * fit)) + np.float32(1e-30))
            _there_and_back(self._rough or panel, columns, self._frame, vector)
        self._curvature = max(float(np.sqrt(fit.astype(float) @ (weights * fit))), float(row_weights.sum()))
        self.start_from(columns)

    def _advance(self, panel: panels.Panel, theta: Array, adds: bool, move: Move) -> float:
        _step(panel, self._columns, self._curvature, self._frame, theta, adds, *move)
        return 0.0


@kernel
def _there_and_back(panel: panels.Panel, columns: Columns, frame: Frame, vector: Array) -> None:
    """Make X Xᵀ vector the fit."""
    total, constant, latest = beta_step.open_step(panel, frame, vector), 0.0, frame.points[LATEST]
    for first in range(0, len(frame.judged), _AT_ONCE):
        last = min(first + _AT_ONCE, len(frame.judged))
        beta_step.update_gradient(panel, columns, frame, first, last, total, False)
        for j in range(first, last):
            latest[BETA, j] = columns.beta[j] + latest[GRADIENT, j]
        constant += beta_step.update_fit(panel, columns, frame, first, last, False)
    beta_step.close_step(panel, frame, constant, False)


@kernel
def _step(
    panel: panels.Panel, columns: Columns, curvature: float, frame: Frame, theta: Array, adds: bool, mix: float,
    stiffness: float, descends: bool,
) -> None:  # fmt: skip
    total, constant, points = beta_step.open_step(panel, frame, theta), 0.0, frame.points
    for first in range(0, len(frame.judged), _AT_ONCE):
        last = min(first + _AT_ONCE, len(frame.judged))
        beta_step.update_gradient(panel, columns, frame, first, last, total, adds)
        if not descends:
            beta_step.add_gap_terms(columns, points, first, last, frame.sums)
        beta_step.move_iterate(points, first, last, mix, descends)
        for j in range(np.uintp(first), np.uintp(last)):
            pull = columns.gradient[j] + points[ITERATE, GRADIENT, j] + stiffness * curvature * points[ITERATE, BETA, j]
            points[LATEST, BETA, j] = pull / (stiffness * curvature + columns.l2[j])
            points[LATEST, METRIC, j] = curvature * (points[LATEST, BETA, j] - columns.beta[j])
        constant += beta_step.update_fit(panel, columns, frame, first, last, adds)
    beta_step.close_step(panel, frame, constant, adds)
