"""The estimator's parameters, checked before any data are read."""

import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._runtime import active_client, warn
from .._types import Floats
from .._values import USUAL_N_ALPHAS, as_numbers, check_taus, is_count, is_number
from ..data.cohort import Cohort
from ..data.groups import factors_by_feature, number_groups
from ..engine.base import Resources
from ..engine.worker import Needs
from ..penalties import Family, Weighting

PENALTIES = ("lasso", "elasticnet", "scad", "mcp", "group", "sparse-group")
SELECTIONS = ("auto", "hbic", "validation", "cv")
SOLVERS = ("auto", "ppa", "ppa-plain")
_MIXED = ("elasticnet", "sparse-group")
_CONCAVE = {"scad": (3.7, 2), "mcp": (3.0, 1)}  # the default a, and what a must exceed


@dataclass(frozen=True)
class Settings:
    """The parameters that decide the result. By default those of a plain lasso."""

    taus: Floats
    shared: bool = False
    """False for a single level, which has nothing to share."""
    alphas: Floats | None = None
    """Decreasing; None for the automatic grid."""
    n_alphas: int = int(USUAL_N_ALPHAS)
    penalty: str = "lasso"
    l1_ratio: float = 1.0
    a: float = 0.0
    lla_steps: int = 0
    penalty_factor: Any = None
    groups: Any = None
    """Both as the user gave them; `weighting` lines them up with the features."""
    relax: bool = False
    selection: str = "hbic"
    n_folds: int | None = None
    solver: str = "auto"
    mu: float | None = None
    tol: float = 1e-4
    max_iter: int = 100_000
    standardize: bool = True
    fit_intercept: bool = True

    def weighting(self, cohort: Cohort) -> Weighting:
        factor = factors_by_feature(cohort, self.penalty_factor)
        group = None if self.groups is None else number_groups(cohort, self.groups, factor > 0)
        return Weighting(factor, None if group is None or self.l1_ratio == 1 or not group.any() else group)

    def family(self, weighting: Weighting) -> Family:
        if self.groups is not None and weighting.group is None:
            return Family("lasso")
        return Family(self.penalty, self.l1_ratio, self.a, self.lla_steps)

    @property
    def selects(self) -> bool:
        return self.alphas is None or len(self.alphas) > 1

    @property
    def path_length(self) -> int:
        return self.n_alphas if self.alphas is None else len(self.alphas)

    @property
    def needs(self) -> Needs:
        takes_all = self.solver == "ppa-plain" or (self.alphas is not None and self.alphas[-1] == 0)
        return Needs.ALL_COLUMNS if takes_all else Needs.WORKING_SET


def of_the_model(params: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in params.items() if name not in (*Resources._fields, "checkpoint")}


def check_resources(params: dict[str, Any]) -> Resources:
    """From those of the parameters that are given. Without a client, the active one is used."""
    for name in "n_blocks", "n_threads":
        _require(params, name, is_count, "a positive integer or None", optional=True)
    _require(params, "checkpoint", lambda value: isinstance(value, str | os.PathLike), "a path or None", optional=True)
    _require(params, "progress", lambda value: isinstance(value, bool), "True, False or None", optional=True)
    _require(params, "client", lambda value: hasattr(value, "submit"), "a dask.distributed.Client or None", True)
    return Resources(*map(params.get, Resources._fields))._replace(client=params.get("client") or active_client())


def check_settings(params: dict[str, Any], has_validation: bool, has_folds: bool) -> Settings:
    _check_each(params)
    penalty = params["penalty"]
    default_a, least_a = _CONCAVE.get(penalty, (0.0, 0))
    if params["a"] is not None and not (is_number(params["a"]) and params["a"] > least_a):
        raise ValueError(f"a must be above {least_a} for {penalty}, not {params['a']!r}.")
    selection = _selection(params, has_validation, has_folds)
    if (factors := params["penalty_factor"]) is not None:
        _non_negative(list(factors.values()) if isinstance(factors, Mapping) else factors, "penalty_factor")
    _check_groups(params)
    _warn_unused(params, selection)
    taus = check_taus(params["tau"])
    if shared := bool(params["shared"]) and len(taus) > 1:
        _check_shared(params)
    return Settings(
        taus=taus,
        shared=shared,
        alphas=None if params["alpha"] is None else np.unique(_non_negative(params["alpha"], "alpha"))[::-1],
        n_alphas=int(params["n_alphas"]),
        penalty=penalty,
        l1_ratio=float(params["l1_ratio"] if penalty in _MIXED else penalty != "group"),
        a=float(params["a"] or default_a),
        lla_steps=int(params["lla_steps"]) if penalty in _CONCAVE else 0,
        penalty_factor=params["penalty_factor"],
        groups=params["groups"],
        relax=bool(params["relax"]),
        selection=selection,
        n_folds=int(params["n_folds"]) if selection == "cv" and params["n_folds"] else None,
        solver=params["solver"],
        mu=params["mu"],
        tol=float(params["tol"]),
        max_iter=int(params["max_iter"]),
        standardize=bool(params["standardize"]),
        fit_intercept=bool(params["fit_intercept"]),
    )


def _require(
    params: dict[str, Any], name: str, test: Callable[[Any], Any], meaning: str, optional: bool = False
) -> None:
    if not (optional and params.get(name) is None) and not test(params[name]):
        raise ValueError(f"{name} must be {meaning}, not {params[name]!r}.")


def _check_each(params: dict[str, Any]) -> None:
    require = partial(_require, params)
    for name, choices in ("penalty", PENALTIES), ("selection", SELECTIONS), ("solver", SOLVERS):
        require(name, lambda value: isinstance(value, str) and value in choices, f"one of {choices}")  # noqa: B023
    for name in "standardize", "fit_intercept", "relax", "shared":
        require(name, lambda value: isinstance(value, bool | np.bool_), "True or False")
    for name in "n_alphas", "max_iter", "lla_steps":
        require(name, is_count, "a positive integer")
    require("n_folds", lambda k: is_count(k) and k > 1, "at least 2, or None; give your own as fit(..., folds=)", True)
    require("tol", lambda value: is_number(value) and 0 < value < 1, "between 0 and 1")
    require("l1_ratio", lambda value: is_number(value) and 0 <= value <= 1, "from 0 to 1")
    require("mu", lambda value: is_number(value) and value > 0, "positive, or None", optional=True)


def _non_negative(given: Any, name: str) -> Floats:
    values = as_numbers(given)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must hold finite numbers of at least 0, not {reprlib.repr(given)}.")
    return values


def _selection(params: dict[str, Any], has_validation: bool, has_folds: bool) -> str:
    if (selection := params["selection"]) == "auto":
        selection = "cv" if has_folds or params["n_folds"] else "validation" if has_validation else "hbic"
    if has_validation if selection == "cv" else has_folds and not has_validation:
        raise ValueError(
            "Folds go with selection='cv', and validation rows with selection='validation'. Give one or the other. "
            "To keep the labels of folds together in validation rows, give both with selection='validation'."
        )
    if selection == "hbic" and has_validation:
        warn(
            "selection='hbic' has no use for validation rows, so they are neither fitted nor scored. "
            "Leave out validation to fit them, or select by them with selection='validation'."
        )
    if selection == "validation" and not has_validation:
        raise ValueError(
            "selection='validation' needs rows to hold out. Call fit(..., validation=0.2), or give it a boolean mask."
        )
    return selection


def _check_shared(params: dict[str, Any]) -> None:
    if not params["fit_intercept"]:
        raise ValueError("With shared=True the levels differ only in their intercepts, so it needs fit_intercept=True.")
    if params["solver"] == "ppa-plain":
        raise ValueError("solver='ppa-plain' is the paper's algorithm, which fits each level alone. Use solver='auto'.")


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
        ("shared", False, np.size(params["tau"]) > 1, "several levels in tau"),
        ("n_alphas", 50, params["alpha"] is None, "alpha=None"),
    ):
        if not used and params[name] != default:
            warn(f"{name}={params[name]!r} has no effect: it applies only with {condition}.")
