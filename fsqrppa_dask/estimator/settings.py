"""The estimator's parameters, checked before any data are read."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Floats
from ..io.cohort import Cohort
from ..io.groups import number_groups
from ..penalties import Family

PENALTIES = ("lasso", "elasticnet", "scad", "mcp", "group", "sparse-group")
SELECTIONS = ("auto", "hbic", "validation", "cv")
SOLVERS = ("auto", "ppa", "ppa-plain")
_MIXED = ("elasticnet", "sparse-group")
_CONCAVE = {"scad": (3.7, 2), "mcp": (3.0, 1)}  # the default a, and what a must exceed


@dataclass(frozen=True)
class Settings:
    """The parameters that decide the result."""

    taus: Floats
    alphas: Floats | None
    """Decreasing; None for the automatic grid."""
    n_alphas: int
    penalty: str
    l1_ratio: float
    a: float
    lla_steps: int
    penalty_factor: Floats | None
    groups: Any
    relax: bool
    selection: str
    solver: str
    mu: float | None
    tol: float
    max_iter: int
    standardize: bool
    fit_intercept: bool

    def family(self, cohort: Cohort) -> Family:
        n_features = cohort.matrix.shape[1]
        factor = np.ones(n_features) if self.penalty_factor is None else self.penalty_factor
        if len(factor) != n_features:
            raise ValueError(
                f"penalty_factor has {len(factor)} values but X has {n_features} features. Give one for each."
            )
        if self.groups is None:
            return Family(self.penalty, self.l1_ratio, self.a, self.lla_steps, factor)
        group = number_groups(cohort, self.groups, factor > 0)
        if self.l1_ratio == 1 or not group.any():
            return Family("lasso", 1.0, self.a, 0, factor)
        return Family(self.penalty, self.l1_ratio, self.a, 0, factor, group)

    @property
    def selects(self) -> bool:
        return self.alphas is None or len(self.alphas) > 1

    @property
    def needs_all_columns(self) -> bool:
        ridge = self.penalty == "elasticnet" and self.l1_ratio == 0
        return self.solver == "ppa-plain" or ridge or (self.alphas is not None and self.alphas[-1] == 0)


def check_settings(params: dict[str, Any], has_validation: bool, has_folds: bool) -> Settings:
    _check_each(params)
    penalty = params["penalty"]
    default_a, least_a = _CONCAVE.get(penalty, (0.0, 0))
    require(
        params,
        "a",
        lambda value: value is None or (is_number(value) and value > least_a),
        f"above {least_a} for {penalty}",
    )
    selection = _selection(params["selection"], has_validation, has_folds)
    _check_groups(params)
    _warn_unused(params, selection)
    return Settings(
        taus=check_taus(params["tau"]),
        alphas=None if params["alpha"] is None else np.unique(_non_negative(params, "alpha"))[::-1],
        n_alphas=int(params["n_alphas"]),
        penalty=penalty,
        l1_ratio=float(params["l1_ratio"] if penalty in _MIXED else penalty != "group"),
        a=float(params["a"] or default_a),
        lla_steps=int(params["lla_steps"]) if penalty in _CONCAVE else 0,
        penalty_factor=None if params["penalty_factor"] is None else _non_negative(params, "penalty_factor"),
        groups=params["groups"],
        relax=bool(params["relax"]),
        selection=selection,
        solver=params["solver"],
        mu=params["mu"],
        tol=float(params["tol"]),
        max_iter=int(params["max_iter"]),
        standardize=bool(params["standardize"]),
        fit_intercept=bool(params["fit_intercept"]),
    )


def _check_each(params: dict[str, Any]) -> None:
    for name, choices in ("penalty", PENALTIES), ("selection", SELECTIONS), ("solver", SOLVERS):
        require(params, name, lambda value: isinstance(value, str) and value in choices, f"one of {choices}")  # noqa: B023
    for name in "standardize", "fit_intercept", "relax":
        require(params, name, lambda value: isinstance(value, bool | np.bool_), "True or False")
    for name in "n_alphas", "max_iter", "lla_steps":
        require(params, name, is_count, "a positive integer")
    for name in "n_blocks", "n_threads":
        require(params, name, lambda value: value is None or is_count(value), "a positive integer or None")
    require(
        params,
        "n_folds",
        lambda value: value is None or (is_count(value) and value > 1),
        "at least 2, or None; give your own as fit(..., folds=)",
    )
    require(params, "checkpoint", lambda value: value is None or isinstance(value, str | os.PathLike), "a path or None")
    require(params, "progress", lambda value: value is None or isinstance(value, bool), "True, False or None")
    require(params, "tol", lambda value: is_number(value) and 0 < value < 1, "between 0 and 1")
    require(params, "l1_ratio", lambda value: is_number(value) and 0 <= value <= 1, "from 0 to 1")
    require(params, "mu", lambda value: value is None or (is_number(value) and value > 0), "positive, or None")
    require(
        params, "client", lambda value: value is None or hasattr(value, "submit"), "a dask.distributed.Client or None"
    )


def require(params: dict[str, Any], name: str, test: Callable[[Any], Any], meaning: str) -> None:
    if not test(params[name]):
        raise ValueError(f"{name} must be {meaning}, not {params[name]!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and is_number(value) and int(value) > 0


def _vector(value: Any) -> Floats:
    """A number or a sequence of numbers; NaN for anything else."""
    try:
        values = np.atleast_1d(value)
    except ValueError:
        return np.array([np.nan])
    return (
        values.astype(float) if values.ndim == 1 and values.size and values.dtype.kind in "biuf" else np.array([np.nan])
    )


def check_taus(tau: Any) -> Floats:
    taus = _vector(tau)
    if not ((taus > 0) & (taus < 1)).all():
        raise ValueError(
            f"tau must be strictly between 0 and 1, or a sequence of such levels, not {tau!r}. "
            "The 90th percentile is 0.9."
        )
    if len(np.unique(taus)) < len(taus):
        raise ValueError(f"tau repeats a level: {tau!r}. Give each once.")
    return taus


def _non_negative(params: dict[str, Any], name: str) -> Floats:
    values = _vector(params[name])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must hold finite numbers of at least 0, not {params[name]!r}.")
    return values


def _selection(selection: str, has_validation: bool, has_folds: bool) -> str:
    if selection == "auto":
        selection = "validation" if has_validation else "cv" if has_folds else "hbic"
    if has_validation if selection == "cv" else has_folds:
        raise ValueError(
            "Folds go with selection='cv', and validation rows with the other selections. Give one or the other."
        )
    if selection == "validation" and not has_validation:
        raise ValueError(
            "selection='validation' needs rows to hold out. Call fit(..., validation=0.2), or give it a boolean mask."
        )
    return selection


def _check_groups(params: dict[str, Any]) -> None:
    if (params["groups"] is None) == ("group" in params["penalty"]):
        raise ValueError(
            "groups, with a label for each feature, and penalty='group' or 'sparse-group' go together. "
            "Give both or neither."
        )
    if params["groups"] is not None and params["solver"] == "ppa-plain":
        raise ValueError(
            "solver='ppa-plain' is the paper's algorithm, which has no group penalties. Use solver='auto'."
        )


def _warn_unused(params: dict[str, Any], selection: str) -> None:
    concave = params["penalty"] in _CONCAVE
    for name, default, used, condition in (
        ("l1_ratio", 0.5, params["penalty"] in _MIXED, "penalty='elasticnet' or 'sparse-group'"),
        ("n_folds", None, selection == "cv", "selection='cv'"),
        ("a", None, concave, "penalty='scad' or 'mcp'"),
        ("lla_steps", 1, concave, "penalty='scad' or 'mcp'"),
        ("mu", None, params["solver"] == "ppa-plain", "solver='ppa-plain'"),
        ("n_alphas", 50, params["alpha"] is None, "alpha=None"),
    ):
        if not used and params[name] != default:
            warnings.warn(f"{name}={params[name]!r} has no effect: it applies only with {condition}.", stacklevel=5)
