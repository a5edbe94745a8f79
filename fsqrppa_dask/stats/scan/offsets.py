"""A polygenic score for each chromosome from all the others, which takes up what relatives and ancestry share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import log
from ..._types import Array, Floats, Indices
from ...fitting.learners import LOCATION_LEVELS, Penalized
from ...fitting.settings import Settings
from ...fitting.splits import USUAL_FOLDS, deal_folds, without_each
from ...fitting.task import Task
from ...fitting.trait import Trait
from ...fitting.trait_fit import TraitFit
from ...solver.design import Design
from ...solver.problem import Sample
from ...solver.scheduling import Steps, together
from .scanner import UNPLACED, Offsets

_LARGE_WORK = 2e9
"""Beyond so many entries of X, one fold chooses α."""
_AT_ONCE, _MOST_CHROMOSOMES, _SMALL_SHARE, _POOL_SHARE = 6, 60, 0.01, 0.05
"""With more chromosomes than that, those with less than the first share of the variants form pools of the second."""
_PROBES, _VARIANTS_A_PROBE, _PROJECTION_STEPS, _MOST_ABSORBED = 24, 200, 12, 0.9
_SETTINGS = Settings(LOCATION_LEVELS, shared=True, n_alphas=25, selection="cv", tol=1e-3)


class Genome:
    """The chromosomes of the variants that scores are fitted on. Those of `wanted` get an offset; by default all."""

    def __init__(self, chromosomes: pd.Series, wanted: list[str] | None) -> None:
        pools = _pools(chromosomes)
        if (count := len(pools.keys() - {UNPLACED})) < 2:
            advice = "To scan one chromosome, give variants of the whole genome as loco (--loco SOURCE)."
            remedy = "Fill in the variants' chromosomes, or use principal components as covariates."
            raise ValueError(f"loco needs at least 2 chromosomes, and there are {count}. {advice if count else remedy}")
        self._of_features = chromosomes.map(pools).to_numpy(object)
        self._pools = {name: pools.get(name, UNPLACED) for name in wanted or [*pools, UNPLACED]}

    def task(self, trait: Trait, random_state: Any) -> "OffsetsTask":
        """α is cross-validated on all chromosomes. The model is then fitted again without each."""
        folds = without_each(deal_folds(n := len(trait.rows), None, USUAL_FOLDS, random_state))
        splits = np.vstack([trait.splits, folds[: 1 if n * len(self._of_features) > _LARGE_WORK else None]])
        return OffsetsTask(replace(trait, splits=splits), _SETTINGS, self._of_features, self._pools)


def _pools(chromosomes: pd.Series) -> dict[str, str]:
    """A pool is named after its first member."""
    shares = chromosomes.value_counts(normalize=True, sort=False)
    small = shares[(shares < _SMALL_SHARE) & (shares.index != UNPLACED) & (len(shares) > _MOST_CHROMOSOMES)]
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

    @property
    def n_paths(self) -> int:
        return super().n_paths + len(set(self.pools.values())) // 2  # each is about half as long

    def finish(self, fit: TraitFit) -> Steps[Offsets]:
        names, is_unplaced = list(dict.fromkeys(self.pools.values())), self.chromosomes == UNPLACED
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
                score = np.zeros(len(self.trait.y)) + (yield from design.raw_product(support, run.chosen.coef))
                offsets[name] = (score - score.mean()).astype(np.float32)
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
