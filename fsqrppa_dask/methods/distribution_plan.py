"""Check what `CalibratedQuantiles` is given, and choose its folds and its learners by the size of the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Indices
from .._values import Default, is_number
from ..blocks.encodings import Encoding
from ..data.aligning import as_covariates, as_response
from ..data.cohort import Cohort, examples
from ..fitting.checkpoint import saved_kind
from ..fitting.learners import LOCATION_LEVELS
from ..fitting.settings import Settings, check_settings, of_the_model
from ..fitting.splits import MOST_GIVEN_FOLDS, USUAL_FOLDS, units_of
from ..fitting.trait import Given, Trait, make_trait, sample_weights, usable_rows
from ..models.scale import SCALES, check_domain
from .distribution import DistributionTask, kind_of_distribution
from .rank_scale import Ties

_FEWEST_ROWS = 20
_SMALL_COHORT, _SMALL_WORK, _MANY_FOLDS = 2000, 1e8, 10
"""Few rows, or few entries of X, get more folds. Their fits are then nearly as good as the one that they calibrate."""
_LARGE_WORK, _ENOUGH_LEFT_OUT = 2e9, 5000
"""Beyond so many entries of X, only as many folds are fitted as leave out that many rows."""
_FEW_SCORES, _ROWS_A_SCORE, _ROWS_OF_A_TABLE = 25, 100, 1000
"""So few columns of plain numbers in so many rows are a table of scores. Little is lost on them by any sound fit."""
_ENOUGH_IN_A_TABLE, _ALPHAS_OF_A_TABLE = 20_000, 8
_N_ALPHAS = 25
"""Half the usual grid: the stack's slope makes up for a slightly wrong α."""
_RIDGE_BYTES = 1e9
"""A ridge iterates on a copy of X for each fold. That may take so much."""


class Effort(NamedTuple):
    """What the size of the data decides. The machine at hand has no say, or it would change the model."""

    n_rows: int
    n_features: int
    encoding: Encoding

    @property
    def is_table(self) -> bool:
        is_narrow = self.n_features <= min(_FEW_SCORES, self.n_rows / _ROWS_A_SCORE) and self.n_rows >= _ROWS_OF_A_TABLE
        return is_narrow and not self.encoding.holds_copies

    def n_folds(self, units: Indices | None) -> int | None:
        """None where a few labels are themselves the folds."""
        if units is not None and units.max() < MOST_GIVEN_FOLDS:
            return None
        is_small = self.n_rows < _SMALL_COHORT or self.n_rows * self.n_features < _SMALL_WORK
        return _MANY_FOLDS if is_small else USUAL_FOLDS

    def folds_to_fit(self, sizes: Indices, is_table: bool) -> int:
        if self.n_rows * self.n_features <= _LARGE_WORK and not is_table:
            return len(sizes)
        return int(np.searchsorted(np.cumsum(sizes), _ENOUGH_IN_A_TABLE if is_table else _ENOUGH_LEFT_OUT)) + 1

    def affords_ridge(self, n_folds: int) -> bool:
        panel_bytes = self.n_rows / 4 if self.encoding.is_packed else 2 * self.n_rows
        return n_folds * self.n_features * (panel_bytes + 400) <= _RIDGE_BYTES


def plan_distribution(
    params: dict[str, Any] | None,
    cohort: Cohort,
    given: Given,
    by: Any,
    ridge: bool | None,
    scale: str,
    random_state: Any,
) -> DistributionTask:
    """`params` are those of a `DaskFSQR`, if one was lent."""
    if ridge is not None and not isinstance(ridge, bool | np.bool_):
        raise ValueError(f"ridge must be True, False or None, not {ridge!r}.")
    if not isinstance(scale, str) or scale not in ("auto", *SCALES):
        raise ValueError(f"scale must be 'auto', 'identity', 'log' or 'rank', not {scale!r}.")
    names, settings = subgroup_names(by), _settings(params, random_state)
    frame = with_subgroups(cohort, as_covariates(cohort, given.covariates), names)
    rows, _ = usable_rows(as_response(cohort, given.y), frame, sample_weights(cohort, given.sample_weight))
    if len(rows) < _FEWEST_ROWS:
        raise ValueError(
            f"A distribution cannot be calibrated on {len(rows)} samples. It needs at least {_FEWEST_ROWS}."
        )
    effort, is_ours_to_choose = Effort(len(rows), cohort.matrix.shape[1], cohort.matrix.encoding), not settings.n_folds
    resumes_as = saved_kind(params["checkpoint"]) if params and params["checkpoint"] else None
    is_table = (
        effort.is_table and not ridge and settings.penalty == "lasso" and settings.alphas is None and not resumes_as
    )
    if is_table and (params is None or isinstance(params["n_alphas"], Default)):
        settings = replace(settings, n_alphas=_ALPHAS_OF_A_TABLE)
    if given.has_common_folds:
        settings, is_ours_to_choose = replace(settings, n_folds=None), False
    if is_ours_to_choose:
        count = effort.n_folds(units_of(cohort, rows, given.folds))
        settings = replace(settings, n_folds=count and (USUAL_FOLDS if is_table else count))
    trait = make_trait(cohort, given._replace(covariates=frame), settings, random_state)
    if is_ours_to_choose:
        trait = replace(
            trait, splits=trait.splits[: 1 + effort.folds_to_fit((~trait.splits[1:]).sum(axis=1), is_table)]
        )
    _review_scale(trait, scale)
    is_plain_lasso = settings.penalty == "lasso" and not settings.relax
    # Version 0.2 left the ridge out where memory was short, and such a checkpoint resumes as it began.
    usual = is_plain_lasso and effort.affords_ridge(len(trait.splits) - 1) and resumes_as != kind_of_distribution(False)
    parameters = {"by": by, "ridge": ridge, "random_state": random_state if is_number(random_state) else None}
    parameters |= {"scale": scale} | ({"scores": list(given.published)} if given.published else {})
    with_ridge = usual and not is_table if ridge is None else bool(ridge)
    column = given.censored if isinstance(given.censored, str) else None
    lent, published = params and of_the_model(params), list((given.published or {}).values())
    return DistributionTask(trait, settings, with_ridge, names, scale, column, lent, parameters, published, is_table)


def _review_scale(trait: Trait, scale: str) -> None:
    if trait.censored is not None and (known := np.count_nonzero(trait.censored == 0)) < _FEWEST_ROWS:
        raise ValueError(
            f"Only {known} of the {len(trait.y)} values are not censored, and a distribution needs {_FEWEST_ROWS}. "
            "Check that censored is 0 for the values that were measured."
        )
    check_domain(scale, trait.y)
    if scale in ("identity", "log") and len(atoms := Ties.of(trait.y, trait.censored).atoms) and np.ptp(trait.y):
        tied, values = np.isin(trait.y, atoms).mean(), examples(f"{atom:g}" for atom in atoms)
        warn(
            f"{tied:.0%} of the rows tie at {values}. On the "
            f"{scale} scale such values get no probability of their own, so tails near them are wrong. Use "
            "scale='auto' (--scale auto)."
        )


def subgroup_names(by: Any) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "by must be the name of a covariate or of a column of the store, or a list of names. "
            "Pass other labels among the covariates, in a DataFrame."
        )
    return list(dict.fromkeys(names))


def _settings(params: dict[str, Any] | None, random_state: Any) -> Settings:
    if params is None:
        return Settings(LOCATION_LEVELS, shared=True, n_alphas=_N_ALPHAS, selection="cv")
    if params["random_state"] not in (0, random_state):
        warn("The estimator's random_state has no effect: that of CalibratedQuantiles draws the folds.")
    if np.ndim(params["tau"]) or params["tau"] != 0.5:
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
