"""The driver's half of a design: what it knows of the few columns in play, and products that workers compute."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..engine.columns import Share
from ..engine.requests import Broadcast, ColumnRequest, in_order
from ..engine.worker import Worker
from ..penalties import Weighting, find
from .scheduling import Steps, ask
from .standardizing import NO_FACTS, NONE, Facts, Recipe, facts_of


class Product(NamedTuple):
    fit: Floats | float
    """X β; a number stands for a constant."""
    gradient: Floats
    """Xᵀθ."""


@dataclass(eq=False)
class Multiply(ColumnRequest[Product]):
    """Both products of the centred columns. Without a `theta`, the gradient is zero."""

    mean: Floats
    coef: Floats
    theta: Floats | None

    def part(self, positions: Indices) -> "Multiply":
        return Multiply(self.columns[positions], self.mean[positions], self.coef[positions], self.theta)

    def run(self, worker: Worker) -> Product:
        return self.merge(*worker.columns.map_shares(self.columns, self._of_share, worker.columns.cost(self.columns)))

    def _of_share(self, share: Share) -> Product:
        block, slots, at = share
        mean, coef = self.mean[at], self.coef[at]
        (used,) = coef.nonzero()
        fit = block.combine(slots[used], mean[used], coef[used]) if len(used) else 0.0
        return Product(fit, np.zeros(len(at)) if self.theta is None else block.dot(slots, mean, self.theta))

    def merge(self, replies: Sequence[Product], positions: Sequence[Indices]) -> Product:
        fit = sum((reply.fit for reply in replies[1:] if not isinstance(reply.fit, float)), replies[0].fit)
        return Product(fit, in_order([reply.gradient for reply in replies], positions))


@dataclass(eq=False)
class Gather(ColumnRequest[Floats]):
    """The centred X[rows]ᵀ, dense."""

    mean: Floats
    rows: Indices

    def part(self, positions: Indices) -> "Gather":
        return Gather(self.columns[positions], self.mean[positions], self.rows)

    def run(self, worker: Worker) -> Floats:
        def of_share(share: Share) -> Floats:
            return share.block.values(share.slots, self.mean[share.positions], self.rows)

        return self.merge(*worker.columns.map_shares(self.columns, of_share, 8 * len(self.columns) * len(self.rows)))

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return in_order(replies, positions)


@dataclass(frozen=True, eq=False)
class DesignName:
    """A design as a request names it."""

    recipe: Recipe
    excluded: Indices = field(default_factory=lambda: NONE)
    """Columns that one fit must do without."""

    def on(self, worker: Worker) -> Facts:
        (facts,) = facts_of(worker, [self.recipe])
        if len(self.excluded):
            facts = Facts(facts.columns, facts.table.copy())
            places, _ = find(self.excluded, facts.columns)
            facts.scale[places] = facts.unit[places] = 0
        return facts


@dataclass(eq=False)
class LookUp(Broadcast[Facts]):
    design: DesignName
    wanted: Indices | None
    """Ascending; None for all."""

    def run(self, worker: Worker) -> Facts:
        facts = self.design.on(worker)
        return facts if self.wanted is None else facts.take(find(self.wanted, facts.columns)[0])

    def merge(self, replies: Sequence[Facts], positions: Sequence[Indices]) -> Facts:
        return reduce(Facts.join, replies)


class Design:
    """The standardized X of one split, as one path sees it. Workers have the facts of all columns. This has those of
    the candidates and the shortlist, so its size follows the model's and not the number of features."""

    def __init__(self, recipe: Recipe, weighting: Weighting, excluded: Indices = NONE) -> None:
        self.name, self.weighting = DesignName(recipe, excluded), weighting
        self.rows, self.n_features, self._fit_intercept = recipe.rows, len(weighting.factor), recipe.fit_intercept
        self._known = self._candidates = NO_FACTS

    def facts(self, columns: Indices) -> Facts:
        """Of columns that are known."""
        if columns is self._candidates.columns:
            return self._candidates
        facts = self._known.take(self._known.columns.searchsorted(columns))
        assert (facts.columns == columns).all()
        return facts

    def shift(self, facts: Facts) -> Floats:
        return facts.shift(self._fit_intercept)

    def learn(self, columns: Indices) -> Steps[Facts]:
        """Of any columns. Those that are not known cost a round trip."""
        if columns is not self._candidates.columns and len(unknown := columns[~find(columns, self._known.columns)[1]]):
            self.note((yield from ask(LookUp(self.name, np.unique(unknown)))))
        return self.facts(columns)

    def learn_all(self) -> Steps[Facts]:
        if len(self._known.columns) < self.n_features:
            self._known = yield from ask(LookUp(self.name, None))
        return self._known

    def note(self, facts: Facts) -> None:
        """Each worker finds the copies among its own columns. Those that lie on two show here."""
        facts.mark_copies(self.weighting)
        self._known = facts.join(self._known)

    def focus(self, candidates: Indices, also: Indices | None) -> None:
        """Have the facts of `candidates` ready. Forget the others, but for those of `also`, unless that is None."""
        self._candidates = self.facts(candidates)._replace(columns=candidates)
        if also is not None:
            self._known = self._candidates.join(self.facts(also))

    def products(self, columns: Indices, beta: Floats | None, theta: Floats | None) -> Steps[Product]:
        """X[:, columns] β and X[:, columns]ᵀθ in one round trip; zero for whichever is not asked."""
        if not len(columns):
            return Product(0.0, np.empty(0))
        facts, beta = (yield from self.learn(columns)), np.zeros(len(columns)) if beta is None else beta
        spread, shift = None if theta is None else self.rows.spread(theta), self.shift(facts)
        fit, gradient = yield from ask(Multiply(columns, facts.mean, beta * facts.scale, spread))
        fit = self.rows.pick(fit) + shift @ beta
        return Product(fit, gradient if theta is None else gradient * facts.scale + shift * theta.sum())

    def raw_product(self, columns: Indices, coef: Floats) -> Steps[Floats | float]:
        """X[:, columns] coef in the user's units, with missing values at their training means."""
        if not len(columns):
            return 0.0
        mean = (yield from self.learn(columns)).mean
        return self.rows.pick((yield from ask(Multiply(columns, mean, coef, None))).fit) + mean @ coef

    def values(self, columns: Indices, rows: Indices) -> Steps[Floats]:
        """X[rows, columns]ᵀ."""
        if not len(columns):
            return np.empty((0, len(rows)))
        facts = yield from self.learn(columns)
        values = yield from ask(Gather(columns, facts.mean, self.rows.among_loaded(rows)))
        values *= facts.scale[:, None]
        if not self._fit_intercept:
            values += self.shift(facts)[:, None]
        return values
