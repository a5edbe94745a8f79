"""A trait in a study: standardized for each split, with warnings about what standardizing cannot mend."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.stats import rankdata

from .._runtime import log, warn
from .._types import Floats, Indices
from ..data.cohort import Cohort, examples
from ..engine.requests import Finish
from ..solver.covariates import orthonormalise
from ..solver.design import Design
from ..solver.near_constant import near_constant
from ..solver.problem import Sample
from ..solver.scheduling import Steps, ask
from ..solver.standardizing import NONE, Measured, Recipe, measure
from .checkpoint import Checkpoint
from .first_format import has_its_validation_rows, is_still_right
from .ledger import Ledger
from .settings import Settings
from .study import Study
from .trait import ILL_CONDITIONED, Trait, review_covariates

_MOST_REVIEWED, _MOST_REVIEWED_ENTRIES = 500, 2e7


@dataclass(frozen=True)
class TraitFit:
    """All that a learner works with."""

    study: Study
    trait: Trait
    recipes: list[Recipe]
    """Of a design for each split, whose statistics come from its training rows alone."""
    ledger: Ledger
    expected: Floats | None = None
    """For each split, values that stand in for the trait's where rows are intervals. They are fitted by squares."""
    variant: str = ""
    """What a checkpoint adds to the names of its fits."""
    offsets: Floats | None = None
    """For each split, what is known of the values already."""
    by_squares: bool = False
    """Whether exact values too are to be fitted through `expected`."""

    @cached_property
    def samples(self) -> list[Sample]:
        values = [self.trait.y] * len(self.recipes) if self.expected is None else self.expected
        values = values if self.offsets is None else values - self.offsets
        return [
            Sample(y, self.trait.covariates, own.weights, own.fit_intercept)
            for y, own in zip(values, self.recipes, strict=True)
        ]

    def design(self, split: int, excluded: Indices = NONE) -> Design:
        """A view of it, for one path."""
        return Design(self.recipes[split], self.study.weighting, excluded)

    def with_values(self, y: Floats) -> "TraitFit":
        return replace(self, trait=replace(self.trait, y=y))

    def without_folds(self) -> "TraitFit":
        return replace(self, trait=replace(self.trait, splits=self.trait.splits[:1]), recipes=self.recipes[:1])


def begin_trait(study: Study, trait: Trait, settings: Settings, ledger: Ledger) -> Steps[TraitFit]:
    def recipe(weights: Floats) -> Recipe:
        return Recipe(rows, weights, settings.fit_intercept, settings.standardize)

    rows, checkpoint = study.among_loaded(trait.rows), ledger.checkpoint
    recipes = [recipe(weights) for weights in trait.weights * trait.splits]
    screens = settings.standardize and not study.cohort.matrix.encoding.holds_calls
    of_all_rows = [recipe(trait.weights)] if (screens or checkpoint) and not trait.splits[0].all() else []
    ledger.handles += [own.handle for own in (*recipes, *of_all_rows)]
    measured = yield from measure([*recipes, *of_all_rows], summarise=checkpoint is not None)
    _check_finite(study.cohort, measured.infinite)
    if screens:
        aside = yield from near_constant(recipes, [*of_all_rows, *recipes][0], lambda: _adjusted_ranks(trait))
        recipes = [replace(own, aside=columns) for own, columns in zip(recipes, aside, strict=True)]
        _report_set_aside(study.cohort, aside)
    if of_all_rows:
        yield from ask(Finish([of_all_rows[0].handle]))
    fit = TraitFit(study, trait, recipes, ledger)
    review_covariates(trait, [sample.covariates for sample in fit.samples], settings.tol)
    yield from _review_unpenalized(fit, settings)
    if checkpoint is not None:
        yield from _resume(fit, settings, checkpoint, measured)
    return fit


def _resume(fit: TraitFit, settings: Settings, checkpoint: Checkpoint, measured: Measured) -> Steps[None]:
    is_first_format = checkpoint.version == 1
    states = checkpoint.resume(measured.summary, measured.first_summary if is_first_format else measured.summary) or []
    if is_first_format and not is_still_right(states, fit.trait, fit.recipes, fit.samples, settings.tol):
        log.warning("The checkpoint holds results of an older release that this one corrects, so the fit begins again.")
        return
    if is_first_format and settings.selection == "validation":
        for tau, state in zip(settings.taus, states, strict=True):
            if not (yield from has_its_validation_rows(state, tau, fit.trait, fit.design(0))):
                checkpoint.refuse("X (its values in the validation rows)")
    fit.ledger.restore(states)


def _check_finite(cohort: Cohort, infinite: Indices) -> None:
    if len(infinite):
        name = f" ({_names(cohort, infinite)})" if "feature_id" in cohort.features else ""
        raise ValueError(
            f"Column {infinite[0]}{name} of X holds an infinite value, or one too large to square. "
            "Use NaN for missing values."
        )


def _adjusted_ranks(trait: Trait) -> Floats:
    """The ranks of y, less what the covariates explain of them in the training rows."""
    ranks, train = rankdata(trait.y), trait.splits[0]
    centred = trait.covariates - trait.covariates[train].mean(axis=0)
    return ranks - centred @ np.linalg.lstsq(centred[train], ranks[train])[0]


def _names(cohort: Cohort, columns: Indices) -> str:
    return examples(cohort.features["feature_id"].iloc[columns] if "feature_id" in cohort.features else columns)


def _report_set_aside(cohort: Cohort, aside: list[Indices]) -> None:
    if len(columns := aside[0]):
        warn(
            f"{len(columns)} columns of X ({_names(cohort, columns)}) are almost constant in the training rows, as "
            "imputed dosages without a carrier are. They are set aside with a coefficient of zero, and set_aside_ "
            "lists them. If one is a real feature in small units, multiply it by a large number."
        )
    if count := len(reduce(np.union1d, aside)) - len(columns):
        log.warning("%d columns of X are almost constant without one of the folds, and are set aside there.", count)


def _review_unpenalized(fit: TraitFit, settings: Settings) -> Steps[None]:
    """The certificate takes a product with θ for zero when it is within rounding, which can hide a weak direction."""
    design, sample, rows = fit.design(0), fit.samples[0], fit.samples[0].train
    unpenalized = (fit.study.weighting.factor == 0) | (settings.alphas is not None and settings.alphas[-1] == 0)
    facts = yield from design.learn(np.flatnonzero(unpenalized))
    free = facts.take(np.flatnonzero(facts.scale))
    if not 0 < len(free.columns) <= min(_MOST_REVIEWED, _MOST_REVIEWED_ENTRIES / len(rows)):
        return
    uncentred = (yield from design.values(free.columns, rows)).T + free.mean * free.scale - design.shift(free)
    terms = np.hstack([uncentred, fit.trait.covariates[rows]])
    errors = orthonormalise(terms, sample.weights[rows], settings.fit_intercept).errors[: len(free.columns)]
    if len(weak := free.columns[errors > max(settings.tol, 1e-6)]):
        warn(f"The unpenalized columns {_names(fit.study.cohort, weak)} of X {ILL_CONDITIONED}")
