"""Score predicted quantiles on people with a known response, overall and in subgroups, beside a baseline."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats, Mask
from ..data.aligning import as_covariates, as_labels
from ..data.codes import review_codes
from ..data.cohort import Cohort, as_text, examples
from ..losses.base import pinball
from .applying import apply
from .scores import Scores
from .seen import RowSketch
from .task import Resources

SEEN = (
    "Many of these rows were used in training, selection or calibration, so the results look better than they will "
    "for new people. Evaluate on other samples (--keep or --remove)."
)
_MOST_VALUES = 10
"""A number with more distinct values is cut into thirds."""


class Assessment(NamedTuple):
    """A model's scores for a test cohort."""

    cohort: Cohort
    covariates: Any
    """As the user gave them."""
    y: Floats
    encoded: Floats
    scores: Floats
    was_seen: bool

    @staticmethod
    def of(
        model: Scores, X: Any, y: Any, covariates: Any, resources: Resources, calibrated_on: RowSketch | None = None
    ) -> "Assessment":
        cohort = model.open(X)
        values = model.response_in(cohort, y)
        if np.isnan(values).all():
            raise ValueError("The response is missing for every sample, so there is nothing to evaluate. Give y.")
        review_codes({model.response or "y": values})
        scores, encoded, complete = apply(model, cohort, covariates, 0.5, resources, evaluated=~np.isnan(values))
        values = np.where(complete, values, np.nan)
        rows = model.sketch(cohort, values, scores)
        if was_seen := model.has_seen(cohort, rows) or bool(calibrated_on and calibrated_on.overlaps(rows)):
            warn(SEEN)
        return Assessment(cohort, covariates, values, encoded, scores, was_seen)

    def judge(self, taus: Floats, quantiles: Floats, baseline: Floats, by: Any) -> Any:
        """Both predictions have a column for each of the ascending `taus`. A Series, or with `by` a DataFrame."""
        known, rows = ~np.isnan(self.y), {}
        with np.errstate(invalid="ignore", divide="ignore"):  # a bound may be infinite, and a subgroup one person
            ours, theirs = _measures(self.y, taus, quantiles), _measures(self.y, taus, baseline)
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


def _measures(y: Floats, taus: Floats, quantiles: Floats) -> dict[str, Any]:
    """Each measure is the mean of one of these vectors."""
    residuals = y[:, None] - quantiles
    losses, below, above = pinball(residuals, taus), residuals[:, 0] < 0, residuals[:, -1] > 0
    if len(taus) == 1:
        return {"below": below, "above": above, "pinball": losses[:, 0]}
    measures = {
        "coverage": ~below & ~above,
        "below": below,
        "above": above,
        "width": quantiles[:, -1] - quantiles[:, 0],
        "pinball_lower": losses[:, 0],
        "pinball_upper": losses[:, -1],
        "pinball": losses.mean(axis=1),
    }
    for k, tau in enumerate(taus if len(taus) > 2 else ()):
        measures |= {f"pinball_{tau:.10g}": losses[:, k], f"below_{tau:.10g}": residuals[:, k] < 0}
    return measures


def _summarise(ours: dict[str, Any], theirs: dict[str, Any], members: Mask) -> dict[str, float]:
    n = int(members.sum())

    def error(values: Floats) -> float:
        spread = np.std(values)
        return float(spread * (spread > 1e-12 * abs(values.mean())) / np.sqrt(n - 1))  # the rest is rounding

    row: dict[str, float] = {name: float(values[members].mean()) for name, values in ours.items()}
    loss, base = ours["pinball"][members], theirs["pinball"][members]
    ratio = loss.mean() / base.mean()
    row |= {"n": n, "gain": 1 - ratio}
    row |= {f"{name}_se": error(values[members]) for name, values in ours.items()}
    row["gain_se"] = error((loss - ratio * base) / base.mean())
    for name, values in theirs.items():
        row |= {f"baseline_{name}": float(values[members].mean()), f"baseline_{name}_se": error(values[members])}
    return row
