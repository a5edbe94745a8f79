"""From the loaded X to a standardized sample for each split, with warnings about what standardizing cannot mend."""

import numpy as np
from scipy.stats import rankdata

from .._runtime import log, warn
from .._types import Floats, Indices, Mask
from ..data.cohort import Cohort, examples
from ..solver.covariates import CovariateBasis, orthonormalise
from ..solver.moments import InfiniteFeatureError, Moments, measure, standardize
from ..solver.near_constant import near_constant
from ..solver.problem import Sample
from ..solver.scheduling import Steps
from .task import Task
from .training import Training

_MOST_REVIEWED, _MOST_REVIEWED_ENTRIES = 500, 2e7
_ILL_CONDITIONED = (
    "are so nearly collinear, or so far from zero, that rounding loses part of what they explain, which the duality "
    "gap does not cover. Centre and scale them first, above all before taking powers or products."
)


def make_samples(task: Task, cover_all_rows: bool) -> Steps[tuple[list[Sample], list[Moments]]]:
    """Each sample's statistics come from its training rows alone. With `cover_all_rows`, the moments miss no row."""
    cohort, training, settings, family = task
    weights = training.weights * training.splits
    screens = settings.standardize and not cohort.matrix.genotypes
    extra = (cover_all_rows or screens) and not training.splits[0].all()
    try:
        moments = yield from measure(
            cohort.matrix.shape[1], np.vstack([weights, training.weights]) if extra else weights
        )
    except InfiniteFeatureError as error:
        name = f" ({_names(cohort, np.array([error.feature]))})" if "feature_id" in cohort.features else ""
        raise ValueError(
            f"Column {error.feature}{name} of X holds an infinite value, or one too large to square. "
            "Use NaN for missing values."
        ) from None
    aside: Mask = np.zeros((len(weights), cohort.matrix.shape[1]), bool)
    if screens:
        variances = np.array([part.variance * (family.factor > 0) for part in moments[: len(weights)]])
        overall = moments[-1 if extra else 0].variance
        aside = yield from near_constant(variances, overall, weights, lambda: _adjusted_ranks(training))
        _report_set_aside(cohort, aside)
    samples = []
    for w, own, dropped in zip(weights, moments, aside, strict=False):
        design = standardize(own, dropped, settings.fit_intercept, settings.standardize, family)
        samples.append(Sample(training.y, training.covariates, w, settings.fit_intercept, design))
    review_covariates(training, [sample.covariates for sample in samples], settings.tol)
    yield from _review_unpenalized(task, samples[0])
    return samples, moments


def _adjusted_ranks(training: Training) -> Floats:
    """The ranks of y, less what the covariates explain of them in the training rows."""
    ranks, train = rankdata(training.y), training.splits[0]
    centred = training.covariates - training.covariates[train].mean(axis=0)
    return ranks - centred @ np.linalg.lstsq(centred[train], ranks[train])[0]


def _names(cohort: Cohort, columns: Indices) -> str:
    return examples(cohort.features["feature_id"].iloc[columns] if "feature_id" in cohort.features else columns)


def _report_set_aside(cohort: Cohort, aside: Mask) -> None:
    if len(columns := np.flatnonzero(aside[0])):
        warn(
            f"{len(columns)} columns of X ({_names(cohort, columns)}) are almost constant in the training rows, as "
            "imputed dosages without a carrier are. They are set aside with a coefficient of zero, and set_aside_ "
            "lists them. If one is a real feature in small units, multiply it by a large number."
        )
    if count := np.count_nonzero(aside[1:].any(axis=0) & ~aside[0]):
        log.warning("%d columns of X are almost constant without one of the folds, and are set aside there.", count)


def review_covariates(training: Training, bases: list[CovariateBasis], tol: float) -> None:
    terms = np.array([term for coding in training.codings for term in coding.terms], object)
    errors = np.max([basis.errors for basis in bases], axis=0)
    if (errors > tol).any():
        warn(f"The covariates {examples(terms[errors > tol], 10)} {_ILL_CONDITIONED}")
    if len(far := np.unique(np.concatenate([basis.far for basis in bases]))):
        warn(
            f"The covariates {examples(terms[far], 10)} vary over a thousand times more in held-out rows than in "
            "training, so a few rows may decide the choice of alpha. Check those values, or drop these covariates."
        )


def _review_unpenalized(task: Task, sample: Sample) -> Steps[None]:
    """The certificate takes a product with θ for zero when it is within rounding, which can hide a weak direction."""
    cohort, training, settings, family = task
    design, rows = sample.design, sample.train
    unpenalized = (family.factor == 0) | (settings.alphas is not None and settings.alphas[-1] == 0)
    free = np.flatnonzero(unpenalized & design.usable)
    if not 0 < len(free) <= min(_MOST_REVIEWED, _MOST_REVIEWED_ENTRIES / len(rows)):
        return
    values = (yield from design.values(free, rows)).T + design.mean[free] * design.scale[free] - design.shift[free]
    basis = orthonormalise(np.hstack([values, training.covariates[rows]]), sample.weights[rows], settings.fit_intercept)
    if len(weak := free[basis.errors[: len(free)] > max(settings.tol, 1e-6)]):
        warn(f"The unpenalized columns {_names(cohort, weak)} of X {_ILL_CONDITIONED}")
