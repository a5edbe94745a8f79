"""A polygenic score for each chromosome from all the others, which takes up what relatives and ancestry share."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import log, warn
from ..._types import Floats, Indices
from ...data.chromosomes import comparable_chromosomes
from ...data.cohort import Cohort, examples, match_ids
from ...data.views import subset
from ...estimator import DaskFSQR
from ...estimator.advice import warn_of_shortfall
from ...estimator.fitting import loaded, plans
from ...estimator.settings import check_settings
from ...estimator.splits import USUAL_FOLDS, deal_folds
from ...estimator.task import Resources, Task
from ...estimator.training import Training
from ...losses import SharedLoss
from ...opening.inputs import as_cohort
from ...solver.problem import Sample
from ...solver.scheduling import Steps, run_alone, run_together
from ..distribution.crossfit import LOCATION_LEVELS

_LARGE_WORK = 2e9
"""Beyond so many entries of X, one fold chooses α."""
_AT_ONCE, _MOST_CHROMOSOMES = 6, 100
_PROBES, _VARIANTS_A_PROBE, _PROJECTION_STEPS, _MOST_ABSORBED = 24, 200, 12, 0.9
_MODEL = {"tau": LOCATION_LEVELS, "shared": True, "selection": "cv", "n_alphas": 25, "tol": 1e-3}


class Offsets(NamedTuple):
    scores: dict[str, Floats]
    """By the chromosome that they leave out."""
    absorbed: float
    """The share of a typical variant's effect that they take out of y, because they were fitted to it."""


def chromosomes_of(cohort: Cohort) -> pd.Series:
    if "chromosome" not in cohort.features:
        raise ValueError(f"loco needs each variant's chromosome, and {cohort.origin or 'X'} has none. Leave it out.")
    return comparable_chromosomes(cohort.features)


def model_cohort(scanned: Cohort, source: Any, training: Training) -> tuple[Cohort, Training]:
    """The variants that the scores are fitted on, for the same people in the same order."""
    if source is True:
        return scanned, training
    other = as_cohort(source)
    if "sample_id" not in other.samples or "sample_id" not in scanned.samples:
        raise ValueError("A source given as loco is joined to X by sample ID, so both need IDs.")
    _compare_chromosomes(scanned, other)
    wanted = pd.Index(scanned.samples["sample_id"].iloc[training.rows])
    places = match_ids(wanted, pd.Index(other.samples["sample_id"]), "loco")
    if (places < 0).any():
        raise ValueError(
            f"loco lacks {(places < 0).sum()} of the samples ({examples(wanted[places < 0])}). Remove those."
        )
    return subset(other, places, np.arange(other.matrix.shape[1])), replace(training, rows=np.arange(len(places)))


def _compare_chromosomes(scanned: Cohort, other: Cohort) -> None:
    """A chromosome that `other` has under another name would stay in its own offset, and lose its signal."""
    ours, theirs = chromosomes_of(scanned), chromosomes_of(other)
    absent, unknown = ~ours.isin([*theirs.unique(), "0"]), ~theirs.isin([*ours.unique(), "0"])
    named = f"loco has no chromosome {examples(ours[absent].unique())}, but has {examples(theirs[unknown].unique())}"
    if scanned.features["feature_id"][absent].isin(set(other.features["feature_id"][unknown]) - {"."}).any():
        raise ValueError(f"{named}, with the same variants. Name the chromosomes alike in both.")
    if (absent & ~ours.isin(["X", "Y", "MT"])).any() and unknown.any():
        warn(f"{named}. If those are the same, name them alike, or the offsets will hide their effects.")


def fit_offsets(
    cohort: Cohort, training: Training, names: list[str], resources: Resources, random_state: Any
) -> Offsets:
    """α is cross-validated on all chromosomes. The model is then fitted again without each of `names`."""
    chromosomes, n = chromosomes_of(cohort).to_numpy(), len(training.rows)
    if (count := len(set(chromosomes))) < 2 or len(names) > _MOST_CHROMOSOMES:
        raise ValueError(
            f"loco needs from 2 to {_MOST_CHROMOSOMES} chromosomes, and there are {max(count, len(names))}. "
            "To scan one chromosome, give variants of the whole genome as loco (--loco SOURCE)."
        )
    folds = deal_folds(n, None, USUAL_FOLDS, random_state) != np.arange(USUAL_FOLDS)[:, None]
    splits = np.vstack([training.splits, folds[: 1 if n * len(chromosomes) > _LARGE_WORK else None]])
    settings = check_settings(DaskFSQR(**_MODEL).get_params(), False, False)
    losses = [partial(SharedLoss, LOCATION_LEVELS)]
    task, offsets = Task(cohort, replace(training, splits=splits), settings, settings.family(cohort)), {}
    shares: list[float] = []
    rng = np.random.default_rng(0)
    with loaded(task, resources, 1, "offsets") as (runner, samples):
        (whole,) = runner.run(plans(runner.engine, samples, losses, task.family, settings))
        log.info("The polygenic model has %d variants; fitting it without each chromosome.", len(whole.chosen.support))
        fixed, design = replace(settings, alphas=np.array([whole.chosen.alpha]), selection="hbic"), samples[0].design
        for first in range(0, len(names), _AT_ONCE):
            jobs, probes = [], []
            for name in names[first : first + _AT_ONCE]:
                kept = chromosomes != name
                others = replace(design, scale=design.scale * kept, unit=design.unit * kept)
                sample = Sample(training.y, training.covariates, training.weights, True, others)
                jobs += plans(runner.engine, [sample], losses, task.family, fixed)
            for name, run in zip(names[first:], runner.run(jobs), strict=False):
                warn_of_shortfall(run)
                score = design.raw_product(run.chosen.support, run.chosen.coef)
                offsets[name] = np.zeros(n) + run_alone(runner.engine, score)
                if len(own := np.flatnonzero(design.usable & (chromosomes == name))):
                    probes += [
                        _absorbed(samples[0], run.chosen.support, own, rng) for _ in range(0, _PROBES, len(names))
                    ]
            shares += run_together(runner.engine, probes)
    return Offsets(offsets, min(float(np.mean(shares or [len(whole.chosen.support) / n])), _MOST_ABSORBED))


def _absorbed(sample: Sample, support: Indices, columns: Indices, rng: np.random.Generator) -> Steps[float]:
    """The share of a random sum of `columns` that the `support` explains, beyond the covariates.

    A small change of y moves a lasso's fit by its projection on the support. That is found by conjugate gradients.
    """
    design, weights = sample.design, sample.weights

    def adjusted(vector: Floats | float) -> Floats:
        return vector - sample.basis @ (weights * vector) / sample.n @ sample.basis

    columns = np.unique(rng.choice(columns, _VARIANTS_A_PROBE))
    rest = adjusted((yield from design.products(columns, rng.normal(size=len(columns)), None)).fit)
    whole, direction, previous = float(weights @ rest**2) + 1e-300, np.zeros(len(support)), np.inf
    for _ in range(min(_PROJECTION_STEPS, len(support))):
        gradient = (yield from design.products(support, None, weights * rest)).gradient
        if (size := float(gradient @ gradient)) <= 1e-12 * whole:
            break
        direction, previous = gradient + size / previous * direction, size
        fit = adjusted((yield from design.products(support, direction, None)).fit)
        rest = rest - size / (weights @ fit**2) * fit
    return 1 - float(weights @ rest**2 + 1e-300) / whole
