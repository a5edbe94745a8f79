"""Check what `CalibratedQuantiles` is given, and choose its folds and its scores by the size of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import warn
from ...data.aligning import as_covariates
from ...data.cohort import Cohort, examples
from ...estimator import DaskFSQR
from ...estimator.settings import Default, Settings, check_settings
from ...estimator.splits import MOST_GIVEN_FOLDS, USUAL_FOLDS, units_of
from ...estimator.task import Task
from ...estimator.training import Given, prepare, response, sample_weights, usable_rows
from .crossfit import LOCATION_LEVELS

_FEWEST_ROWS = 20
_SMALL_COHORT, _SMALL_WORK, _MANY_FOLDS = 2000, 1e8, 10
"""Few rows, or few entries of X, get more folds. Their fits are then nearly as good as the one that they calibrate."""
_LARGE_WORK, _ENOUGH_HELD_OUT = 2e9, 5000
"""Beyond so many entries of X, only as many folds are fitted as hold out that many rows."""
_N_ALPHAS = 25
"""Half the usual grid: the stack's slope makes up for a slightly wrong α."""
_RIDGE_BYTES = 1e9
"""A ridge iterates on a copy of X for each fold. That may take so much."""


def by_names(by: Any) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "by must be the name of a covariate or of a column of the store, or a list of names. "
            "Pass other labels among the covariates, in a DataFrame."
        )
    return list(dict.fromkeys(names))


def plan_task(estimator: DaskFSQR, cohort: Cohort, given: Given, by: list[str], random_state: Any) -> Task:
    if estimator.random_state not in (0, random_state):
        warn("The estimator's random_state has no effect: that of CalibratedQuantiles draws the folds.")
    settings, frame = check_lender(estimator), with_subgroups(cohort, as_covariates(cohort, given.covariates), by)
    rows, _ = usable_rows(response(cohort, given.y), frame, sample_weights(cohort, given.sample_weight))
    if len(rows) < _FEWEST_ROWS:
        raise ValueError(
            f"A distribution cannot be calibrated on {len(rows)} samples. It needs at least {_FEWEST_ROWS}."
        )
    units, chosen = units_of(cohort, rows, given.folds), settings.n_folds is not None
    entries = len(rows) * cohort.matrix.shape[1]
    if not chosen and (units is None or units.max() >= MOST_GIVEN_FOLDS):
        settings = replace(
            settings, n_folds=_MANY_FOLDS if len(rows) < _SMALL_COHORT or entries < _SMALL_WORK else USUAL_FOLDS
        )
    training = prepare(cohort, given._replace(covariates=frame), settings, random_state)
    if not chosen and entries > _LARGE_WORK:
        held_out = np.cumsum((~training.splits).sum(axis=1))
        training = replace(training, splits=training.splits[: np.searchsorted(held_out, _ENOUGH_HELD_OUT) + 1])
    return Task(cohort, training, settings, settings.family(cohort))


def check_lender(estimator: DaskFSQR) -> Settings:
    params, defaults = estimator.get_params(deep=False), DaskFSQR().get_params()
    if np.ndim(params["tau"]) or params["tau"] != defaults["tau"]:
        warn(f"The estimator's tau={params['tau']!r} has no effect: a distribution gives every level.")
    if params["selection"] not in ("auto", "cv"):
        warn(f"The estimator's selection={params['selection']!r} has no effect: a distribution is cross-validated.")
    settings = check_settings(params | {"tau": LOCATION_LEVELS, "shared": True, "selection": "cv"}, False, False)
    return replace(settings, n_alphas=_N_ALPHAS) if isinstance(params["n_alphas"], Default) else settings


def with_subgroups(cohort: Cohort, frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A column that defines subgroups is a covariate too."""
    if absent := [name for name in by if name not in frame and name not in cohort.phenotypes]:
        known = examples(dict.fromkeys([*frame, *cohort.phenotypes]), 30)
        raise ValueError(
            f"by names {examples(absent)}, but the covariates and columns of X are [{known}]. "
            "Give one of those, or pass it among the covariates, in a DataFrame."
        )
    return pd.DataFrame({**frame, **{name: cohort.phenotype(name) for name in by if name not in frame}}, frame.index)


def wants_ridge(choice: bool | None, task: Task) -> bool:
    """By default a ridge joins a plain lasso, unless X is large. The machine at hand has no say in that."""
    if choice is not None and not isinstance(choice, bool | np.bool_):
        raise ValueError(f"ridge must be True, False or None, not {choice!r}.")
    if choice is not None or task.settings.penalty != "lasso" or task.settings.relax:
        return bool(choice)
    matrix, n = task.cohort.matrix, len(task.training.rows)
    copies = (len(task.training.splits) - 1) * matrix.shape[1] * ((n / 4 if matrix.genotypes else 2 * n) + 400)
    return bool(copies <= _RIDGE_BYTES)
