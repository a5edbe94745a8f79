"""The paper's Algorithm 1 to the letter, in float64. The intercept and covariates form one more block, on the driver.

With the loss summed, θ and μ are n times the paper's, and its iterates are otherwise the same.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._types import Floats, Indices
from ...engine.requests import Continuation, IterationLostError, Start
from ...engine.worker import Parts, Worker
from ...losses import Box
from ...penalties import Penalty
from ..certificate import evaluate, judge
from ..problem import Attempt, Options, Problem
from ..scheduling import Steps, ask
from ..termination import Goal
from ..tuning import TUNING
from .requests import Coefficients


def update_beta(beta: Floats, gradient: Floats, eta: float, penalty: Penalty) -> Floats:
    """With M_g = η_g I; `gradient` is X_gᵀθ."""
    pull = eta * beta + gradient
    return (np.maximum(pull - penalty.l1, 0) - np.maximum(-pull - penalty.l1, 0)) / (eta + penalty.l2)


def update_z(z: Floats, theta: Floats, box: Box, mu: float) -> Floats:
    return np.maximum(z + (theta - box.upper) / mu, 0) - np.maximum(-z - (theta - box.lower) / mu, 0)


def update_theta(theta: Floats, excess: Floats, previous_excess: Floats, mu: float, n_blocks: int) -> Floats:
    """`excess` is Xβ + z − y."""
    return theta - mu / (n_blocks + 1) * (2 * excess - previous_excess)


class PlainPart:
    """β_g of a block X_g that is given by its products `times` (X_g β) and `transposed` (X_gᵀθ)."""

    def __init__(
        self, times: Callable[[Floats], Floats], transposed: Callable[[Floats], Floats], beta: Floats, penalty: Penalty,
        mu: float,
    ) -> None:  # fmt: skip
        self._times, self._transposed, self._penalty, self.beta = times, transposed, penalty, beta
        self._eta = 1.01 * mu * self._top_eigenvalue()

    def step(self, theta: Floats) -> Floats:
        self.beta = update_beta(self.beta, self._transposed(theta), self._eta, self._penalty)
        return self._times(self.beta)

    def _top_eigenvalue(self) -> float:
        size = len(self.beta)
        gram = LinearOperator((size, size), lambda v: self._transposed(self._times(v.ravel())), dtype=float)
        if size <= 2:
            return float(np.linalg.eigvalsh(gram @ np.eye(size))[-1])
        start = np.random.default_rng(0).normal(size=size)
        return float(eigsh(gram, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0])


@dataclass(eq=False)
class StartPlain(Start):
    block: Indices
    mean: Floats
    scale: Floats
    shift: Floats
    beta: Floats
    penalty: Penalty
    mu: float

    def part(self, at: Indices) -> "StartPlain":
        return replace(
            self, columns=self.columns[at], block=self.block[at], mean=self.mean[at], scale=self.scale[at],
            shift=self.shift[at], beta=self.beta[at], penalty=self.penalty.take(at),
        )  # fmt: skip

    def run(self, worker: Worker) -> float:
        positions, cost = (
            [np.flatnonzero(self.block == g) for g in np.unique(self.block)],
            worker.columns.cost(self.columns),
        )
        worker.iterations[self.handle] = Parts([self.part(at)._one_block(worker) for at in positions], positions, cost)
        return cost

    def _one_block(self, worker: Worker) -> PlainPart:
        block, slots, _ = worker.columns.shares(self.columns, split=False)[0]
        return PlainPart(
            lambda beta: block.combine(slots, self.mean, beta * self.scale) + self.shift @ beta,
            lambda theta: block.dot(slots, self.mean, theta) * self.scale + self.shift * theta.sum(),
            self.beta, self.penalty, self.mu,
        )  # fmt: skip


@dataclass(eq=False)
class PlainStep(Continuation[Floats]):
    """The reply is Σ_g X_g β_g."""

    theta: Floats
    is_sum = True

    def run(self, worker: Worker) -> Floats:
        held: Parts[PlainPart] = worker.iterations[self.handle]
        return self.merge(worker.threads.map(lambda part: part.step(self.theta), held.parts, held.cost), ())

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return sum(replies[1:], replies[0])


def solve_plain(problem: Problem, options: Options, penalty: Penalty, attempt: Attempt, goal: Goal) -> Steps[None]:
    """The candidates of `attempt` are all usable features."""
    attempt.move(attempt.point, judge(problem, attempt.point, penalty).gap)
    while goal.goes_on(attempt.work.history[-1][1], attempt.work.iterations):
        with suppress(IterationLostError):
            yield from _iterate(problem, options, penalty, attempt, goal)


def _iterate(problem: Problem, options: Options, penalty: Penalty, attempt: Attempt, goal: Goal) -> Steps[None]:
    sample, design, box, start, work = problem.sample, problem.design, problem.loss.box, attempt.point, attempt.work
    assert box is not None
    basis, columns, mu = (
        sample.basis,
        start.candidates,
        1.0 if options.mu is None else options.mu * sample.n * sample.y_scale,
    )
    block = np.searchsorted(options.block_starts, columns, side="right")
    facts = design.facts(columns)
    terms = facts.mean, facts.scale, design.shift(facts)
    yield from ask(StartPlain(columns, problem.handle, False, block, *terms, start.beta, penalty, mu))
    own = (
        [PlainPart(basis.T.__matmul__, basis.__matmul__, start.gamma, Penalty.none(len(basis)), mu)]
        if len(basis)
        else []
    )
    n_blocks, z, theta, excess = len(np.unique(block)) + len(own), start.residual, start.theta, np.zeros(len(sample.y))
    while goal.goes_on(work.history[-1][1], work.iterations):
        for _ in range(min(TUNING.plain_check_every, goal.max_iter - work.iterations)):
            of_workers = design.rows.pick((yield from ask(PlainStep(problem.handle, design.rows.spread(theta)))))
            fit = of_workers + sum(part.step(theta) for part in own)
            z = update_z(z, theta, box, mu)
            excess, previous_excess = fit + z - sample.y, excess
            theta = update_theta(theta, excess, previous_excess, mu, n_blocks)
            work.iterations += 1
        beta, gamma = (yield from ask(Coefficients(problem.handle))), own[0].beta if own else start.gamma
        point = yield from evaluate(problem, columns, beta, gamma, theta, columns[penalty.free])
        attempt.move(point, judge(problem, point, penalty).gap)
