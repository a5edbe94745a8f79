"""A trait: the rows that have it, and their values, covariates, weights and splits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Floats, Indices, Mask
from .._values import is_number
from ..data.aligning import as_censoring, as_covariates, as_response, as_vector, response_name
from ..data.codes import review_codes
from ..data.cohort import Cohort, examples
from ..data.covariates import Coding, encode, learn_codings
from ..solver.covariates import CovariateBasis
from .settings import Settings
from .splits import Hidden, choose_rows, deal_folds, hidden_by_folds, units_of, without_each

ILL_CONDITIONED = (
    "are so nearly collinear, or so far from zero, that rounding loses part of what they explain, which the duality "
    "gap does not cover. Centre and scale them first, above all before taking powers or products."
)


class Given(NamedTuple):
    """The arguments of `fit` besides X, as the user gave them."""

    y: Any = None
    covariates: Any = None
    sample_weight: Any = None
    validation: Any = None
    folds: Any = None
    withheld: Indices | None = None
    """Rows that are neither used nor counted as dropped."""
    censored: Any = None
    published: Any = None
    """A distribution's scoring files by their paths, once they have been found in X."""
    has_common_folds: bool = False
    """Whether `folds` are the very folds of several traits."""


@dataclass(frozen=True)
class Trait:
    """The ascending `rows` of X that are in use, and their values."""

    rows: Indices
    y: Floats
    covariates: Floats
    weights: Floats
    splits: Mask
    """A row of training flags for the model, and then one for each fold."""
    name: str | None
    codings: list[Coding]
    dropped: dict[str, int]
    """How many rows are not in use, by reason."""
    censored: Floats | None = None
    """If any row is: 1 where the true value is at least y, −1 where it is at most y, and else 0."""

    @property
    def left_out(self) -> Indices:
        """The places of the rows that some split leaves out."""
        return np.flatnonzero(~self.splits.all(axis=0))

    @cached_property
    def hidden(self) -> list[Hidden]:
        return hidden_by_folds(self.covariates, self.weights, self.splits[1:])


def sample_weights(cohort: Cohort, sample_weight: Any) -> Floats:
    if sample_weight is None or is_number(sample_weight):
        sample_weight = np.full(cohort.matrix.shape[0], 1.0 if sample_weight is None else sample_weight)
    weights = as_vector(cohort, sample_weight, "sample_weight")
    if (weights < 0).any():
        raise ValueError(f"sample_weight is negative in row {np.argmax(weights < 0)}. Weights must be at least 0.")
    if not (weights > 0).any():
        raise ValueError("Every sample_weight is zero or missing. At least one must be positive.")
    return weights


def usable_rows(y: Floats, covariates: pd.DataFrame, weights: Floats) -> tuple[Indices, dict[str, int]]:
    """The rows that can be fitted, and a count of the others by their first fault."""
    if np.isnan(weights[~np.isnan(y)]).any():
        raise ValueError(
            f"sample_weight is missing in row {np.argmax(np.isnan(weights) & ~np.isnan(y))}. Use 0 to leave a row out."
        )
    faults = {
        "missing response": np.isnan(y),
        "missing covariate": covariates.isna().to_numpy().any(axis=1),
        "zero weight": weights == 0,
    }
    kept, dropped = np.ones(len(y), bool), {}
    for reason, faulty in faults.items():
        if count := int(np.count_nonzero(kept & faulty)):
            dropped[reason] = count
        kept &= ~faulty
    if not kept.any():
        reasons = ", ".join(f"{count} with a {reason}" for reason, count in dropped.items())
        raise ValueError(f"No sample is left to fit: {reasons} (NaN). {_what_to_check(y, covariates)}")
    return np.flatnonzero(kept), dropped


def _what_to_check(y: Floats, covariates: pd.DataFrame) -> str:
    measured = covariates[~np.isnan(y)]
    if len(measured) and len(empty := measured.columns[measured.isna().all()]):
        return f"No one has a value of {examples(empty)}. Name the covariates to use (covariates=, --covariates)."
    return "Check y and the covariates."


def make_trait(cohort: Cohort, given: Given, settings: Settings, random_state: Any) -> Trait:
    y, frame = as_response(cohort, given.y), as_covariates(cohort, given.covariates)
    weights, name = sample_weights(cohort, given.sample_weight), response_name(cohort, given.y)
    if name in frame and np.array_equal(y, frame[name], equal_nan=frame[name].dtype == float):
        raise ValueError(f"{name!r} is both the response and a covariate. Name the covariates to use, without it.")
    rows, dropped = usable_rows(y, frame, weights)
    for reason, count in dropped.items():
        log.info("Dropped %d of %d samples: %s.", count, len(y), reason)
    if "missing covariate" in dropped:
        lacking = frame[~np.isnan(y)].isna().sum().nlargest(5)
        log.info("Missing covariates: %s.", ", ".join(f"{name} ({count})" for name, count in lacking.items() if count))
    review_codes({name or "y": y[rows]})
    rows = rows if given.withheld is None else np.setdiff1d(rows, given.withheld)
    units = units_of(cohort, rows, given.folds)
    splits = ~choose_rows(cohort, rows, given.validation, "validation", random_state, units)[None]
    if settings.selection == "cv":
        splits = np.vstack([splits, without_each(deal_folds(len(rows), units, settings.n_folds, random_state))])
    frame, weights = frame.iloc[rows], weights[rows]
    codings = learn_codings(frame, settings.fit_intercept)
    _review_nesting(frame, None if given.has_common_folds else units)
    encoded, censored = encode(frame, codings), as_censoring(cohort, name, y, given.censored)
    censored = censored[rows] if censored is not None and censored[rows].any() else None
    return Trait(rows, y[rows], encoded, weights / weights.max(), splits, name, codings, dropped, censored)


def _review_nesting(frame: pd.DataFrame, units: Indices | None) -> None:
    for name in frame.select_dtypes("category") if units is not None and units.any() else ():
        if (pd.Series(units).groupby(frame[name].cat.codes.to_numpy()).nunique() == 1).all():
            log.warning(
                "Each level of the covariate %r lies within one label of folds. A new label will have a level without "
                "an effect, so it cannot be predicted unless that covariate is missing (NA) for it, and its intervals "
                "are then too narrow. For their intervals, leave that covariate out; it can still help to rank within "
                "them.", name,
            )  # fmt: skip


def review_covariates(trait: Trait, bases: list[CovariateBasis], tol: float) -> None:
    terms = np.array([term for coding in trait.codings for term in coding.terms], object)
    errors = np.max([basis.errors for basis in bases], axis=0)
    if (errors > tol).any():
        warn(f"The covariates {examples(terms[errors > tol], 10)} {ILL_CONDITIONED}")
    if len(far := np.unique(np.concatenate([basis.far for basis in bases]))):
        warn(
            f"The covariates {examples(terms[far], 10)} vary over a thousand times more in held-out rows than in "
            "training, so a few rows may decide the choice of alpha. Check those values, or drop these covariates."
        )
