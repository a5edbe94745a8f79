"""Score predicted quantiles on people with a known response, overall and in subgroups, beside a baseline."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._runtime import log, warn
from .._types import Floats, Mask
from ..data.aligning import as_censoring, as_covariates, as_labels, response_name
from ..data.codes import review_codes
from ..data.cohort import Cohort, as_text, examples
from ..engine.base import Resources
from ..losses.base import pinball
from .applying import Application, Scored
from .base import Model, Wanted
from .interval import interval_levels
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


class Trial(NamedTuple):
    """A model's quantiles for a test cohort. Both predictions have a column for each of the ascending `taus`."""

    cohort: Cohort
    covariates: Any
    """As the user gave them."""
    y: Floats
    """NaN for a row that does not count."""
    scored: Scored
    taus: Floats
    quantiles: Floats
    baseline: Floats
    was_seen: bool
    expected: Floats | None
    """If the model has atoms: the probability of lying below each quantile, and that of lying above it."""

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
        if np.isnan(values := model.scores.response_in(cohort, y)).all():
            raise ValueError("The response is missing for every sample, so there is nothing to evaluate. Give y.")
        review_codes({model.scores.response or "y": values})
        name = (
            model.scores.response
            if y is None and model.scores.response in cohort.phenotypes
            else response_name(cohort, y)
        )
        if censored is None and name == model.scores.response and (column := model.censoring_column):
            if column in cohort.phenotypes:
                censored = column
            else:
                log.warning("X lacks %r, which marked censored values in training, so these count as exact.", column)
        observed = Observed(values, as_censoring(cohort, name, values, censored))
        return observed, Application(model.scores, cohort, covariates, evaluated=~np.isnan(values))

    @staticmethod
    def of_scored(
        model: Model, cohort: Cohort, covariates: Any, observed: Observed, scored: Scored, wanted: Wanted
    ) -> "Trial":
        taus, values = model.levels(wanted), np.where(scored.complete, observed.y, np.nan)
        rows = np.flatnonzero(~np.isnan(values))
        if was_seen := model.has_seen(cohort, RowSketch.of(cohort, rows, values[rows], scored.scores[rows, 0])):
            warn(SEEN)
        if observed.censored is not None and observed.censored[rows].any():
            values = model.completed(scored, values, observed.censored)
        quantiles, baseline = model.quantiles(scored, taus), model.baseline(scored.encoded, taus, values)
        return Trial(
            cohort,
            covariates,
            values,
            scored,
            taus,
            quantiles,
            baseline,
            was_seen,
            model.expected_tails(scored, quantiles),
        )

    def judge(self, by: Any) -> Any:
        """A Series, or with `by` a DataFrame."""
        known, rows = ~np.isnan(self.y), {}
        with np.errstate(invalid="ignore", divide="ignore"):  # a bound may be infinite, and a subgroup one person
            ours, theirs = measures(self.y, self.taus, self.quantiles), measures(self.y, self.taus, self.baseline)
            ours |= _expectations(self.expected, self.taus)
            for name, members in [("all", known), *self._subgroups(by)]:
                if (members := members & known).any():
                    rows[name] = _summarise(ours, theirs, members)
        if by is None:
            return pd.Series(rows["all"], dtype=float)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subgroup")

    def _subgroups(self, by: Any) -> Iterator[tuple[str, Mask]]:
        for name, column in self._columns(by).items():
            if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES:
                edges = np.unique(np.nanquantile(column, [0, 1 / 3, 2 / 3, 1]))
                labels = [f"{low:.4g} to {high:.4g}" for low, high in pairwise(edges)]
                codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
            else:
                codes, values = pd.factorize(column, sort=True)
                labels = as_text(pd.Index(np.asarray(values))).tolist()
            for code in np.unique(codes):
                yield f"{name}={labels[code] if code >= 0 else 'NA'}", codes == code

    def _columns(self, by: Any) -> dict[str, pd.Series]:
        names = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or len(names) == len(self.y):
            return {str(getattr(by, "name", None) or "group"): as_labels(self.cohort, by, "by")}
        given = as_covariates(self.cohort, [] if self.covariates is None else self.covariates)
        known = {**self.cohort.samples, **self.cohort.phenotypes, **given}
        if absent := [name for name in names if name not in known]:
            raise ValueError(
                f"by names {examples(absent)}, but the covariates and columns of X are [{examples(known, 30)}]. "
                "Give one of those, or a label for each sample."
            )
        return {name: known[name] for name in names}


def measures(y: Floats, taus: Floats, quantiles: Floats) -> dict[str, Any]:
    """Each measure is the mean of one of these vectors."""
    residuals = y[:, None] - quantiles
    losses, below, above = pinball(residuals, taus), residuals[:, 0] < 0, residuals[:, -1] > 0
    if len(taus) == 1:
        return {"below": below, "above": above, "pinball": losses[:, 0]}
    by_name = {
        "coverage": ~below & ~above,
        "below": below,
        "above": above,
        "width": quantiles[:, -1] - quantiles[:, 0],
        "pinball_lower": losses[:, 0],
        "pinball_upper": losses[:, -1],
        "pinball": losses.mean(axis=1),
    }
    for k, tau in enumerate(taus if len(taus) > 2 else ()):
        by_name |= {f"pinball_{tau:.10g}": losses[:, k], f"below_{tau:.10g}": residuals[:, k] < 0}
    return by_name


def _expectations(tails: Floats | None, taus: Floats) -> dict[str, Floats]:
    if tails is None:
        return {}
    below, above = tails[0, :, 0], tails[1, :, -1]
    by_name = {"expected_below": below, "expected_above": above}
    by_name |= {"expected_coverage": 1 - below - above} if len(taus) > 1 else {}
    return by_name | {f"expected_below_{tau:.10g}": tails[0, :, k] for k, tau in enumerate(taus) if len(taus) > 2}


def _summarise(ours: dict[str, Any], theirs: dict[str, Any], members: Mask) -> dict[str, float]:
    n = int(members.sum())

    def error(values: Floats) -> float:
        spread = np.std(values)
        return float(spread * (spread > 1e-12 * abs(values.mean())) / np.sqrt(n - 1))  # the rest is rounding

    row: dict[str, float] = {name: float(values[members].mean()) for name, values in ours.items()}
    loss, base = ours["pinball"][members], theirs["pinball"][members]
    ratio = loss.mean() / base.mean()
    row |= {"n": n, "gain": 1 - ratio}
    row |= {f"{name}_se": error(values[members]) for name, values in ours.items() if name in theirs}
    row["gain_se"] = error((loss - ratio * base) / base.mean())
    for name, values in theirs.items():
        row |= {f"baseline_{name}": float(values[members].mean()), f"baseline_{name}_se": error(values[members])}
    return row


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
