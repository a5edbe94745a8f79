"""The coefficients under iteration, as the driver sees them: the workers' blocks, and its own of the covariates."""

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import DenseBlock
from ...penalties import Penalty
from ..problem import Point, Problem
from ..scheduling import Steps, ask
from .beta_step import Columns, Move, Reply, RunPart
from .group_step import GroupTerms
from .requests import Coefficients, StartSteps, Step


class Iterate:
    """Of the ascending `rows`, and the `columns` among the candidates of `start`; the rest is held fixed."""

    def __init__(self, problem: Problem, start: Point, rows: Indices, columns: Indices) -> None:
        self._problem, self._start, self._rows, self._columns = problem, start, rows, columns
        basis, zero = problem.sample.basis, np.zeros(len(start.gamma))
        self._covariates = RunPart(
            DenseBlock(basis).panel(np.arange(len(basis)), zero, rows),
            Columns(zero + 1, zero, start.gamma, basis @ start.theta, zero, zero, zero),
            problem.sample.weights[rows],
        )

    def start(self, penalty: Penalty, iterated: Penalty, portable: bool) -> Steps[None]:
        """Hand the workers their coefficients. They aim at `iterated` and are judged by `penalty`."""
        problem, start, columns, rows = self._problem, self._start, self._columns, self._rows
        design, features = problem.design, start.candidates[columns]
        facts, loaded = design.facts(features), design.rows.among_loaded(rows)
        table = Columns(
            facts.scale, design.shift(facts), start.beta[columns], start.gradient[columns],
            penalty.l1, penalty.l2, iterated.l1,
        )  # fmt: skip
        groups, weights = GroupTerms(*penalty.group_terms(), iterated.group_terms()[1]), problem.sample.weights[rows]
        if len(features):
            yield from ask(StartSteps(features, problem.handle, portable, facts.mean, table, groups, loaded, weights))

    def step(self, theta_change: Array, move: Move) -> Steps[Reply]:
        own = self._covariates.step(theta_change, move)
        if not len(self._columns):
            return own
        return own.plus((yield from ask(Step(self._problem.handle, theta_change, move))))

    def read(self) -> Steps[tuple[Floats, Floats]]:
        """β over the candidates and γ, as they were before the latest step."""
        beta = self._start.beta.copy()
        if len(self._columns):
            beta[self._columns] = yield from ask(Coefficients(self._problem.handle))
        return beta, self._covariates.beta.copy()
