"""The paper's Algorithm 1 to the letter. The intercept and covariates form one more block, held here.

With the loss summed, θ and μ are n times the paper's, and its iterates are otherwise the same.
"""

import numpy as np

from .._types import Floats, Indices
from ..engine.calls import Call, IterationLostError
from ..engine.plain import PlainPart
from ..penalties import Penalty
from .problem import Options, Point, Problem
from .restricted import evaluate, judge
from .rounds import Steps

_CHECK_EVERY = 25


def update_z(z: Floats, theta: Floats, lower: Floats, upper: Floats, mu: float) -> Floats:
    return np.maximum(z + (theta - upper) / mu, 0) - np.maximum(-z - (theta - lower) / mu, 0)


def update_theta(theta: Floats, excess: Floats, previous_excess: Floats, mu: float, n_blocks: int) -> Floats:
    """`excess` is Xβ + z − y."""
    return theta - mu / (n_blocks + 1) * (2 * excess - previous_excess)


class Plain:
    """`point` moves towards the solution for `penalty`; its pool is every usable feature."""

    def __init__(self, problem: Problem, options: Options, penalty: Penalty, point: Point) -> None:
        self._problem, self._penalty = problem, penalty
        self.point = point
        self.iterations = 0
        self.history: list[tuple[int, float]] = []
        self._blocks: Indices = np.searchsorted(options.block_starts, point.pool, side="right")
        sample = problem.sample
        self._mu = 1.0 if options.mu is None else options.mu * sample.n * sample.y_scale

    def solve(self, tol: float, budget: int) -> Steps[None]:
        while self._gap() > tol and self.iterations < budget:
            try:
                yield from self._iterate(tol, budget)
            except IterationLostError:
                continue

    def _gap(self) -> float:
        self.history.append((self.iterations, judge(self._problem, self.point, self._penalty).gap))
        return self.history[-1][1]

    def _iterate(self, tol: float, budget: int) -> Steps[None]:
        problem, start, penalty, mu = self._problem, self.point, self._penalty, self._mu
        design, basis, y, pool, name = problem.design, problem.sample.basis, problem.sample.y, start.pool, id(problem)
        table = np.column_stack(
            [self._blocks, design.scale[pool], design.shift[pool], start.beta, penalty.l1, penalty.l2]
        )
        yield Call("start_plain", pool, (design.mean[pool], table), (name, mu))
        zero = np.zeros(len(basis))
        own = []
        if len(basis):
            own.append(PlainPart(basis.T.__matmul__, basis.__matmul__, start.gamma, Penalty.none(len(basis)), mu))
        n_blocks = len(np.unique(self._blocks)) + len(own)
        z, theta, excess = start.residual, start.theta, np.zeros(len(y))
        while self.iterations < budget:
            fit = (yield Call("step", None, (), (name, theta))).vector + sum(part.step(theta).vector for part in own)
            z = update_z(z, theta, problem.lower, problem.upper, mu)
            excess, previous_excess = fit + z - y, excess
            theta = update_theta(theta, excess, previous_excess, mu, n_blocks)
            self.iterations += 1
            if self.iterations % _CHECK_EVERY == 0 or self.iterations == budget:
                beta = (yield Call("coefficients", None, (), (name,))).by_column
                gamma = own[0].beta if own else zero
                self.point = yield from evaluate(problem, pool, beta, gamma, theta, pool[penalty.free])
                if self._gap() <= tol:
                    return
