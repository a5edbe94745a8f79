"""The β step on a worker's own coefficients: β⁺ = argmin penalty(b) − θᵀXb + (stiffness / 2) ‖b − β‖²_M.

The metric M is block diagonal: the Gram matrices of runs of neighbouring columns, plus a ridge. Three
points are kept: the Halpern iterate, its anchor, and the result β⁺ of the latest step. Xᵀθ and Mβ are
linear, so they are mixed along with β and each step reads the panel once.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import panels, rough
from ...blocks.buffers import aligned
from ...blocks.jit import kernel
from ..tuning import TUNING
from .grams import RUN, run_grams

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


class Frame(NamedTuple):
    """What every kind of step works on."""

    points: Floats
    vectors: Array
    """θ and the change of the fit, in the panel's order."""
    judged: Floats
    fit: Array
    sums: Floats


class PanelPart(ABC):
    """The coefficients of one panel; the share of one thread.

    A step multiplies the panel with the changes since the exact evaluation. Where rough products exist, most steps
    instead add those of the changes since the step before. What bytes cannot hold of θ is carried over to the next.
    """

    def __init__(self, panel: panels.Panel, columns: Columns, n_rows: int) -> None:
        self._n_rows = n_rows
        self.take_panel(panel)
        self.start_from(columns)

    def start_from(self, columns: Columns) -> None:
        """Another evaluation of the same rows and columns, so that the panel and the metric serve again."""
        self._columns, panel, n_rows = columns, self._panel, self._n_rows
        self.beta = columns.beta.copy()
        """The β⁺ that the latest reply's gap terms speak of."""
        vectors = aligned((2, panels.vector_length(panel, n_rows)), np.float32)
        self._frame = Frame(
            np.zeros((3, 3, len(self.beta))), vectors, self.beta, np.zeros(n_rows, np.float32), np.zeros(6)
        )
        self._frame.points[:, BETA] = columns.beta
        self._reached, self._increment = np.zeros((2, n_rows), np.float32)
        self._steps = 0

    def take_panel(self, panel: panels.Panel) -> None:
        self._panel, self._rough = panel, panels.roughened(panel, self._n_rows)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Whether rough products exist depends on the processor."""
        vars(self).update(state)
        if "_panel" in state:
            self.take_panel(self._panel)

    def drop_panel(self) -> None:
        del self._panel, self._rough

    def step(self, theta_change: Array, move: Move) -> Reply:
        """Take θ − θ₀."""
        self._steps += 1
        if (
            self._rough is not None
            and self._steps % TUNING.rough_steps
            and rough.round_change(theta_change, self._reached, self._increment) < TUNING.roughest
        ):
            peak = self._advance(self._rough, self._increment, True, move)
        else:
            self._reached[:] = theta_change
            peak = self._advance(self._panel, theta_change, False, move)
        return Reply._make([self._frame.fit.copy(), *self._frame.sums.tolist(), peak])

    @abstractmethod
    def _advance(self, panel: panels.Panel, theta: Array, adds: bool, move: Move) -> float:
        """The step itself, which returns the `peak`. If it `adds`, `theta` is the change since the step before."""


class RunPart(PanelPart):
    """For columns that are penalized one by one."""

    def __init__(self, panel: panels.Panel, columns: Columns, row_weights: Floats) -> None:
        super().__init__(panel, columns, len(row_weights))
        self._gram = run_grams(panel, columns.scale, columns.shift, row_weights)

    def _advance(self, panel: panels.Panel, theta: Array, adds: bool, move: Move) -> float:
        accuracy = TUNING.sweep_accuracy / (1 + self._steps / 100)
        return _step(panel, self._columns, self._gram, self._frame, theta, adds, *move, accuracy)


@kernel
def _step(
    panel: panels.Panel, columns: Columns, gram: Array, frame: Frame, theta: Array, adds: bool, mix: float,
    stiffness: float, descends: bool, accuracy: float,
) -> float:  # fmt: skip
    total, constant, peak, points = open_step(panel, frame, theta), 0.0, 0.0, frame.points
    for first in range(0, len(frame.judged), RUN):
        last = min(first + RUN, len(frame.judged))
        update_gradient(panel, columns, frame, first, last, total, adds)
        if not descends:
            peak = max(peak, add_gap_terms(columns, points, first, last, frame.sums))
        move_iterate(points, first, last, mix, descends)
        _proximal_step(columns, gram, points, first, last, stiffness, accuracy)
        constant += update_fit(panel, columns, frame, first, last, adds)
    close_step(panel, frame, constant, adds)
    return peak


@kernel
def open_step(panel: panels.Panel, frame: Frame, theta: Array) -> float:
    """Write `theta` in the panel's order, and return its sum."""
    panels.load_vector(panel, theta, frame.vectors[0])
    frame.vectors[1] = 0
    frame.sums[:] = 0
    beta, total = frame.points[LATEST, BETA], 0.0
    for j in range(len(beta)):
        frame.judged[j] = beta[j]
    for i in range(len(theta)):
        total += theta[i]
    return total


@kernel
def update_gradient(
    panel: panels.Panel, columns: Columns, frame: Frame, first: int, last: int, total: float, adds: bool
) -> None:
    """Xᵀ(θ − θ₀) of some columns."""
    product, out = np.empty(last - first), frame.points[LATEST, GRADIENT, first:]
    panels.dot(panel, first, frame.vectors[0], total, product)
    scale, shift = columns.scale[first:], columns.shift[first:]
    for j in range(len(product)):
        out[j] = (out[j] if adds else 0.0) + product[j] * scale[j] + shift[j] * total


@kernel
def update_fit(panel: panels.Panel, columns: Columns, frame: Frame, first: int, last: int, adds: bool) -> float:
    """Add up what some columns change in the fit, all but a constant, which is returned."""
    moved, coef, count, constant = np.empty(last - first, np.intp), np.empty(last - first), np.uintp(0), 0.0
    beta, before = frame.points[LATEST, BETA], frame.judged if adds else columns.beta
    for j in range(np.uintp(first), np.uintp(last)):
        change = beta[j] - before[j]
        moved[count], coef[count] = j, change * columns.scale[j]
        constant += change * columns.shift[j]
        count += np.uintp(change != 0)
    panels.accumulate(panel, moved[:count], coef[:count], frame.vectors[1])
    return constant


@kernel
def close_step(panel: panels.Panel, frame: Frame, constant: float, adds: bool) -> None:
    """Complete X(β⁺ − β₀), and measure the step."""
    fit, first, last = frame.fit, np.intp(0), len(frame.judged)
    for i in range(len(fit)):
        fit[i] = constant + (fit[i] if adds else 0.0)
    panels.add_vector(panel, frame.vectors[1], fit)
    frame.sums[MOVE] = distance(frame.points, np.intp(ITERATE), first, last)
    frame.sums[TRAVEL] = distance(frame.points, np.intp(ANCHOR), first, last)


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
