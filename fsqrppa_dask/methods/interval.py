"""Split conformalized quantile regression (Romano, Patterson and Candès, 2019), with each tail calibrated."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from .._runtime import warn
from .._types import Floats, Indices
from .._values import check_taus, is_number
from ..data.aligning import as_covariates, as_response
from ..data.cohort import Cohort, examples
from ..data.covariates import encode
from ..fitting.splits import choose_rows, units_of
from ..fitting.trait import Given, sample_weights, usable_rows
from ..fitting.trait_fit import TraitFit
from ..models.base import Model
from ..models.interval import Interval, interval_levels, outer_bounds, tail_of
from ..models.seen import RowSketch
from ..solver.scheduling import Steps
from .levels import LevelsTask, plan_levels


def conformal_rank(n_rows: int, coverage: float) -> int:
    """⌈(n + 1)(1 − tail)⌉: a new score exceeds the one of this rank with probability at most `tail`."""
    tail = tail_of(coverage)
    if (rank := math.ceil((n_rows + 1) * (1 - tail))) > n_rows:
        raise ValueError(
            f"Coverage {coverage:g} needs at least {math.ceil(1 / tail) - 1} calibration rows, and there are {n_rows}. "
            "Raise calibration, or lower coverage."
        )
    return rank


def corrections(y: Floats, lower: Floats, upper: Floats, coverage: float) -> Floats:
    """What to add to the lower and to the upper bound."""
    rank = conformal_rank(len(y), coverage)
    return np.array([-np.sort(lower - y)[rank - 1], np.sort(y - upper)[rank - 1]])


@dataclass(frozen=True)
class IntervalTask(LevelsTask):
    held: Indices
    """The calibration rows of X."""
    held_y: Floats
    held_covariates: Floats
    coverage: float
    calibration: float
    random_state: int | None

    @property
    def rows(self) -> Indices:
        return np.union1d(self.trait.rows, self.held)

    @property
    def particulars(self) -> dict[str, Any]:
        return {"coverage": self.coverage, "calibration rows": self.held, "y of the calibration rows": self.held_y}

    def finish(self, fit: TraitFit) -> Steps[Model]:
        levels, of_features = yield from self.fit_levels(fit)
        effects, loaded = levels.scores.effects, fit.study.rows.searchsorted(self.held)
        quantiles = effects[0] + self.held_covariates @ effects[1:] + of_features[loaded]
        lower, upper = outer_bounds(quantiles).T
        return Interval(
            **{field.name: getattr(levels, field.name) for field in fields(levels)},
            coverage=self.coverage,
            corrections=corrections(self.held_y, lower, upper, self.coverage),
            n_calibration=len(self.held),
            calibrated_on=RowSketch.of(fit.study.cohort, self.held, self.held_y, quantiles[:, 0]),
            calibration=self.calibration,
            random_state=self.random_state,
        )


def plan_interval(
    params: dict[str, Any], cohort: Cohort, given: Given, coverage: float, calibration: Any, random_state: Any
) -> IntervalTask:
    """`params` are those of a `DaskFSQR`."""
    params = params | {"tau": _levels(params["tau"], coverage)}
    y, covariates = as_response(cohort, given.y), as_covariates(cohort, given.covariates)
    rows, _ = usable_rows(y, covariates, sample_weights(cohort, given.sample_weight))
    uses_hbic = params["selection"] == "hbic"
    labels_needed = 1 if uses_hbic else 2 if given.validation is not None else params["n_folds"] or 2
    held = _calibration_rows(cohort, rows, covariates, given, calibration, random_state, labels_needed)
    conformal_rank(len(held), coverage)
    folds = None if uses_hbic else given.folds  # then the labels have served their purpose
    task = plan_levels(params, cohort, given._replace(covariates=covariates, folds=folds, withheld=held))
    encoded = encode(covariates.iloc[held], task.trait.codings)
    share = calibration if is_number(calibration) else len(held) / len(y)
    seed = random_state if is_number(random_state) else None
    return IntervalTask(task.trait, task.settings, task.lent, held, y[held], encoded, float(coverage), share, seed)


def _levels(tau: Any, coverage: float) -> Any:
    usual = interval_levels(coverage).tolist()
    if len(taus := check_taus(tau)) > 1:
        return tau
    if taus[0] != 0.5:
        warn(f"The estimator's tau={tau!r} has no effect: coverage sets the two levels.")
    return usual


def _calibration_rows(
    cohort: Cohort, rows: Indices, covariates: pd.DataFrame, given: Given, calibration: Any, random_state: Any,
    labels_needed: int,
) -> Indices:  # fmt: skip
    """The estimator's own selection needs so many of the labels in `folds`."""
    validation, folds = given.validation, given.folds
    if calibration is None:
        raise ValueError(
            "calibration must be a fraction or a boolean mask. For uncalibrated intervals, fit DaskFSQR at two levels."
        )
    drawn, fixed = is_number(calibration), validation is not None and not is_number(validation)
    taken = choose_rows(cohort, rows, validation if fixed else None, "validation", None)
    if (units := units_of(cohort, rows, folds)) is not None and drawn:
        taken = np.isin(units, units[taken])
    if drawn:
        rows, units = rows[~taken], None if units is None else units[~taken]
    seed = check_random_state(random_state).randint(2**31)  # another draw than that of validation rows
    chosen = choose_rows(cohort, rows, calibration, "calibration", seed, units)
    if not drawn and (both := np.count_nonzero(chosen & taken)):
        raise ValueError(
            f"{both} rows are both calibration and validation rows. Selection must not see calibration rows."
        )
    if drawn and units is not None and len(np.unique(units[~chosen])) < labels_needed:
        warn(
            f"folds has too few labels ({len(np.unique(units))}) to spare whole ones for calibration, so they are "
            "split, and the interval may cover too few people of other labels. Give more labels, or fewer n_folds."
        )
        chosen, units = choose_rows(cohort, rows, calibration, "calibration", seed), None
    for name in covariates.select_dtypes("category"):
        levels = covariates[name].to_numpy()[rows]
        only_here = chosen & ~np.isin(levels, levels[~chosen])
        if only_here.any() and not drawn:
            raise ValueError(
                f"Covariate {name!r} has {examples(set(levels[only_here]))} only in calibration rows. "
                "Leave some to train on."
            )
        chosen &= ~only_here if units is None else ~np.isin(units, units[only_here])
    return rows[chosen]
