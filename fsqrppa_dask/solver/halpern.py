"""The coordinator's half of the restarted, reflected Halpern iteration (Lu and Yang).

The map that it accelerates is the paper's iteration with z folded into a clip of θ:

    β⁺ = argmin penalty(b) − θᵀXb + (L ω / 2) ‖b − β‖²_M        on the workers
    θ⁺ = clip(θ + (ω / L) w (y − X(2β⁺ − β)))                    here

ω balances the two steps and L bounds the coupling between them; both are learnt on the way.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array, Floats, Indices
from ..blocks import DenseBlock
from ..blocks.jit import kernel
from ..engine import primal
from ..engine.calls import Call, reduce
from ..penalties import Penalty
from .certificate import tame
from .problem import Point, Problem
from .rounds import Steps

_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36
"""Restart when the error has fallen to the first share of its value at the last restart, or is under the
second and rising, or the epoch is the third share of all iterations."""
_UNSTABLE = 2.0
"""An error this many times that at the last restart is a mode that grows."""
_NULL_SPACE = 1e4
"""Travel of β beyond this multiple of the fit's (in squares) is drift among equally good solutions."""


@dataclass
class Habits:
    """What one solve along a path teaches the next."""

    weight: float = 3.0
    """ω."""
    coupling: float = 0.7
    """L."""
    drift: float = 0.0
    """‖Δθ‖ of the last solve: the standard deviation of the change in a product x_jᵀθ."""
    motion: float = 0.1
    """The root mean square change of the fit in the last solve."""
    slow: bool = False
    """Whether the iteration has proved slow on these data."""


class Iteration:
    """The iteration on the ascending `rows`, and the `columns` of the pool of `start`; the rest is held fixed."""

    def __init__(self, problem: Problem, start: Point, rows: Indices, columns: Indices, habits: Habits) -> None:
        self._problem, self._start, self._rows, self._columns, self._habits = problem, start, rows, columns, habits
        residual, theta = start.residual[rows], start.theta[rows]
        self._data = np.array(
            [residual, theta, problem.lower[rows], problem.upper[rows], problem.sample.weights[rows], tame(residual)]
        )
        self._points = np.zeros((3, 2, len(rows)))
        self._sent = np.zeros(len(rows), np.float32)
        self._judged = np.zeros(len(rows))
        self._loss = problem.loss(tame(start.residual))
        self._epoch = 0
        self._first_error = self._last_error = np.inf
        self.count = 0
        self.gap = np.inf
        """An estimate of the relative gap, within these rows and columns, of the point that `read` gives."""
        self.fit_change = 0.0
        """The root mean square of X(β − β₀)."""

    def start(self, penalty: Penalty, iterated: Penalty, portable: bool) -> Steps[None]:
        """Hand the workers their coefficients. They aim at `iterated` and are judged by `penalty`."""
        start, design, rows, weights = self._start, self._problem.design, self._rows, self._data[4]
        features = start.pool[self._columns]
        table = primal.Columns(
            design.scale[features], design.shift[features], start.beta[self._columns], start.gradient[self._columns],
            penalty.l1, penalty.l2, iterated.l1,
        )  # fmt: skip
        terms = *penalty.group_terms(), iterated.group_terms()[1]
        yield Call(
            "start",
            features,
            (design.mean[features], np.column_stack(table), np.column_stack(terms)),
            (id(self._problem), rows, weights),
            portable,
        )
        basis = self._problem.sample.basis
        zero = np.zeros(len(basis))
        self._covariates = primal.PrimalPart(
            DenseBlock(basis).panel(np.arange(len(basis)), zero, rows),
            primal.Columns(zero + 1, zero, start.gamma, basis @ start.theta, zero, zero, zero),
            weights,
        )
        self._habits.coupling *= 0.9

    def advance(self, goal: float, limit: int, trust: float) -> Steps[None]:
        """Iterate until the gap is `goal`, `limit` more iterations are done, or the fit has moved by `trust`."""
        habits = self._habits
        for _ in range(limit):
            mix, stiffness = self._epoch / (self._epoch + 1), habits.coupling * habits.weight
            theirs = yield Call("step", None, (), (id(self._problem), self._sent, mix, stiffness))
            reply = reduce([theirs, self._covariates.step(self._sent, mix, stiffness)])
            self._sent = np.empty(len(self._rows), np.float32)
            terms = _dual_step(
                self._data, self._points, reply.vector, mix, habits.weight / habits.coupling, self._judged, self._sent
            )
            self.count += 1
            sums = reply.sums.tolist()
            self._estimate_gap(sums, reply.peak, *terms[4:])
            self._adapt(sums[primal.MOVE], min(sums[primal.TRAVEL], _NULL_SPACE * terms[0]), *terms[1:4])
            if self.count > 1 and (self.gap <= goal or self.fit_change > trust):
                return

    def read(self) -> Steps[tuple[Floats, Floats, Floats]]:
        """β over the pool, γ and θ."""
        beta, theta = self._start.beta.copy(), self._start.theta.copy()
        beta[self._columns] = (yield Call("coefficients", None, (), (id(self._problem),))).by_column
        theta[self._rows] += self._judged
        return beta, self._covariates.beta.copy(), theta

    def _estimate_gap(
        self, sums: list[float], peak: float, row_gap: float, loss_change: float, fit_square: float
    ) -> None:
        problem = self._problem
        objective = max(self._loss + loss_change + sums[primal.PENALTY], problem.negligible)
        gap = row_gap + sums[primal.PENALTY] - sums[primal.PAIRING] + sums[primal.CONJUGATE]
        projection = math.sqrt(sums[primal.FREE]) / (problem.sample.n * min(problem.tau, 1 - problem.tau))
        self.gap = max(gap / objective + 1 - 1 / max(peak, 1), 0) + projection
        self.fit_change = math.sqrt(fit_square / len(self._rows))

    def _adapt(
        self, beta_move: float, beta_travel: float, theta_move: float, theta_travel: float, coupled: float
    ) -> None:
        """Decide on a restart, and learn L and ω. Moves and travels are squared norms."""
        habits, beta_move = self._habits, max(beta_move, 0.0)
        self._epoch += 1
        error = math.sqrt(
            max(habits.coupling * (habits.weight * beta_move + theta_move / habits.weight) + 2 * coupled, 0.0)
        )
        if self._epoch == 1:
            self._first_error = self._last_error = error
        measurable = theta_move > 0 and beta_move > 1e-10 * len(self._rows) * self.fit_change**2  # in float32
        seen = -coupled / math.sqrt(beta_move * theta_move) if measurable else 0.0
        if seen > 0.9 * habits.coupling:
            habits.coupling, self._epoch = 1.25 * seen, 0
        elif measurable and error > _UNSTABLE * self._first_error:
            habits.coupling, self._epoch = 1.1 * habits.coupling, 0
        elif self._epoch > 1 and (
            error <= _SUFFICIENT * self._first_error
            or _NECESSARY * self._first_error >= error > self._last_error
            or self._epoch >= max(_ARTIFICIAL * self.count, 10)
        ):
            self._epoch = 0
            ratio = math.sqrt(max(theta_travel, 1e-300) / max(beta_travel, 1e-300)) / habits.weight
            habits.weight = min(max(habits.weight * math.sqrt(min(max(ratio, 0.01), 100)), 1e-12), 1e12)
        self._last_error = error


@kernel
def _dual_step(
    data: Floats, points: Floats, fit: Array, mix: float, step: float, judged: Floats, sent: Array
) -> tuple[float, ...]:
    """θ⁺ from `fit` = X(β⁺ − β₀). `points` holds θ − θ₀ and the fit of the iterate, the anchor and the latest step.

    Returns ‖X(β⁺ − anchor)‖², ‖θ⁺ − θ‖², ‖θ⁺ − anchor‖² and (θ⁺ − θ)ᵀX(β⁺ − β); then, for the step before, the
    rows' part of the gap, the change of the loss and ‖fit‖².
    """
    residual, theta0, lower, upper, weights, tamed = data[0], data[1], data[2], data[3], data[4], data[5]
    theta, anchor, latest, old_fit, latest_fit = points[0, 0], points[1, 0], points[2, 0], points[0, 1], points[2, 1]
    row_gap = loss_change = fit_square = 0.0
    for i in range(len(fit)):
        r = tamed[i] - latest_fit[i] if tamed[i] == residual[i] else tamed[i]
        loss = max(lower[i] * r, upper[i] * r)
        row_gap += loss - (theta0[i] + latest[i]) * r
        loss_change += loss - max(lower[i] * tamed[i], upper[i] * tamed[i])
        fit_square += latest_fit[i] ** 2
        judged[i] = latest[i]
    primal.halpern(points, np.intp(0), len(fit), mix)
    move = travel = coupled = fit_travel = 0.0
    for i in range(len(fit)):
        moved = theta[i] + step * weights[i] * (residual[i] - 2 * fit[i] + old_fit[i])
        latest[i] = sent[i] = min(max(moved, lower[i] - theta0[i]), upper[i] - theta0[i])
        latest_fit[i] = fit[i]
        move += (latest[i] - theta[i]) ** 2 / weights[i]
        travel += (latest[i] - anchor[i]) ** 2 / weights[i]
        fit_travel += weights[i] * (fit[i] - points[1, 1, i]) ** 2
        coupled += (latest[i] - theta[i]) * (fit[i] - old_fit[i])
    return fit_travel, move, travel, coupled, row_gap, loss_change, fit_square
