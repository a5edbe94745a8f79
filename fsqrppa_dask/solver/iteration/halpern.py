"""The θ step of the restarted, reflected Halpern iteration (Lu and Yang).

The map that it accelerates is the paper's iteration, with z folded into a projection of θ on the loss's dual set:

    β⁺ = argmin penalty(b) − θᵀXb + (L ω / 2) ‖b − β‖²_M        `beta_step`, on the workers
    θ⁺ = project(θ + (ω / L) w (y − X(2β⁺ − β)))                 here

ω balances the two steps and L bounds the coupling between them; both are learnt on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks.jit import kernel
from ...penalties import Penalty
from ..problem import Learnt, Point, Problem, Work
from ..scheduling import Steps
from ..tuning import TUNING
from .beta_step import ANCHOR, ITERATE, LATEST, Move, Reply, halpern
from .iterate import Iterate

THETA, FIT = range(2)
"""The second axis of `points`: θ − θ₀ and X(β − β₀), the changes since the exact evaluation."""


class _Distances(NamedTuple):
    """Squared norms that a θ step measures."""

    fit_travel: float
    """‖X(β⁺ − anchor)‖²."""
    theta_move: float
    """‖θ⁺ − θ‖²."""
    theta_travel: float
    """‖θ⁺ − anchor‖²."""
    coupled: float
    """(θ⁺ − θ)ᵀX(β⁺ − β)."""


class Halpern:
    """The iteration on the ascending `rows`, and the `columns` among the candidates of `start`."""

    def __init__(
        self, problem: Problem, start: Point, rows: Indices, columns: Indices, learnt: Learnt, work: Work
    ) -> None:
        self._problem, self._start, self._rows, self._learnt, self._work = problem, start, rows, learnt, work
        self._iterate, self._loss = Iterate(problem, start, rows, columns), problem.loss.on(rows)
        self._residual, self._theta, self._tamed = (
            start.residual[rows],
            start.theta[rows],
            problem.loss.tame(start.residual[rows]),
        )
        self._other_loss = problem.loss.value(problem.loss.tame(start.residual)) - self._loss.value(self._tamed)
        self._points = np.zeros((3, 2, len(rows)))
        self._sent = np.zeros(len(rows), np.float32)
        self._judged, self._scratch = np.zeros((2, len(rows)))
        self._epoch, self._least_weight = 0, max(TUNING.weight_fall * learnt.weight, 1e-12)
        self._first_error = self._last_error = np.inf
        self.count = 0
        self.gap = np.inf
        """An estimate of the relative gap, within these rows and columns, of the point that `read` gives."""
        self.fit_change = 0.0
        """The root mean square of X(β − β₀)."""

    def start(self, penalty: Penalty, iterated: Penalty, portable: bool) -> Steps[None]:
        self._learnt.coupling *= TUNING.coupling_decay
        return self._iterate.start(penalty, iterated, portable)

    def advance(self, goal: float, limit: int, trust: float) -> Steps[None]:
        """Iterate until the gap is `goal`, `limit` more iterations are done, or the fit has moved by `trust`."""
        learnt = self._learnt
        for number in range(1, limit + 1):
            mix = self._epoch / (self._epoch + 1)
            reply = yield from self._iterate.step(self._sent, Move(mix, learnt.coupling * learnt.weight))
            if judged := self._loss.box is not None or number % TUNING.judge_every == 0 or number == limit:
                self._estimate_gap(reply)
            self._adapt(reply, self._theta_step(reply.fit, mix, learnt.weight / learnt.coupling))
            self.count += 1
            self._work.iterations += 1
            if judged and self.count > 1 and (self.gap <= goal or self.fit_change > trust):
                return

    def read(self) -> Steps[tuple[Floats, Floats, Floats]]:
        """β over the candidates, γ and θ."""
        theta = self._start.theta.copy()
        theta[self._rows] += self._judged
        return *(yield from self._iterate.read()), theta

    def _theta_step(self, fit: Array, mix: float, step: float) -> _Distances:
        points, weights = self._points, self._loss.weights
        _ascend(points, self._residual, self._theta, weights, fit, mix, step, self._scratch)
        self._sent = np.empty(len(fit), np.float32)
        return _Distances(*_take(points, self._theta, weights, self._loss.project(self._scratch), fit, self._sent))

    def _estimate_gap(self, reply: Reply) -> None:
        """Of the point before this step, which is the one that the workers have judged."""
        problem = self._problem
        pairing, square = _residuals(
            self._points, self._residual, self._tamed, self._theta, self._judged, self._scratch
        )
        loss = self._loss.value(self._scratch)
        objective = max(self._other_loss + loss + reply.penalty, problem.negligible)
        gap = loss - pairing + reply.penalty - reply.pairing + reply.conjugate
        projection = math.sqrt(reply.free) / (problem.sample.n * problem.loss.radius)
        self.gap = max(gap / objective + 1 - 1 / max(reply.peak, 1), 0) + projection
        self.fit_change = math.sqrt(square / len(self._rows))

    def _adapt(self, reply: Reply, distances: _Distances) -> None:
        """Decide on a restart, and learn L and ω."""
        learnt, beta_move, (fit_travel, theta_move, theta_travel, coupled) = (
            self._learnt,
            max(reply.move, 0.0),
            distances,
        )
        self._epoch += 1
        square = learnt.coupling * (learnt.weight * beta_move + theta_move / learnt.weight) + 2 * coupled
        error = math.sqrt(max(square, 0.0))
        if self._epoch == 1:
            self._first_error = self._last_error = error
        measurable = theta_move > 0 and beta_move > 1e-10 * len(self._rows) * self.fit_change**2  # in float32
        seen = -coupled / math.sqrt(beta_move * theta_move) if measurable else 0.0
        if seen > 0.9 * learnt.coupling:
            learnt.coupling, self._epoch = 1.25 * seen, 0
        elif measurable and error > TUNING.unstable * self._first_error:
            learnt.coupling, self._epoch = 1.1 * learnt.coupling, 0
        elif self._epoch > 1 and (
            error <= TUNING.restart_sufficient * self._first_error
            or TUNING.restart_necessary * self._first_error >= error > self._last_error
            or self._epoch >= max(TUNING.restart_artificial * (self.count + 1), 10)
        ):
            self._epoch, beta_travel = 0, min(reply.travel, TUNING.null_space * fit_travel)
            ratio = math.sqrt(max(theta_travel, 1e-300) / max(beta_travel, 1e-300)) / learnt.weight
            learnt.weight = min(max(learnt.weight * math.sqrt(min(max(ratio, 0.01), 100)), self._least_weight), 1e12)
        self._last_error = error


@kernel
def _residuals(
    points: Floats, residual: Floats, tamed: Floats, theta0: Floats, judged: Floats, out: Floats
) -> tuple[float, float]:
    """Write the latest step's residuals, with outliers held fixed, and its θ − θ₀. Returns θᵀr and ‖X(β − β₀)‖²."""
    change, fit, pairing, square = points[LATEST, THETA], points[LATEST, FIT], 0.0, 0.0
    for i in range(len(out)):
        out[i] = tamed[i] - fit[i] if tamed[i] == residual[i] else tamed[i]
        judged[i] = change[i]
        pairing += (theta0[i] + change[i]) * out[i]
        square += fit[i] ** 2
    return pairing, square


@kernel
def _ascend(
    points: Floats, residual: Floats, theta0: Floats, weights: Floats, fit: Array, mix: float, step: float, out: Floats
) -> None:
    """Move the iterate as the workers did, and write θ + step w (y − X(2β⁺ − β))."""
    halpern(points, np.intp(0), len(fit), mix)
    change, old_fit = points[ITERATE, THETA], points[ITERATE, FIT]
    for i in range(len(fit)):
        out[i] = theta0[i] + change[i] + step * weights[i] * (residual[i] - 2 * fit[i] + old_fit[i])


@kernel
def _take(points: Floats, theta0: Floats, weights: Floats, theta: Floats, fit: Array, sent: Array) -> tuple[float, ...]:
    """Make `theta` and `fit` the latest step, and return the fields of `_Distances`."""
    iterate, old_fit, anchor, anchor_fit = (
        points[ITERATE, THETA],
        points[ITERATE, FIT],
        points[ANCHOR, THETA],
        points[ANCHOR, FIT],
    )
    latest, latest_fit = points[LATEST, THETA], points[LATEST, FIT]
    fit_travel = move = travel = coupled = 0.0
    for i in range(len(fit)):
        latest[i] = sent[i] = theta[i] - theta0[i]
        latest_fit[i] = fit[i]
        move += (latest[i] - iterate[i]) ** 2 / weights[i]
        travel += (latest[i] - anchor[i]) ** 2 / weights[i]
        fit_travel += weights[i] * (fit[i] - anchor_fit[i]) ** 2
        coupled += (latest[i] - iterate[i]) * (fit[i] - old_fit[i])
    return fit_travel, move, travel, coupled
