"""The exact finish: a long-step simplex method for a small weighted lasso, after Barrodale and Roberts.

The objective is a sum of kinks: one per row, where its residual is zero, and one per coefficient, at zero.
At a vertex m of them hold (m coefficients). `edges[:, e]` is the direction that releases the e-th and keeps
the others, so `edges` is the inverse of the basis. A coefficient held by the basis is *pinned*: its row of
`edges` is a unit vector and is skipped. A coefficient may start pinned away from zero, which lets the method
begin anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..blocks.jit import kernel

OPTIMAL, PIVOT_LIMIT, UNBOUNDED = range(3)


class Program(NamedTuple):
    """Minimise Σ_i max(lower_i r_i, upper_i r_i) + Σ_j l1_j |β_j| − outsideᵀβ, where r falls by `matrix`ᵀβ."""

    matrix: Floats
    lower: Floats
    upper: Floats
    l1: Floats
    outside: Floats


class _State(NamedTuple):
    beta: Floats
    residual: Floats
    theta: Floats
    """The slope of each row's loss; zero for a row in the basis."""
    sign: Floats
    """The side of zero that each coefficient is on; zero if it is pinned there."""
    pull: Floats
    """Minus the gradient of all the terms outside the basis."""
    edges: Floats
    kinks: Indices
    """What each edge releases: a row, or coefficient j as −1 − j."""
    pinned_at: Indices
    """The edge that releases each coefficient, or −1."""
    prices: Floats
    lengths: Floats


@dataclass
class Solution:
    beta: Floats
    theta: Floats
    rows: Indices
    columns: Indices
    pivots: int
    status: int


def solve(
    program: Program, beta: Floats, residual: Floats, jitter: Floats, rows: Indices, columns: Indices, max_pivots: int
) -> Solution:
    """Start from `beta`, with its `residual`, and the basis in which `rows` determine `columns`.

    Pivoting runs on residuals moved by `jitter`, which breaks ties; the final vertex is that of the true ones.
    """
    residual, pivots = residual + jitter, 0
    while True:
        state = _factorise(program, beta, residual, rows, columns)
        used, status = _pivot(program, state, min(max_pivots - pivots, 200 + 2 * len(beta)))
        pivots += used
        beta, residual, held = state.beta, state.residual, state.kinks >= 0
        rows, columns = state.kinks[held], np.flatnonzero(state.pinned_at < 0)
        if status != PIVOT_LIMIT or pivots >= max_pivots:
            break
    state.theta[rows] = -state.prices[held]
    beta = beta - state.edges @ np.where(held, jitter[np.maximum(state.kinks, 0)], 0)
    beta[np.abs(beta) < 1e-13] = 0
    return Solution(beta, state.theta, rows, columns, pivots, status)


def solve_unpenalized(orthonormal: Floats, y: Floats, tau: float | Floats) -> Floats:
    """Plain quantile regression on the rows of a matrix, from the least-squares fit. `tau` may differ by sample."""
    (m, n), none = orthonormal.shape, np.empty(0, np.intp)
    start = orthonormal @ y
    residual: Floats = y - orthonormal.T @ start
    unit = float(np.median(np.abs(residual))) or 1.0
    program = Program(orthonormal * np.sqrt(n), np.full(n, tau - 1), np.full(n, tau), np.zeros(m), np.zeros(m))
    jitter = np.random.default_rng(0).uniform(-1e-9, 1e-9, (n,))
    solution = solve(program, np.zeros(m), residual / unit, jitter, none, none, max_pivots=1000 * (m + 10))
    if solution.status != OPTIMAL:
        raise RuntimeError(
            f"The simplex did not reach the optimum at tau={np.mean(tau):g}. Use fewer, less collinear features."
        )
    return start + solution.beta * unit * np.sqrt(n)


def _factorise(program: Program, beta: Floats, residual: Floats, rows: Indices, columns: Indices) -> _State:
    """Invert the basis afresh and move to its vertex. A basis that has become singular is dropped."""
    (m, n), tight = program.matrix.shape, program.matrix.take(rows, axis=1)
    try:
        inverse = np.linalg.inv(tight[columns])
    except np.linalg.LinAlgError:
        inverse = np.full((1, 1), np.inf)
    if not np.abs(inverse).max(initial=0) < 1e11:
        return _factorise(program, beta, residual, rows[:0], columns[:0])
    state = _State(
        beta.copy(), residual.copy(), np.empty(n), np.empty(m), np.empty(m), np.zeros((m, m)),
        np.empty(m, np.intp), np.empty(m, np.intp), np.empty(m), np.empty(m),
    )  # fmt: skip
    _enter(program, state, rows, columns, inverse, tight @ inverse)
    return state


@kernel
def _enter(program: Program, state: _State, rows: Indices, columns: Indices, inverse: Floats, coupling: Floats) -> None:
    """Fill in `state` from the transposed inverse of the basis, and its product with the other columns."""
    m, n = program.matrix.shape
    for j in range(m):
        state.kinks[j], state.pinned_at[j], state.edges[j, j] = -1 - j, j, 1.0
    moves = np.zeros(len(rows))
    for a in range(len(rows)):
        j = columns[a]
        state.kinks[j], state.pinned_at[j] = rows[a], -1
        for e in range(m):
            state.edges[j, e] = -coupling[e, a]
        for b in range(len(rows)):
            state.edges[j, columns[b]] = inverse[b, a]
            moves[a] += inverse[b, a] * state.residual[rows[b]]
    for a in range(len(rows)):
        state.beta[columns[a]] += moves[a]
        for i in range(n):
            state.residual[i] -= moves[a] * program.matrix[columns[a], i]
    for i in range(n):
        state.theta[i] = program.upper[i] if state.residual[i] > 0 else program.lower[i]
    for i in rows:
        state.theta[i] = 0
    for j in range(m):
        state.sign[j] = -1 if state.beta[j] < 0 else 1 if state.beta[j] > 0 or state.pinned_at[j] < 0 else 0
        pull = program.outside[j] - program.l1[j] * state.sign[j]
        for i in range(n):
            pull += program.matrix[j, i] * state.theta[i]
        state.pull[j] = pull
    state.prices[:] = state.lengths[:] = 0
    for j in range(m):
        for e in range(m):
            state.prices[e] += state.pull[j] * state.edges[j, e]
            state.lengths[e] += state.edges[j, e] ** 2


@kernel
def _pivot(program: Program, state: _State, limit: int) -> tuple[int, int]:
    m, n = program.matrix.shape
    direction, rate, row = np.empty(m), np.empty(n), np.empty(m)
    times, crossed = np.empty(n + m), np.empty(n + m, np.intp)
    reach = 1e-2
    for pivots in range(limit + 1):
        edge, sense, slope = _steepest_edge(program, state)
        if edge < 0 or pivots == limit:
            return pivots, OPTIMAL if edge < 0 else PIVOT_LIMIT
        rate[:] = 0
        for j in range(m):
            direction[j] = sense * state.edges[j, edge]
            if direction[j] != 0:
                for i in range(n):
                    rate[i] += direction[j] * program.matrix[j, i]
        length = np.sqrt(state.lengths[edge])
        count = _breakpoints(program, state, direction, rate, slope, length, reach / length, times, crossed)
        if count == 0:
            return pivots, UNBOUNDED
        step, kink = _long_step(program, state, direction, rate, slope, times, crossed, count)
        reach = max(np.sqrt(reach * 4 * step * length), reach / 4, 1e-12)
        for i in range(n):
            state.residual[i] -= step * rate[i]
        for j in range(m):
            state.beta[j] += step * direction[j]
        _exchange(program, state, edge, sense, kink, row)
    return limit, PIVOT_LIMIT


@kernel
def _steepest_edge(program: Program, state: _State) -> tuple[int, float, float]:
    """The edge that descends fastest per unit of length, which way, and its slope; −1 at the optimum."""
    best, best_sense, best_slope, best_rate = -1, 0.0, 0.0, 1e-24 * len(state.residual)
    for edge in range(len(state.kinks)):
        kink, price = state.kinks[edge], state.prices[edge]
        if kink >= 0:
            cost = -program.lower[kink] if price > 0 else program.upper[kink]
        else:
            cost = program.l1[-1 - kink] if state.sign[-1 - kink] == 0 else 0.0
        slope = cost - abs(price)
        if slope < 0 and slope * slope > best_rate * state.lengths[edge]:
            best, best_sense, best_slope = edge, 1.0 if price > 0 else -1.0, slope
            best_rate = slope * slope / state.lengths[edge]
    return best, best_sense, best_slope


@kernel
def _bend(program: Program, direction: Floats, rate: Floats, kink: int) -> float:
    """What crossing a kink adds to the slope."""
    if kink >= 0:
        return (program.upper[kink] - program.lower[kink]) * abs(rate[kink])
    return 2 * program.l1[-1 - kink] * abs(direction[-1 - kink])


@kernel
def _breakpoints(
    program: Program, state: _State, direction: Floats, rate: Floats, slope: float, length: float, horizon: float,
    times: Floats, crossed: Indices,
) -> int:  # fmt: skip
    """List the nearest kinks ahead, enough of them to end the descent; none if it never ends."""
    while horizon * length < 1e300:
        count, bend = 0, 0.0
        for i in range(len(rate)):
            speed = abs(rate[i])
            if abs(state.residual[i]) <= horizon * speed and state.theta[i] * rate[i] > 0 and speed > 1e-11 * length:
                times[count], crossed[count] = max(state.residual[i] / rate[i], 0.0), i
                count += 1
        for j in range(len(direction)):
            if state.sign[j] * direction[j] < -1e-11 * length and abs(state.beta[j]) <= horizon * abs(direction[j]):
                times[count], crossed[count] = max(-state.beta[j] / direction[j], 0.0), -1 - j
                count += 1
        for k in range(count):
            bend += _bend(program, direction, rate, crossed[k])
        if bend >= -slope * (1 - 1e-9):
            return count
        horizon *= 6 if horizon * length < 1e3 else horizon * length
    return 0


@kernel
def _long_step(
    program: Program, state: _State, direction: Floats, rate: Floats, slope: float,
    times: Floats, crossed: Indices, count: int,
) -> tuple[float, int]:  # fmt: skip
    """Cross kinks, nearest first, while the objective falls; return the step and the kink that stops it."""
    for node in range(count // 2 - 1, -1, -1):
        _sift_down(times, crossed, node, count)
    flat = 1e-9 * slope
    while True:
        step, kink = times[0], crossed[0]
        slope += _bend(program, direction, rate, kink)
        count -= 1
        if slope >= flat or count == 0:
            return step, kink
        _set_side(program, state, kink, -(state.theta[kink] if kink >= 0 else state.sign[-1 - kink]))
        times[0], crossed[0] = times[count], crossed[count]
        _sift_down(times, crossed, np.intp(0), count)


@kernel
def _sift_down(times: Floats, crossed: Indices, node: int, count: int) -> None:
    while 2 * node + 1 < count:
        child = 2 * node + 1
        child += child + 1 < count and times[child + 1] < times[child]
        if times[node] <= times[child]:
            return
        times[node], times[child] = times[child], times[node]
        crossed[node], crossed[child] = crossed[child], crossed[node]
        node = child


@kernel
def _set_side(program: Program, state: _State, kink: int, side: float) -> None:
    """Record the sign of a residual or coefficient (0: it joins the basis), and its effect on the gradient."""
    if kink >= 0:
        theta = program.upper[kink] if side > 0 else program.lower[kink] if side < 0 else 0.0
        change, state.theta[kink] = theta - state.theta[kink], theta
        for j in range(len(state.pull)):
            state.pull[j] += change * program.matrix[j, kink]
    else:
        state.pull[-1 - kink] -= program.l1[-1 - kink] * (side - state.sign[-1 - kink])
        state.sign[-1 - kink] = side


@kernel
def _exchange(program: Program, state: _State, edge: int, sense: float, kink: int, row: Floats) -> None:
    """Let `kink` hold in place of the one that `edge` released."""
    released, edges = state.kinks[edge], state.edges
    if released >= 0:
        _set_side(program, state, released, -sense)
    else:
        state.pinned_at[-1 - released] = -1
        if state.sign[-1 - released] == 0:
            _set_side(program, state, released, sense)
    _set_side(program, state, kink, 0.0)
    state.kinks[edge] = kink
    row[:] = 0
    for j in range(len(row)):
        entry = program.matrix[j, kink] if kink >= 0 else 1.0 * (j == -1 - kink)
        if state.pinned_at[j] >= 0:
            row[state.pinned_at[j]] += entry
        elif entry != 0:
            for e in range(len(row)):
                row[e] += entry * edges[j, e]
    if kink < 0:
        state.pinned_at[-1 - kink], state.beta[-1 - kink] = edge, 0.0
        edges[-1 - kink] = 0
        edges[-1 - kink, edge] = 1
    _update_inverse(state, edge, row)


@kernel
def _update_inverse(state: _State, edge: int, row: Floats) -> None:
    """The rank-one update of `edges`, with their prices and squared lengths from the same sweep."""
    prices, lengths = state.prices, state.lengths
    prices[:] = 0
    lengths[:] = 0
    for j in range(len(row)):
        pull, entries = state.pull[j], state.edges[j]
        if state.pinned_at[j] >= 0:
            prices[state.pinned_at[j]] += pull
            lengths[state.pinned_at[j]] += 1
            continue
        factor = entries[edge] / row[edge]
        entries[edge] += factor
        for e in range(len(row)):
            entry = entries[e] - factor * row[e]
            entries[e] = entry
            prices[e] += pull * entry
            lengths[e] += entry * entry
