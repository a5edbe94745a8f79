"""A polygenic score for each chromosome from all the others, which takes up what relatives and ancestry share."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import log, warn
from ..._types import Array, Floats, Indices
from ...data.chromosomes import comparable_chromosomes
from ...data.cohort import Cohort, examples, match_ids
from ...data.views import subset
from ...engine.base import Resources
from ...fitting.learners import LOCATION_LEVELS, Penalized
from ...fitting.settings import Settings
from ...fitting.splits import USUAL_FOLDS, deal_folds, without_each
from ...fitting.task import Task, run_task
from ...fitting.trait import Trait
from ...fitting.trait_fit import TraitFit
from ...opening.inputs import as_cohort
from ...solver.design import Design
from ...solver.problem import Sample
from ...solver.scheduling import Steps, together

_LARGE_WORK = 2e9
"""Beyond so many entries of X, one fold chooses α."""
_AT_ONCE, _MOST_CHROMOSOMES, _SMALL_SHARE, _POOL_SHARE = 6, 60, 0.01, 0.05
"""With more chromosomes than that, those with less than the first share of the variants form pools of the second."""
_UNPLACED = "0"
_PROBES, _VARIANTS_A_PROBE, _PROJECTION_STEPS, _MOST_ABSORBED = 24, 200, 12, 0.9
_SETTINGS = Settings(LOCATION_LEVELS, shared=True, n_alphas=25, selection="cv", tol=1e-3)


class Offsets(NamedTuple):
    pools: dict[str, str]
    """For each chromosome, those that are left out with it."""
    scores: dict[str, Floats]
    """By the pool that they leave out."""
    absorbed: float
    """The share of a typical variant's effect that they take out of y, because they were fitted to it."""


def chromosomes_of(cohort: Cohort) -> pd.Series:
    if "chromosome" not in cohort.features:
        raise ValueError(f"loco needs each variant's chromosome, and {cohort.origin or 'X'} has none. Leave it out.")
    return comparable_chromosomes(cohort.features)


def model_cohort(scanned: Cohort, source: Any, trait: Trait) -> tuple[Cohort, Trait]:
    """The variants that the scores are fitted on, for the same people in the same order."""
    if source is True:
        return scanned, trait
    other = as_cohort(source)
    if "sample_id" not in other.samples or "sample_id" not in scanned.samples:
        raise ValueError("A source given as loco is joined to X by sample ID, so both need IDs.")
    _compare_chromosomes(scanned, other)
    ours, theirs = scanned.samples.iloc[trait.rows], other.samples
    wanted, given = pd.Index(ours["sample_id"]), pd.Index(theirs["sample_id"])
    if (wanted.has_duplicates or given.has_duplicates) and "family_id" in ours and "family_id" in theirs:
        wanted, given = (pd.Index(own["family_id"] + " " + own["sample_id"]) for own in (ours, theirs))
    places = trait.rows if scanned.samples.equals(theirs) else match_ids(wanted, given, "loco")
    if (places < 0).any():
        raise ValueError(
            f"loco lacks {(places < 0).sum()} of the samples ({examples(wanted[places < 0])}). Remove those."
        )
    return subset(other, places, np.arange(other.matrix.shape[1])), replace(trait, rows=np.arange(len(places)))


def _compare_chromosomes(scanned: Cohort, other: Cohort) -> None:
    """A chromosome that `other` has under another name would stay in its own offset, and lose its signal."""
    ours, theirs = chromosomes_of(scanned), chromosomes_of(other)
    absent, unknown = ~ours.isin([*theirs.unique(), "0"]), ~theirs.isin([*ours.unique(), "0"])
    named = f"loco has no chromosome {examples(ours[absent].unique())}, but has {examples(theirs[unknown].unique())}"
    if scanned.features["feature_id"][absent].isin(set(other.features["feature_id"][unknown]) - {"."}).any():
        raise ValueError(f"{named}, with the same variants. Name the chromosomes alike in both.")
    if (absent & ~ours.isin(["X", "Y", "MT"])).any() and unknown.any():
        warn(f"{named}. If those are the same, name them alike, or the offsets will hide their effects.")


def fit_offsets(cohort: Cohort, trait: Trait, names: list[str], resources: Resources, random_state: Any) -> Offsets:
    """α is cross-validated on all chromosomes. The model is then fitted again without each of `names`."""
    pools, n = _pools(own := chromosomes_of(cohort)), len(trait.rows)
    if (count := len(pools.keys() - {_UNPLACED})) < 2:
        advice = "To scan one chromosome, give variants of the whole genome as loco (--loco SOURCE)."
        raise ValueError(
            f"loco needs at least 2 chromosomes, and there are {count}. "
            + (advice if count else "Fill in the variants' chromosomes, or use principal components as covariates.")
        )
    chromosomes, pools = own.map(pools).to_numpy(), {name: pools.get(name, _UNPLACED) for name in names}
    folds = without_each(deal_folds(n, None, USUAL_FOLDS, random_state))
    splits = np.vstack([trait.splits, folds[: 1 if n * len(chromosomes) > _LARGE_WORK else None]])
    return run_task(OffsetsTask(replace(trait, splits=splits), _SETTINGS, chromosomes, pools), cohort, resources)


def _pools(chromosomes: pd.Series) -> dict[str, str]:
    """A pool is named after its first member."""
    shares = chromosomes.value_counts(normalize=True, sort=False)
    small = shares[(shares < _SMALL_SHARE) & (shares.index != _UNPLACED) & (len(shares) > _MOST_CHROMOSOMES)]
    firsts = small.index.to_series().groupby(small.cumsum() // _POOL_SHARE).transform("first")
    return {name: name for name in shares.index} | firsts.to_dict()


@dataclass(frozen=True)
class OffsetsTask(Task[Offsets]):
    chromosomes: Array
    """The pool of each feature. Those without a place could be linked to any, and are in no score."""
    pools: dict[str, str]
    """Of the chromosomes that get an offset."""

    @property
    def kind(self) -> str:
        return "offsets"

    @property
    def components(self) -> list[str]:
        return ["genome"]

    def finish(self, fit: TraitFit) -> Steps[Offsets]:
        names, is_unplaced = list(dict.fromkeys(self.pools.values())), self.chromosomes == _UNPLACED
        whole = (yield from Penalized("genome", self.settings, excluded=np.flatnonzero(is_unplaced)).run(fit)).chosen
        log.info("The polygenic model has %d variants; fitting it without each chromosome.", len(whole.support))
        fixed, fit = replace(self.settings, alphas=np.array([whole.alpha]), selection="hbic"), fit.without_folds()
        design, rng, offsets, shares = fit.design(0), np.random.default_rng(0), {}, []
        for first in range(0, len(names), _AT_ONCE):
            some = names[first : first + _AT_ONCE]
            batch = {name: np.flatnonzero((self.chromosomes == name) | is_unplaced) for name in some}
            learners = [Penalized(f"without {name}", fixed, excluded=own) for name, own in batch.items()]
            runs, probes = (yield from together([learner.run(fit) for learner in learners])), []
            for (name, own), run in zip(batch.items(), runs, strict=True):
                support = run.chosen.support
                offsets[name] = np.zeros(len(self.trait.y)) + (yield from design.raw_product(support, run.chosen.coef))
                if len(usable := own[(yield from design.learn(own)).scale > 0]):
                    count = -(-_PROBES // len(names))
                    probes += [_absorbed(fit.samples[0], design, support, usable, rng) for _ in range(count)]
            shares += yield from together(probes)
        absorbed = float(np.mean(shares or [len(whole.support) / len(self.trait.y)]))
        return Offsets(self.pools, offsets, min(absorbed, _MOST_ABSORBED))


def _absorbed(
    sample: Sample, design: Design, support: Indices, columns: Indices, rng: np.random.Generator
) -> Steps[float]:
    """The share of a random sum of `columns` that the `support` explains, beyond the covariates.

    A small change of y moves a lasso's fit by its projection on the support. That is found by conjugate gradients.
    """
    weights = sample.weights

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
