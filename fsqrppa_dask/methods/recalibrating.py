"""Calibrate a distribution on the people of another cohort, as far as their number allows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._runtime import log, warn
from .._types import Floats
from ..data.aligning import as_covariates
from ..data.cohort import Cohort
from ..data.covariates import Coding, learn_codings, unseen_levels
from ..engine.base import Resources
from ..fitting.trait import Given
from ..models.applying import Application, covariates_for
from ..models.calibration import Calibration, Term, subgroup_terms
from ..models.distribution import COARSE, Distribution, Recalibration, stretch
from ..models.evaluation import observed_in
from ..models.scale import Bounds, Scale, check_domain
from ..models.seen import RowSketch
from .distribution_plan import subgroup_names, with_subgroups
from .latent import settled
from .likelihood import CENTRE, Likelihood, typical_size
from .rank_scale import learn_rank_scale, with_rounding

_FOR_CENTRE, _FOR_WIDTH, _FOR_OTHER_SHAPE, _FOR_SHAPE = 10, 30, 100, 1000
"""The known values that each needs."""
_SLOPE_PRIOR = 0.4
"""The deviation of a slope, relative to how the trait's spread has changed."""
_CLEARLY_OTHER = 1.1
"""Kolmogorov's distance times √n. With the centre and the width matched, chance seldom reaches it."""
_CLEARLY_WIDER = 1.6
"""Likewise the log of the ratio of mean deviations. Normal noise reaches it in one cohort of twenty."""
_MATCHED, _NORMAL_SCORES = np.linspace(0.05, 0.95, 19), ndtri((np.arange(200) + 0.5) / 200)


class _People(NamedTuple):
    bounds: Bounds
    encoded: Floats
    n_known: int
    terms: list[Term] | None
    """Of the subgroups, if these people are enough for each to get a shape of its own."""
    wants_shape: bool


class _Moved(NamedTuple):
    shift: float
    slopes: Floats
    calibration: Calibration
    is_wide: bool
    is_new_shape: bool


def recalibrated(
    model: Distribution, cohort: Cohort, given: Given, by: Any, resources: Resources, min_overlap: float
) -> Distribution:
    names, (values, censored) = (
        model.by if by is None else subgroup_names(by),
        observed_in(model, cohort, given.y, given.censored),
    )
    frame = _covariates(model, cohort, given.covariates, names)
    rows = np.flatnonzero(~np.isnan(values) & frame.notna().all(axis=1).to_numpy())
    y, censored = values[rows], None if censored is None else censored[rows]
    if (n_known := len(y) if censored is None else int(np.count_nonzero(censored == 0))) < _FOR_CENTRE or not np.ptp(y):
        raise ValueError(
            f"Recalibration needs {_FOR_CENTRE} people with known values that differ, and all covariates. "
            f"There are {n_known}, with {len(np.unique(y))} distinct values."
        )
    check_domain(model.scale.name, y)
    model = _extended(model, frame.iloc[rows])
    scored = Application(model.scores, cohort, frame, min_overlap, ~np.isnan(values)).run(resources).take(rows.tolist())
    if model.scores.has_seen(cohort, sketch := RowSketch.of(cohort, rows, y, scored.scores[:, 0])):
        warn("Many of these people were used in the fit, so the new intervals will be too narrow. Leave those out.")
    parts, encoded = model.parts_of_location(scored), scored.encoded
    scale, terms = _scale(model, y, censored, parts, n_known), subgroup_terms(names, model.scores.codings, encoded)
    is_enough = Calibration.fit(y, np.ones(len(y)), terms, encoded).least_tail(encoded).max() <= (
        COARSE if by is not None else 1 / _FOR_OTHER_SHAPE
    )
    wants_shape = bool(by) or names != model.by or n_known >= _FOR_SHAPE
    people = _People(scale.bounds(y).opened(censored), encoded, n_known, terms if is_enough else None, wants_shape)
    own = _move(people, parts, model.spread(scored), model.calibration)
    location, spread = (model.baseline_effects[0] + encoded @ model.baseline_effects[1:]).T
    bare = _move(people._replace(wants_shape=own.is_new_shape), location[None], spread, model.baseline_calibration)
    baseline_effects = model.baseline_effects * [bare.slopes[0], 1]
    baseline_effects[0, 0] += bare.shift
    by = (names or None) if own.is_new_shape else model.parameters["by"]
    return replace(
        model,
        calibration=own.calibration,
        baseline_effects=baseline_effects,
        baseline_calibration=bare.calibration,
        by=subgroup_names(by),
        parameters=model.parameters | {"by": by},
        n_calibration=len(y) if own.is_new_shape else model.n_calibration,
        left_out_gain=np.nan,
        scale=scale,
        recalibration=Recalibration(own.shift, own.slopes[0], own.slopes[1], _tell(people, own, names), len(y), sketch),
    )


def _covariates(model: Distribution, cohort: Cohort, covariates: Any, by: list[str]) -> pd.DataFrame:
    """Those of training, and then the further columns that define subgroups."""
    known = [coding.name for coding in model.scores.codings]
    if not (further := [name for name in by if name not in known]):
        return covariates_for(model.scores, cohort, covariates)
    given = with_subgroups(cohort, as_covariates(cohort, known if covariates is None else covariates), further)
    return covariates_for(model.scores, cohort, given.drop(columns=further)).join(given[further])


def _extended(model: Distribution, measured: pd.DataFrame) -> Distribution:
    """A new level, such as a new site, gets its covariate's mean effect, and a new covariate none."""
    codings, old = list[Coding](), model.scores.codings
    identity = np.eye(len(model.scores.terms) + 1)
    mixing, places = [identity[0]], list[int]()
    for coding in old:
        own, new = identity[len(places) + 1 :][: len(coding.terms)], unseen_levels(measured[coding.name], coding)[1]
        places += range(len(mixing) - 1, len(mixing) - 1 + len(own))
        mixing += [*own, *[np.array(coding.means) @ own] * len(new)]
        categories = coding.categories and [*coding.categories, *new]
        codings.append(coding._replace(categories=categories, means=[*coding.means, *[0.0] * len(new)]))
    codings += learn_codings(measured.iloc[:, len(old) :], True)
    mixing += [0 * identity[0]] * sum(len(coding.terms) for coding in codings[len(old) :])
    whole, bare = (
        table._replace(terms=[term._replace(column=places[term.column]) for term in table.terms])
        for table in (model.calibration, model.baseline_calibration)
    )
    scores = replace(model.scores, codings=codings, effects=np.array(mixing) @ model.scores.effects)
    effects = np.array(mixing) @ model.baseline_effects
    return replace(model, scores=scores, baseline_effects=effects, calibration=whole, baseline_calibration=bare)


def _scale(model: Distribution, y: Floats, censored: Floats | None, parts: Floats, n_known: int) -> Scale:
    """Ranks and rounding belong to a cohort. Few people keep those of training, unless they lie beyond its range."""
    scale = model.scale
    if not len(scale.working):
        return scale
    if n_known < _FOR_OTHER_SHAPE and scale.values[0] <= y.min() and y.max() <= scale.values[-1]:
        return scale
    if n_known < _FOR_WIDTH:
        raise ValueError(
            f"Some values lie beyond the {scale.values[0]:g} to {scale.values[-1]:g} that the model can give. A new "
            f"scale needs {_FOR_WIDTH} people, and there are {n_known}. Check the trait's units."
        )
    if scale.name == "rank":
        return learn_rank_scale(y, censored, np.ones(len(y)), parts.sum(axis=0, keepdims=True))
    return with_rounding(Scale(scale.name), y, censored)


def _move(people: _People, parts: Floats, spread: Floats, old: Calibration) -> _Moved:
    """`parts` are those of the location. The noise of training is shifted and stretched to fit, or else replaced."""
    bounds, weights, unit = people.bounds, np.ones(len(spread)), stretch(spread)
    some = slice(None, None, len(unit) // 1000 + 1)
    usual = np.array([old.quantile_at(people.encoded[some], np.full(len(unit[some]), z)) for z in _NORMAL_SCORES])
    expected, means = parts.sum(axis=0)[some] + unit[some] * usual, parts.mean(axis=1)
    middle, k = np.median(expected, axis=0), len(parts)
    sizes = [np.abs(own - np.median(own)).mean() for own in (bounds.middle[some] - middle, expected - middle)]
    is_clear = abs(np.log(max(sizes[0], 1e-300) / max(sizes[1], 1e-300))) * np.sqrt(people.n_known) > _CLEARLY_WIDER
    is_wide = people.n_known >= _FOR_WIDTH or bool(is_clear)
    ratio = _size(bounds.middle) / _size(expected.ravel()) if is_wide else 1.0
    centred, free = ratio * (parts - means[:, None]), np.append(is_wide & (np.ptp(parts, axis=1) > 0), False)

    def log_prior(slopes: Floats) -> tuple[float, Floats]:
        return -float(np.sum((slopes - 1) ** 2)) / (2 * _SLOPE_PRIOR**2), (1 - slopes) / _SLOPE_PRIOR**2

    likelihood = Likelihood(
        bounds, weights, centred, spread[None] - CENTRE, centred.sum(axis=0), bool(bounds.is_exact.all())
    )
    noise = likelihood.maximise(np.ones(k + 1), np.zeros(k + 1), free, log_prior)
    slopes = ratio * noise.location
    shift = noise.intercept - float(slopes @ means)
    z = noise.unit * settled(bounds.standardized(shift + slopes @ parts, unit * noise.unit), weights, noise)
    theirs, ours = np.quantile(z, _MATCHED, method="weibull"), np.quantile(usual, _MATCHED)
    width = float(np.polyfit(ours, theirs, 1)[0]) if is_wide and np.ptp(ours) else 1.0
    table = width * old.table
    table[:, 0] += np.mean(theirs - width * ours)
    moved = old._replace(table=table)
    levels = np.sort(moved.level_of(people.encoded, z, True))
    distance = np.abs(levels - (np.arange(len(z)) + 0.5) / len(z)).max() * np.sqrt(len(z))
    differs = people.n_known >= _FOR_OTHER_SHAPE and distance > _CLEARLY_OTHER
    if people.terms is not None and (people.wants_shape or differs):
        return _Moved(shift, slopes, Calibration.fit(z, weights, people.terms, people.encoded), True, True)
    return _Moved(shift, slopes, moved, is_wide, False)


def _size(values: Floats) -> float:
    return typical_size(values - np.median(values))


def _tell(people: _People, own: _Moved, by: list[str]) -> str:
    if own.is_new_shape:
        moved = "the centre, the slopes and the shape" + f" within {', '.join(by)}" * bool(by)
        log.info("These %d people have moved %s.", len(people.encoded), moved)
        return moved
    moved = "the centre, the slopes and the width" if own.is_wide else "only the centre"
    kept = "The shape" if own.is_wide else f"The width needs {_FOR_WIDTH} people or a clear change, so it"
    among = f", and so are the differences by {', '.join(by)}" * bool(by)
    is_short = people.n_known < _FOR_OTHER_SHAPE or (people.wants_shape and people.terms is None)
    (warn if is_short else log.warning)(
        f"These {people.n_known} people support moving {moved}. {kept} is still that of training{among}. "
        f"Chance alone moves the coverage of an 80% interval by about {0.35 / np.sqrt(people.n_known):.2f}."
    )
    return moved
