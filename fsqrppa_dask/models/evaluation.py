"""Score predicted quantiles on people with a known response, overall and in subgroups, beside a baseline."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._runtime import log, warn
from .._types import Floats, Indices, Mask
from ..data.aligning import as_censoring, as_covariates, as_labels, response_name
from ..data.codes import review_codes
from ..data.cohort import Cohort, as_text, examples
from ..engine.base import Resources
from .applying import Application, Scored
from .base import Model, Wanted
from .interval import interval_levels
from .measures import Errors, expectations, measures, of_centres, of_quantiles, within
from .seen import RowSketch

SEEN = (
    "Many of these rows were used in training, selection or calibration, so the results look better than they will "
    "for new people. Evaluate on other samples (--keep or --remove)."
)
_MOST_VALUES = 10
"""A number with more distinct values is cut into thirds."""


class Observed(NamedTuple):
    y: Floats
    censored: Floats | None


def observed_in(model: Model, cohort: Cohort, y: Any, censored: Any) -> Observed:
    if np.isnan(values := model.scores.response_in(cohort, y)).all():
        raise ValueError("The response is missing for every sample, so there is nothing to evaluate. Give y.")
    review_codes({model.scores.response or "y": values})
    response = model.scores.response
    name = response if y is None and response in cohort.phenotypes else response_name(cohort, y)
    if censored is None and name == response and (column := model.censoring_column):
        if column in cohort.phenotypes:
            censored = column
        else:
            log.warning("X lacks %r, which marked censored values in training, so these count as exact.", column)
    return Observed(values, as_censoring(cohort, name, values, censored))


class Forecast(NamedTuple):
    """A row for each person. The quantiles and their baseline have a column for each level."""

    y: Floats
    """NaN for a row that does not count."""
    quantiles: Floats
    baseline: Floats
    centres: Floats
    expected: Floats | None
    """If the model has atoms: the probability of lying below each quantile, and that of lying above it."""

    @staticmethod
    def of(model: Model, scored: Scored, observed: Observed, taus: Floats) -> "Forecast":
        y = np.where(scored.complete, observed.y, np.nan)
        if observed.censored is not None and observed.censored[~np.isnan(y)].any():
            y = model.completed(scored, y, observed.censored)
        quantiles, baseline = model.quantiles(scored, taus), model.baseline(scored.encoded, taus, y)
        return Forecast(y, quantiles, baseline, model.centres(scored, y), model.expected_tails(scored, quantiles))

    def judge(self, taus: Floats, groups: Mapping[str, pd.Series] | None, families: Any) -> Any:
        """A Series, or with `groups` a DataFrame. `families` are labels, if there are any."""
        known, rows, subgroups = ~np.isnan(self.y), {}, dict(_subgroups(groups or {}))
        cells = np.unique(np.array([*subgroups.values(), known]).T, axis=0, return_inverse=True)[1].ravel()
        with np.errstate(invalid="ignore", divide="ignore"):  # a bound may be infinite, and a subgroup one person
            ours, theirs = measures(self.y, taus, self.quantiles), measures(self.y, taus, self.baseline)
            ours |= expectations(self.expected, taus)
            for name, members in {"all": known, **subgroups}.items():
                if len(at := np.flatnonzero(members & known)):
                    errors = Errors(None if families is None else np.asarray(families)[at])
                    own, bare = ({key: values[at] for key, values in each.items()} for each in (ours, theirs))
                    rows[name] = of_quantiles(own, bare, errors) | of_centres(self.y[at], self.centres[at], errors)
                    rows[name] |= within(self.y[at], self.centres[at], cells[at], errors) if subgroups else {}
        if groups is None:
            return pd.Series(rows["all"], dtype=float)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subgroup")


class Trial(NamedTuple):
    """A model's forecast for a test cohort, at the ascending `taus`."""

    cohort: Cohort
    covariates: Any
    """As the user gave them."""
    scored: Scored
    taus: Floats
    was_seen: bool
    forecast: Forecast

    @staticmethod
    def of(
        model: Model,
        cohort: Cohort,
        y: Any,
        covariates: Any,
        wanted: Wanted,
        resources: Resources,
        censored: Any = None,
    ) -> "Trial":
        model.levels(wanted)
        values, application = Trial.prepare(model, cohort, y, covariates, censored)
        return Trial.of_scored(model, cohort, covariates, values, application.run(resources), wanted)

    @staticmethod
    def prepare(model: Model, cohort: Cohort, y: Any, covariates: Any, censored: Any) -> tuple[Observed, Application]:
        observed = observed_in(model, cohort, y, censored)
        return observed, Application(model.scores, cohort, covariates, evaluated=~np.isnan(observed.y))

    @staticmethod
    def of_scored(
        model: Model, cohort: Cohort, covariates: Any, observed: Observed, scored: Scored, wanted: Wanted
    ) -> "Trial":
        taus, rows = model.levels(wanted), np.flatnonzero(scored.complete & ~np.isnan(observed.y))
        if was_seen := model.has_seen(cohort, RowSketch.of(cohort, rows, observed.y[rows], scored.scores[rows, 0])):
            warn(SEEN)
        return Trial(cohort, covariates, scored, taus, was_seen, Forecast.of(model, scored, observed, taus))

    def judge(self, by: Any) -> Any:
        """A Series, or with `by` a DataFrame."""
        return self.forecast.judge(self.taus, groups_in(self.cohort, self.covariates, by), families_in(self.cohort))


def families_in(cohort: Cohort) -> Indices | None:
    """An FID of 0 is no family."""
    if "family_id" not in cohort.samples:
        return None
    ids = cohort.samples["family_id"]
    return np.where(ids.isin(["0", ""]), len(ids) + np.arange(len(ids)), pd.factorize(ids)[0])


def _subgroups(columns: Mapping[str, pd.Series]) -> Iterator[tuple[str, Mask]]:
    for name, column in columns.items():
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES:
            edges = np.unique(np.nanquantile(column, [0, 1 / 3, 2 / 3, 1]))
            labels = [f"{low:.4g} to {high:.4g}" for low, high in pairwise(edges)]
            codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
        else:
            codes, values = pd.factorize(column, sort=True)
            labels = as_text(pd.Index(np.asarray(values))).tolist()
        for code in np.unique(codes):
            yield f"{name}={labels[code] if code >= 0 else 'NA'}", codes == code


def groups_in(cohort: Cohort, covariates: Any, by: Any) -> dict[str, pd.Series] | None:
    if by is None:
        return None
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or len(names) == cohort.matrix.shape[0]:
        return {str(getattr(by, "name", None) or "group"): as_labels(cohort, by, "by")}
    given = as_covariates(cohort, [] if covariates is None else covariates)
    known = {**cohort.samples, **cohort.phenotypes, **given}
    if absent := [name for name in names if name not in known]:
        raise ValueError(
            f"by names {examples(absent)}, but the covariates and columns of X are [{examples(known, 30)}]. "
            "Give one of those, or a label for each sample."
        )
    return {name: known[name] for name in names}


def interval_metrics(y: ArrayLike, intervals: ArrayLike, coverage: float) -> pd.Series:
    """How (n, 2) `intervals` do on the rows where `y` is known.

    Gives `coverage`, the shares `below` and `above`, the mean `width`, the pinball losses of the bounds at the levels
    that a central interval of nominal `coverage` has (`pinball_lower`, `pinball_upper`), and `n`.
    """
    values, bounds, taus = np.asarray(y, float), np.asarray(intervals, float), interval_levels(coverage)
    if values.ndim != 1 or bounds.shape != (len(values), 2) or np.isnan(values).all():
        raise ValueError(
            "Give n values, some of them known, and (n, 2) intervals; "
            f"the shapes are {values.shape} and {bounds.shape}."
        )
    values, bounds = values[~np.isnan(values)], bounds[~np.isnan(values)]
    if count := np.count_nonzero(np.isnan(bounds).any(axis=1)):
        raise ValueError(f"{count} rows have a value but a missing bound. Leave those rows out.")
    means = {name: vector.mean() for name, vector in measures(values, taus, bounds).items() if name != "pinball"}
    return pd.Series(means | {"n": len(values)})
