"""Let each of many distributions use the genetic scores of the others.

All have the same folds, and a person's scores come from the fits that left out that person's fold. So the noise that
one person's traits share reaches none of them. Every location is fitted first, and the driver then weighs them.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import numpy as np

from .._runtime import Remark, warn
from .._types import Array, Floats, Indices
from ..data.aligning import as_labels
from ..data.cohort import Cohort
from ..engine.base import Demand
from ..fitting.learners import Linear
from ..fitting.many import Outcome, Pending, run_tasks
from ..fitting.splits import MOST_GIVEN_FOLDS, deal_folds, units_of
from ..fitting.study import Study
from ..fitting.task import Around, Task
from ..fitting.trait import Given
from ..fitting.trait_fit import TraitFit
from ..models.published import Sum
from ..solver.scheduling import Steps, ask
from .distribution import DistributionTask
from .distribution_plan import Effort
from .locating import Located, corrected


def with_common_folds(cohort: Cohort, given: Given, n_folds: int | None, random_state: Any) -> Given:
    """They are dealt over all the rows of X, so that another trait does not change them."""
    if n_folds is not None and n_folds > MOST_GIVEN_FOLDS:
        raise ValueError(f"Traits that borrow can have at most {MOST_GIVEN_FOLDS} folds. Lower n_folds (--cv).")
    (n, p), labels = cohort.matrix.shape, given.folds
    rows = np.arange(n) if labels is None else np.flatnonzero(as_labels(cohort, labels, "folds").notna())
    units, folds = units_of(cohort, rows, labels), np.full(n, np.nan)
    count = n_folds or Effort(len(rows), p, cohort.matrix.encoding).n_folds(units)
    folds[rows] = deal_folds(len(rows), units, count, random_state)
    return given._replace(folds=folds, has_common_folds=True)


class _Donor(NamedTuple):
    located: Located
    support: Indices
    coef: Floats
    constant: float
    values: Array
    """Of that score, for all the loaded rows, each from the fit without its fold."""


@dataclass(frozen=True)
class _Locating(Around[_Donor]):
    inner: DistributionTask
    folds: Floats
    """Of the loaded rows."""

    def finish(self, fit: TraitFit) -> Steps[_Donor]:
        located, trait = (yield from self.inner.locate(fit)), self.trait
        columns = reduce(np.union1d, [own.support for score in located.scores for own in score.fits])
        columns = np.union1d(columns, located.scores[0].added.support)
        weights = np.zeros((len(columns), len(trait.splits)))
        for score in located.scores:
            weights += score.added.coef_on(columns)[:, None]  # it holds any published scores too
            for k, own in enumerate(score.fits[1:], 1):
                weights[columns.searchsorted(own.support), k] += own.coef
                weights[columns.searchsorted(score.fits[0].support), k] -= score.fits[0].coef
        sums = (
            (yield from ask(Sum(columns, weights))) if len(columns) else np.zeros((len(trait.splits), len(self.folds)))
        )
        means, own_folds = sums.mean(axis=1), self.folds[fit.study.rows.searchsorted(trait.rows)]
        split = np.zeros(len(self.folds), np.intp)
        for k, train in enumerate(trait.splits[1:], 1):
            split[self.folds == own_folds[np.argmin(train)]] = k
        values, used = sums[split, np.arange(len(split))] - means[split], weights[:, 0] != 0
        light = [score._replace(added_by_fold=np.empty(0), fits=score.fits[:1]) for score in located.scores]
        return _Donor(
            located._replace(scores=light), columns[used], weights[used, 0], -means[0], values.astype(np.float32)
        )


def borrowing(
    study: Study, everyone: Sequence[Pending], given: Given, demand: Demand, advance: Callable[[], Any]
) -> dict[str, Pending]:
    """Fit the location of each, and give what is left to do. One that fails here will fail again by itself."""
    donors, said = dict[str, _Donor](), dict[str, list[Remark]]()

    def locating(pending: Pending) -> Task[_Donor]:
        task = cast(DistributionTask, pending.plan())
        return _Locating(task.trait, task.settings, task, given.folds[study.rows])

    def done(name: str, outcome: Outcome) -> None:
        if outcome.result is not None:
            donors[name], said[name] = outcome.result, outcome.remarks
        advance()

    def rest(pending: Pending) -> Task[Any]:
        task = cast(DistributionTask, pending.plan())
        if pending.name not in donors:
            return task
        others = {own.name: donors[own.name] for own in everyone if own.name in donors and own is not pending}
        located = _borrowed(task, donors[pending.name].located, others, study.rows.searchsorted(task.trait.rows))
        return _Rest(task.trait, task.settings, task, located, said[pending.name])

    run_tasks(study, [replace(own, plan=partial(locating, own)) for own in everyone], demand, done)
    return {own.name: replace(own, plan=partial(rest, own)) for own in everyone}


@dataclass(frozen=True)
class _Rest(Around[Any]):
    inner: DistributionTask
    located: Located
    said: list[Remark]
    """While its location was fitted."""

    def finish(self, fit: TraitFit) -> Steps[Any]:
        for remark in self.said:
            warn(*remark)
        return (yield from self.inner.complete(fit, (yield from _varying(fit, self.located))))


def _varying(fit: TraitFit, located: Located) -> Steps[Located]:
    """A variant that does not vary in this trait's rows joins the intercept."""
    scores = []
    for score in located.scores:
        added = score.added
        facts = yield from fit.design(0).learn(added.support)
        varies, effects = facts.scale > 0, added.effects.copy()
        effects[0] += facts.mean[~varies] @ added.coef[~varies]
        scores.append(score._replace(added=Linear(added.support[varies], added.coef[varies], effects, added.left_out)))
    return located._replace(scores=scores)


def _borrowed(task: DistributionTask, located: Located, others: Mapping[str, _Donor], places: Indices) -> Located:
    trait, parts = task.trait, []
    for donor in others.values():
        effects = np.append(donor.constant, np.zeros(trait.covariates.shape[1]))
        parts.append(Linear(donor.support, donor.coef, effects, donor.values[places].astype(float)))
    scores, combined = corrected(trait, located.bounds, located.scores, parts)
    weighed = combined._replace(weights=combined.weights[:, :-1]).components(
        [f"trait {name}" for name in others], parts
    )
    if not (lent := [own for own in weighed if own.weight]):
        return located
    return located._replace(
        scores=scores,
        variant=f"{located.variant} borrowing {zlib.crc32(' '.join(own.penalty for own in lent).encode()):08x}",
        given=[*located.given, *lent],
    )
