"""A calibrated distribution: learn scores for the location and then for the spread, weigh them, and calibrate.

Weighing and calibrating see each row only through fits that left it out.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from .._runtime import warn
from .._types import Floats, Indices
from ..fitting.learners import Learner, Linear, Penalized, Score
from ..fitting.recording import record
from ..fitting.task import Task
from ..fitting.trait import Trait
from ..fitting.trait_fit import TraitFit
from ..losses.base import pinball
from ..models.base import Model
from ..models.calibration import Calibration, Term, subgroup_terms
from ..models.distribution import COARSE, Distribution, stretch
from ..models.published import Placed
from ..models.scale import Bounds, Scale
from ..penalties import Family
from ..solver.scheduling import Steps
from .latent import expected_sizes, settled
from .likelihood import CENTRE, Estimate, typical_size
from .locating import Located, locate, one_value_each
from .published import known_scores, review_overlap
from .rank_scale import with_rounding
from .stacking import SpreadTerm, stack

SPREAD_LEVELS = (np.arange(1, 20) / 20) ** 0.4
"""Of |residual|. Its upper quantiles say most about a scale."""
_LARGEST_SIZE = 6.0
"""In typical sizes."""


def kind_of_distribution(with_ridge: bool) -> str:
    return f"CalibratedQuantiles {'with' if with_ridge else 'without'} a ridge"


class _Weighed(NamedTuple):
    location: Linear
    spread: Linear
    """Without `coupling` times the location."""
    coupling: float
    weights: Estimate


@dataclass(frozen=True)
class DistributionTask(Task[Model]):
    """Its settings are those of the location."""

    with_ridge: bool
    by: list[str]
    scale: str
    censored_by: str | None
    lent: dict[str, Any] | None
    parameters: dict[str, Any]
    published: list[Placed]
    by_squares: bool
    """Whether its fits are by least squares of bounded values, which is far quicker for few columns."""

    @property
    def kind(self) -> str:
        return kind_of_distribution(self.with_ridge)

    @property
    def components(self) -> list[str]:
        return [learner.name for learner in (*self.location_learners(), self.spread_learner())]

    @property
    def particulars(self) -> dict[str, Any]:
        scores = [np.append(own.columns, own.weights) for own in self.published]
        return {"by": self.by, "scale": self.scale} | ({"scores": np.concatenate(scores)} if scores else {})

    @property
    def is_dense(self) -> bool:
        return self.with_ridge or super().is_dense

    def location_learners(self) -> list[Learner]:
        """The first is the sparse one."""
        ridge = Penalized("ridge", replace(self.settings, alphas=None), Family("elasticnet", 0.0))
        return [Penalized("location", self.settings), *[ridge] * self.with_ridge]

    def spread_learner(self) -> Learner:
        return Penalized("spread", replace(self.settings, alphas=None, taus=SPREAD_LEVELS))

    def locate(self, fit: TraitFit) -> Steps[Located]:
        known = yield from known_scores(fit, self.published)
        located = yield from locate(
            replace(fit, by_squares=self.by_squares), self.location_learners(), self.scale, self._terms(), known
        )
        for name, part, component in zip(*known, located.given, strict=True):
            if component.weight:
                yield from review_overlap(fit, one_value_each(self.trait, located.bounds), name, part)
        return located

    def _terms(self) -> list[Term]:
        return subgroup_terms(self.by, self.trait.codings, self.trait.covariates[self.trait.left_out])

    def finish(self, fit: TraitFit) -> Steps[Model]:
        return (yield from self.complete(fit, (yield from self.locate(fit))))

    def complete(self, fit: TraitFit, located: Located) -> Steps[Model]:
        trait, terms = self.trait, self._terms()
        of_location, bounds = located.scores, located.bounds
        baseline, added = of_location[0].baseline, [score.added for score in of_location]
        first = _location(baseline, added, noise := _stack(trait, bounds, baseline, added, []))
        of_spread = yield from self.spread_learner().learn(_of_sizes(fit, located, first, noise, self.by_squares))
        whole, bare = _weigh(trait, bounds, baseline, added, first, of_spread)
        location, spread = whole.location, whole.spread
        support = np.union1d(location.support, spread.support)
        weights = np.column_stack([location.coef_on(support), spread.coef_on(support)])
        scores, _ = yield from record(
            fit, "CalibratedQuantiles", ["location", "spread"], support, weights, _effects(whole)
        )
        sparse = of_location[0].fits[0].support[: None if whole.weights.location[0] else 0]
        components = [
            score.component._replace(score="location", weight=float(weight))
            for score, weight in zip(of_location, whole.weights.location, strict=True)
        ]
        components += [own._replace(weight=own.weight * float(whole.weights.location.sum())) for own in located.given]
        (calibration, working), (baseline_calibration, _) = (
            _calibrate(trait, bounds, own, terms) for own in (whole, bare)
        )
        y = np.where(bounds.is_exact[trait.left_out], trait.y[trait.left_out], located.scale.to_units(working))
        loss, baseline_loss = (
            _loss(trait, y, located.scale, *own) for own in ((whole, calibration), (bare, baseline_calibration))
        )
        model = Distribution(
            scores=scores,
            lent=self.lent,
            coupling=whole.coupling,
            selected=np.column_stack([np.isin(support, sparse), weights[:, 1] != 0]),
            calibration=calibration,
            baseline_effects=_effects(bare),
            baseline_calibration=baseline_calibration,
            components=[*components, of_spread.component._replace(weight=float(whole.weights.spread[1] / CENTRE))],
            weights_converged=whole.weights.converged,
            by=self.by,
            n_folds=len(trait.splits) - 1,
            n_calibration=len(trait.left_out),
            parameters=self.parameters,
            left_out_gain=1 - loss / baseline_loss if 0 < baseline_loss < np.inf else np.nan,
            scale=with_rounding(located.scale, trait.y, trait.censored) if self.scale == "auto" else located.scale,
            censored_by=self.censored_by,
            n_censored=0 if trait.censored is None else int(np.count_nonzero(trait.censored)),
        )
        _review(model, trait)
        return model


def _stack(trait: Trait, bounds: Bounds, baseline: Linear, added: list[Linear], terms: list[SpreadTerm]) -> Estimate:
    rows = trait.left_out
    scores = np.array([score.left_out[rows] for score in added]).reshape(len(added), len(rows))
    terms = [term._replace(values=term.values[rows]) for term in terms]
    return stack(bounds.standardized(baseline.left_out).take(rows), trait.weights[rows], scores, terms)


def _location(baseline: Linear, added: list[Linear], weights: Estimate) -> Linear:
    total = baseline.affine(1, weights.intercept)
    for score, weight in zip(added, weights.location.tolist(), strict=True):
        total = total.plus(score, weight)
    return total


def _of_sizes(fit: TraitFit, located: Located, location: Linear, noise: Estimate, by_squares: bool) -> TraitFit:
    """The trait of |residual|. Fitting shrinks one but keeps its rank, so rows that no fold left out are stretched."""
    residual, rows = located.bounds.standardized(location.left_out), fit.trait.left_out
    is_exact = residual.is_exact.all()
    size = np.abs(residual.low - np.median(residual.low[rows])) if is_exact else expected_sizes(residual, noise)
    if len(fitted := np.flatnonzero(fit.trait.splits.all(axis=0))):
        size[fitted] = np.quantile(size[rows], (rankdata(size[fitted]) - 0.5) / len(fitted))
    if by_squares and is_exact:
        size = np.minimum(size, _LARGEST_SIZE * typical_size(size))
    expected = None if is_exact and not by_squares else np.tile(size, (len(fit.recipes), 1))
    return replace(fit.with_values(size), expected=expected, variant=located.variant)


def _weigh(
    trait: Trait, bounds: Bounds, baseline: Linear, added: list[Linear], first: Linear, of_spread: Score
) -> tuple[_Weighed, _Weighed]:
    """With the features, and with the covariates alone. `first` is the location as it was weighed without a spread.

    The spread has three terms. Those of the covariates and the features are relative to the usual |residual|, so that
    a weight near CENTRE takes them at face value. The third is the standardized location.
    """
    usual = float(np.abs(of_spread.baseline.left_out).mean()) or 1.0
    has_covariates = bool(of_spread.baseline.effects[1:].any())
    by_covariates = of_spread.baseline.affine(1 / usual, -1).affine(float(has_covariates))
    by_features = of_spread.added.affine(1 / usual)
    location_varies = len(first.support) or first.effects[1:].any()
    deviation = float(first.left_out.std()) if location_varies else np.inf
    terms = [
        SpreadTerm(by_covariates.left_out, CENTRE, 0.8, 1.0),
        SpreadTerm(by_features.left_out, CENTRE, 1.0, 2.0),
        SpreadTerm((first.left_out - first.left_out.mean()) / deviation, 0.0, 0.4, 1.5),
    ]

    weights = _stack(trait, bounds, baseline, added, terms)
    of_covariates, of_features, of_location = weights.spread.tolist()
    location, coupling = _location(baseline, added, weights), of_location / deviation
    constant = CENTRE - coupling * float(location.left_out.mean())
    spread = by_covariates.affine(of_covariates, constant).plus(by_features, of_features)

    bare = _stack(trait, bounds, baseline, [], terms[:1])
    bare_spread = by_covariates.affine(bare.spread[0], CENTRE)
    return _Weighed(location, spread, coupling, weights), _Weighed(_location(baseline, [], bare), bare_spread, 0, bare)


def _effects(weighed: _Weighed) -> Floats:
    return np.column_stack([weighed.location.effects, weighed.spread.effects])


def _centre_and_unit(weighed: _Weighed, rows: Indices) -> tuple[Floats, Floats]:
    location = weighed.location.left_out[rows]
    return location, stretch(weighed.spread.left_out[rows] + weighed.coupling * location)


def _calibrate(trait: Trait, bounds: Bounds, weighed: _Weighed, terms: list[Term]) -> tuple[Calibration, Floats]:
    """With the working values of the left-out rows that it rests on."""
    rows, noise = trait.left_out, weighed.weights
    (centre, unit), own, weights = _centre_and_unit(weighed, rows), bounds.take(rows), trait.weights[rows]
    z = own.standardized(centre, unit).low
    if not own.is_exact.all():
        z = noise.unit * settled(own.standardized(centre, unit * noise.unit), weights, noise)
    return Calibration.fit(z, weights, terms, trait.covariates[rows]), centre + unit * z


def _loss(trait: Trait, y: Floats, scale: Scale, weighed: _Weighed, calibration: Calibration) -> float:
    """Of the bounds of the 80% interval, on the rows that were left out."""
    rows, taus = trait.left_out, np.array([0.1, 0.9])
    centre, unit = _centre_and_unit(weighed, rows)
    quantiles = scale.to_units(centre[:, None] + calibration.quantiles(trait.covariates[rows], taus) * unit[:, None])
    return float(np.average(pinball(y[:, None] - quantiles, taus).mean(axis=1), weights=trait.weights[rows]))


def _review(model: Distribution, trait: Trait) -> None:
    if not model.weights_converged:
        warn(
            "The weights of the scores did not converge. The quantiles are still calibrated, but may be less sharp "
            "than they could be. Look for gross outliers or a near-constant trait.",
            ConvergenceWarning,
        )
    least = model.calibration.least_tail(trait.covariates)
    if count := np.count_nonzero(least > COARSE):
        n_effective = trait.weights.sum() ** 2 / (trait.weights @ trait.weights)
        uneven = f"The weights are so uneven that they count as {n_effective:.0f} people, so cap the largest."
        warn(
            f"{count} of the {len(least)} samples are in a cohort or subgroup too small for a 95% interval. "
            f"Quantiles nearer than {least.max():.2g} to 0 or 1 can be infinite there. "
            + (uneven if n_effective < len(least) / 3 else "Merge small subgroups.")
        )
