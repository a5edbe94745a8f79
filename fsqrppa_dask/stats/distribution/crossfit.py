"""Fit the penalized scores of the location and then of the spread, on one load of X, and combine them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from sklearn.exceptions import ConvergenceWarning

from ..._runtime import warn
from ..._types import Floats, Indices
from ...estimator.advice import warn_of_shortfall
from ...estimator.fitting import loaded, plans, predict_rows
from ...estimator.profile import take_profile
from ...estimator.runs import Plan, Run, Runner
from ...estimator.scores import Scores
from ...estimator.settings import Settings
from ...estimator.task import Resources, Task
from ...estimator.training import Training
from ...losses import SharedLoss
from ...penalties import Family
from ...solver.problem import Sample
from ...solver.scheduling import run_alone, run_together
from ...solver.state import Fit
from .calibration import Calibration, subgroup_terms
from .model import Component, Distribution
from .stacking import CENTRE, SpreadTerm, Stack, scale, stack

LOCATION_LEVELS = ndtr(np.linspace(-1.8, 1.8, 19))
"""They give nearly normal scores, bounded in the tails: as efficient as least squares on normal noise, and robust."""
SPREAD_LEVELS = (np.arange(1, 20) / 20) ** 0.4
"""Of |residual|. Its upper quantiles say most about a scale."""


class _Linear(NamedTuple):
    """A linear score as fitted on all rows, and its values from the fits that left each row out."""

    coef: Floats
    effects: Floats
    held_out: Floats
    fitted: Floats

    def plus(self, other: "_Linear", weight: float) -> "_Linear":
        return _Linear(*(ours + weight * theirs for ours, theirs in zip(self, other, strict=True)))

    def affine(self, weight: float, constant: float) -> "_Linear":
        effects = weight * self.effects
        effects[0] += constant
        return _Linear(weight * self.coef, effects, weight * self.held_out + constant, weight * self.fitted + constant)


def fit_distribution(task: Task, resources: Resources, by: list[str], with_ridge: bool) -> Distribution:
    training, settings, family = task.training, task.settings, task.family
    kind = f"CalibratedQuantiles {'with' if with_ridge else 'without'} a ridge"
    with loaded(task, resources, 2 + with_ridge, kind) as (runner, samples):
        automatic, families = replace(settings, alphas=None), [(family, settings)]
        if with_ridge:
            families.append((Family("elasticnet", 0.0, 0.0, 0, family.factor), automatic))
        runs = runner.run([_plan(runner, samples, LOCATION_LEVELS, *each) for each in families])
        bare, added = _scores(runner, training, runs)
        first = _combine(bare, added, _stack(training, bare, added, []))
        target = _spread_target(training, first)
        samples = [Sample(target, training.covariates, s.weights, True, s.design) for s in samples]
        runs += runner.run([_plan(runner, samples, SPREAD_LEVELS, family, automatic)])
        bare_spread, (added_spread,) = _scores(runner, training, runs[-1:])
        for run in runs:
            warn_of_shortfall(run)
        return _assemble(runner, task, by, runs, bare, added, first, bare_spread, added_spread)


def _plan(runner: Runner, samples: list[Sample], taus: Floats, family: Family, settings: Settings) -> Plan:
    return plans(runner.engine, samples, [partial(SharedLoss, taus)], family, settings)[0]


def _held_out(training: Training) -> Indices:
    """The rows that some fold leaves out: all of them, except in a large cohort."""
    return np.flatnonzero(~training.splits.all(axis=0))


def _scores(runner: Runner, training: Training, runs: list[Run]) -> tuple[_Linear, list[_Linear]]:
    """The fit of the covariates alone, and what the selected point of each run adds to it."""
    fold = np.argmin(training.splits[1:], axis=0)  # a row that no fold leaves out gets its fit by the first

    def linear(run: Run, fits: list[Fit]) -> _Linear:
        fits = [fit._replace(intercept=float(np.mean(fit.intercepts))) for fit in fits if fit.intercepts is not None]
        jobs = [predict_rows(path.problem.design, training, fit) for path, fit in zip(run.paths, fits, strict=True)]
        fitted, *by_fold = run_together(runner.engine, jobs)
        coef = np.zeros(len(run.paths[0].problem.design.mean))
        coef[fits[0].support] = fits[0].coef
        effects = np.append(fits[0].intercept, fits[0].covariate_coef)
        return _Linear(coef, effects, np.array(by_fold)[fold, np.arange(len(fold))], fitted)

    bare = linear(runs[0], [path.baseline for path in runs[0].paths])
    selected = [linear(run, [state.fits[run.states[0].selected] for state in run.states]) for run in runs]
    return bare, [score.plus(bare, -1).affine(float(score.coef.any()), 0) for score in selected]


def _stack(training: Training, bare: _Linear, added: list[_Linear], terms: list[SpreadTerm]) -> Stack:
    rows = _held_out(training)
    scores = np.array([score.held_out[rows] for score in added]).reshape(len(added), len(rows))
    terms = [term._replace(values=term.values[rows]) for term in terms]
    return stack((training.y - bare.held_out)[rows], training.weights[rows], scores, terms)


def _combine(bare: _Linear, added: list[_Linear], weights: Stack) -> _Linear:
    total = bare.affine(1, weights.intercept)
    for score, weight in zip(added, weights.location.tolist(), strict=True):
        total = total.plus(score, weight)
    return total


def _spread_target(training: Training, location: _Linear) -> Floats:
    """|residual|. Fitting shrinks a row's residual but keeps its rank, so rows that were fitted are stretched back."""
    residual, rows = training.y - location.held_out, _held_out(training)
    size = np.abs(residual - np.median(residual[rows]))
    if len(fitted := np.flatnonzero(training.splits.all(axis=0))):
        order = fitted[np.argsort(size[fitted], kind="stable")]
        size[order] = np.quantile(size[rows], (np.arange(len(order)) + 0.5) / len(order))
    return size


def _assemble(
    runner: Runner, task: Task, by: list[str], runs: list[Run], bare: _Linear, added: list[_Linear], first: _Linear,
    bare_spread: _Linear, added_spread: _Linear,
) -> Distribution:  # fmt: skip
    """`first` is the location as weighed without a spread."""
    training, rows = task.training, _held_out(task.training)
    terms = subgroup_terms(by, training.codings, training.covariates[rows])

    def calibrate(location: _Linear, spread: _Linear) -> Calibration:
        z = (training.y - location.held_out) / scale(spread.held_out)
        return Calibration.fit(z[rows], training.weights[rows], terms, training.covariates[rows])

    # Each spread term is relative to the usual |residual|, so a weight near CENTRE takes it at face value.
    usual = float(np.abs(bare_spread.held_out).mean()) or 1.0
    by_covariates = bare_spread.affine(1 / usual, -1).affine(float(bare_spread.effects[1:].any()), 0)
    by_features = added_spread.affine(1 / usual, 0)
    deviation = float(first.held_out.std()) if first.coef.any() or first.effects[1:].any() else np.inf
    by_location = first.affine(1 / deviation, -float(first.held_out.mean()) / deviation)
    candidates = [
        SpreadTerm(by_covariates.held_out, CENTRE, 0.8, 1.0),
        SpreadTerm(by_features.held_out, CENTRE, 1.0, 2.0),
        SpreadTerm(by_location.held_out, 0.0, 0.4, 1.5),
    ]
    weights, plain = _stack(training, bare, added, candidates), _stack(training, bare, [], candidates[:1])
    location, coupling = _combine(bare, added, weights), float(weights.spread[2]) / deviation
    spread = by_covariates.affine(weights.spread[0], CENTRE - coupling * float(location.held_out.mean()))
    spread = spread.plus(by_features, weights.spread[1])
    plain_location, plain_spread = _combine(bare, [], plain), by_covariates.affine(plain.spread[0], CENTRE)
    support = np.flatnonzero((location.coef != 0) | (spread.coef != 0))
    components = _components(runs, [*weights.location, weights.spread[1] / CENTRE])
    design, coefs = runs[0].paths[0].problem.design, np.column_stack([location.coef[support], spread.coef[support]])
    profile = run_alone(runner.engine, take_profile(task, design, support, coefs))
    if not weights.converged:
        warn(
            "The weights of the scores did not converge. The quantiles are still calibrated, but may be less sharp "
            "than they could be. Look for gross outliers or a near-constant trait.",
            ConvergenceWarning,
        )
    return Distribution(
        **Scores.fields_of_fit(task, design, profile, location.fitted),
        names=["location", "spread"],
        converged=weights.converged and all(component.converged for component in components),
        support=support,
        weights=coefs,
        effects=np.column_stack([location.effects, spread.effects]),
        coupling=coupling,
        selected=np.column_stack([added[0].coef[support] * weights.location[0], spread.coef[support]]) != 0,
        calibration=calibrate(location, spread.plus(location, coupling)),
        baseline_effects=np.column_stack([plain_location.effects, plain_spread.effects]),
        baseline_calibration=calibrate(plain_location, plain_spread),
        components=components,
        by=by,
        n_folds=len(training.splits) - 1,
        n_calibration=len(rows),
    )


def _components(runs: list[Run], weights: list[float]) -> list[Component]:
    components = []
    for run, weight in zip(runs, weights, strict=True):
        fit, family = run.chosen, run.paths[0].candidates.family.family
        score, penalty = "spread" if run is runs[-1] else "location", "ridge" if family.is_ridge else family.name
        converged = bool(fit.gap <= run.settings.tol)
        components.append(Component(score, penalty, fit.alpha, len(fit.support), float(weight), fit.gap, converged))
    return components
