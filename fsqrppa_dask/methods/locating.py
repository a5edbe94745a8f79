"""Learn a trait's location scores together with its working scale.

A first round of fits gives predictors, by which the scale is learnt or chosen. A second round follows if the scale has
changed, or if rows are intervals: each split then takes their expected values under its own first fit, so that no row
reaches a fit that leaves it out.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._runtime import log
from .._types import Floats
from ..fitting.learners import Learner, Linear, Score
from ..fitting.trait import Trait
from ..fitting.trait_fit import TraitFit
from ..models.calibration import Term
from ..models.distribution import Component
from ..models.scale import IDENTITY, LOG, Bounds, Scale
from ..solver.scheduling import Steps, together
from .combining import Combination, combine
from .latent import Regression
from .published import Known
from .rank_scale import Ties, learn_rank_scale
from .scale_choice import choose_scale

_FIXED = {"identity": IDENTITY, "log": LOG}


class Located(NamedTuple):
    scale: Scale
    bounds: Bounds
    scores: list[Score]
    variant: str
    """What tells these fits from those on other values, in a checkpoint."""
    given: list[Component]
    """The scores of others, which are part of what each learner has added."""


def locate(fit: TraitFit, learners: list[Learner], wanted: str, terms: list[Term], known: Known) -> Steps[Located]:
    """`wanted` is the name of a scale, or "auto". `terms` are those of the subgroups that will be calibrated."""
    trait = fit.trait
    ties = Ties.of(trait.y, trait.censored)
    has_atoms = wanted not in _FIXED and len(ties.atoms) > 0 and not (ties.is_fine and wanted == "auto")
    if not np.ptp(trait.y):
        wanted, has_atoms = wanted if wanted in _FIXED else "identity", False
    has_intervals = has_atoms or trait.censored is not None
    scale = _FIXED.get(wanted, IDENTITY)
    if has_intervals and wanted not in _FIXED:
        scale = learn_rank_scale(trait.y, trait.censored, trait.weights, trait.covariates.T)
    first = yield from _round(
        fit, learners, scale, known, [], known.variant + f" on {scale.name}" * (scale is not IDENTITY)
    )
    if wanted not in _FIXED:
        scale = _scale(trait, first.scores, terms, must_rank=has_atoms or wanted == "rank")
    if scale is first.scale and not has_intervals:
        return first
    log.info("Fitting again, on the %s scale.", scale.name)
    fit.ledger.expect_again()
    return (yield from _round(fit, learners, scale, known, first.scores, f"{first.variant}, then on {scale.name}"))


def _round(
    fit: TraitFit, learners: list[Learner], scale: Scale, known: Known, earlier: list[Score], variant: str
) -> Steps[Located]:
    bounds, trait = scale.bounds(fit.trait.y).opened(fit.trait.censored), fit.trait
    if bounds.is_exact.all() and not fit.by_squares:
        fit = replace(fit.with_values(bounds.low), variant=variant)
    else:
        fit = replace(fit, expected=_targets(trait, bounds, earlier), variant=variant)
    if not known.parts:
        return Located(scale, bounds, (yield from together([learner.learn(fit) for learner in learners])), variant, [])
    combined = combine(trait, one_value_each(trait, bounds), np.array([part.left_out for part in known.parts]))
    scores = yield from together([learner.learn(replace(fit, offsets=combined.values)) for learner in learners])
    given = combined.linear(trait, known.parts)
    scores = [score.plus(given, combined.values[1:]) for score in scores]
    if len(given.support):  # where the scores are wrong, what they leave is less sparse than the trait itself
        alone = yield from learners[0].learn(replace(fit, variant=f"{variant} alone"))
        scores, again = corrected(trait, bounds, scores, [given, alone.added])
        combined = combined._replace(weights=combined.weights * (1 + again.weights[0, 0] + again.weights[0, -1]))
    return Located(
        scale, bounds, scores, variant, combined.components([f"score {n}" for n in known.names], known.parts)
    )


def corrected(
    trait: Trait, bounds: Bounds, scores: list[Score], parts: list[Linear]
) -> tuple[list[Score], Combination]:
    """What the `scores` leave is fitted on the `parts` and on their own mean, so the penalty pulls towards them."""
    own = reduce(lambda total, score: total.plus(score.added, 1), scores[1:], scores[0].added).affine(1 / len(scores))
    rest = one_value_each(trait, bounds) - scores[0].baseline.left_out - own.left_out
    combined = combine(trait, rest, np.array([part.left_out for part in (*parts, own)]))
    if combined.weights[0, :-1].any():
        scores = [score.plus(combined.linear(trait, [*parts, own])) for score in scores]
    return scores, combined


def one_value_each(trait: Trait, bounds: Bounds) -> Floats:
    return bounds.low if bounds.is_exact.all() else _targets(trait, bounds, [])[0]


def _targets(trait: Trait, bounds: Bounds, earlier: list[Score]) -> Floats:
    """For each split. The features' part of the first is the mean of the folds'."""
    covariates = trait.covariates.T
    if not earlier:
        regression = Regression.fit(bounds, trait.weights, covariates, len(covariates))
        return np.tile(regression.targets(bounds, covariates), (len(trait.splits), 1))
    rows, by_fold = trait.left_out, np.mean([score.added_by_fold for score in earlier], axis=0)
    vectors = np.vstack([covariates, np.mean([score.added.left_out for score in earlier], axis=0)])
    regression = Regression.fit(bounds.take(rows), trait.weights[rows], vectors[:, rows], len(covariates))
    return np.array(
        [regression.targets(bounds, np.vstack([covariates, own])) for own in (by_fold.mean(axis=0), *by_fold)]
    )


def _scale(trait: Trait, scores: list[Score], terms: list[Term], must_rank: bool) -> Scale:
    baseline = scores[0].baseline.left_out
    added = np.mean([score.added.left_out for score in scores], axis=0)
    varies = [scores[0].baseline.effects[1:].any(), any(len(score.added.support) for score in scores)]
    predictors = np.array([baseline, added]) * np.array(varies)[:, None]
    rank = learn_rank_scale(trait.y, trait.censored, trait.weights * ~trait.splits.all(axis=0), predictors)
    if must_rank:
        return rank
    return choose_scale([IDENTITY, *[LOG] * bool(trait.y.min() > 0), rank], trait, predictors, terms)
