"""A learner turns a trait into a named score. Cross-fitting is assembled here, and nowhere else."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from .._types import Floats, Indices
from ..losses import RootSquaresLoss, SharedLoss
from ..models.distribution import Component
from ..penalties import Family
from ..solver.design import Design
from ..solver.scheduling import Steps, together
from ..solver.standardizing import NONE
from ..solver.state import Fit
from .advice import warn_of_shortfall
from .runs import Run, run_paths
from .settings import Settings
from .trait import Trait
from .trait_fit import TraitFit

LOCATION_LEVELS = ndtr(np.linspace(-1.8, 1.8, 19))
"""They give nearly normal scores, bounded in the tails: as efficient as least squares on normal noise, and robust."""


class Linear(NamedTuple):
    """A linear function of the features and covariates, as it was fitted on all rows."""

    support: Indices
    coef: Floats
    effects: Floats
    """The intercept, and then those of the covariates."""
    left_out: Floats
    """Its value for each row, from a fit that did not see that row."""

    def plus(self, other: "Linear", weight: float) -> "Linear":
        support = np.union1d(self.support, other.support)
        coef = self.coef_on(support) + weight * other.coef_on(support)
        effects, left_out = self.effects + weight * other.effects, self.left_out + weight * other.left_out
        return Linear(support[coef != 0], coef[coef != 0], effects, left_out)

    def affine(self, weight: float, constant: float = 0.0) -> "Linear":
        effects, kept = weight * self.effects, slice(None if weight else 0)
        effects[0] += constant
        return Linear(self.support[kept], weight * self.coef[kept], effects, weight * self.left_out + constant)

    def coef_on(self, columns: Indices) -> Floats:
        """For ascending columns that include the support."""
        coef = np.zeros(len(columns))
        coef[columns.searchsorted(self.support)] = self.coef
        return coef


class Score(NamedTuple):
    name: str
    baseline: Linear
    """The fit of the covariates alone."""
    added: Linear
    """What the features add to that."""
    component: Component
    """What the model will say of it, with its certificate."""
    added_by_fold: Floats
    """The values of `added` for all rows, from each fold's fit."""
    fits: list[Fit]
    """For each split."""

    def plus(self, other: Linear, by_fold: Floats | float = 0.0) -> "Score":
        return self._replace(added=self.added.plus(other, 1), added_by_fold=self.added_by_fold + by_fold)


class Learner(Protocol):
    @property
    def name(self) -> str: ...

    def learn(self, fit: TraitFit) -> Steps[Score]: ...


@dataclass(frozen=True)
class Penalized:
    """A penalized fit whose levels share their effects."""

    name: str
    settings: Settings
    family: Family | None = None
    """By default that of the settings."""
    excluded: Indices = field(default_factory=lambda: NONE)

    def run(self, fit: TraitFit) -> Steps[Run]:
        family = self.family or self.settings.family(fit.study.weighting)
        loss = partial(SharedLoss if fit.expected is None else RootSquaresLoss, self.settings.taus)
        run = yield from run_paths(fit, self.name + fit.variant, loss, family, self.settings, excluded=self.excluded)
        warn_of_shortfall(run)
        return run

    def learn(self, fit: TraitFit) -> Steps[Score]:
        run = yield from self.run(fit)
        designs, chosen, family = [path.problem.design for path in run.paths], run.chosen, run.paths[0].problem.family
        baseline, bare = yield from _cross_fitted(fit.trait, designs, [path.baseline for path in run.paths])
        fits = [own.fits[run.states[0].selected] for own in run.states]
        whole, by_fold = yield from _cross_fitted(fit.trait, designs, fits)
        added = whole.plus(baseline, -1).affine(float(len(whole.support) > 0))
        penalty, converged = "ridge" if family.is_ridge else family.name, bool(chosen.gap <= self.settings.tol)
        component = Component(self.name, penalty, chosen.alpha, len(chosen.support), 0.0, chosen.gap, converged)
        return Score(self.name, baseline, added, component, (by_fold - bare) * bool(len(whole.support)), fits)


def _cross_fitted(trait: Trait, designs: list[Design], fits: list[Fit]) -> Steps[tuple[Linear, Floats]]:
    """From a fit for each split; and each fold's values. A row that no fold leaves out gets those of the first."""

    def effects(fit: Fit) -> Floats:
        assert fit.intercepts is not None
        return np.append(fit.intercepts.mean(), fit.covariate_coef)

    def values(design: Design, fit: Fit) -> Steps[Floats]:
        product = yield from design.raw_product(fit.support, fit.coef)
        return effects(fit)[0] + trait.covariates @ fit.covariate_coef + product

    by_fold = np.array((yield from together(list(map(values, designs[1:], fits[1:])))))
    if hidden := trait.hidden:
        whole = yield from values(designs[0], fits[0])
        for k, rows, directions in hidden:  # a fold cannot learn the effect of a site that it leaves out whole
            by_fold[k, rows] += directions @ (trait.weights[rows] * (whole - by_fold[k])[rows] @ directions)
    fold = np.argmin(trait.splits[1:], axis=0)
    return Linear(fits[0].support, fits[0].coef, effects(fits[0]), by_fold[fold, np.arange(len(fold))]), by_fold
