"""The estimator's parameters, checked before any data are read."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Floats
from ..penalties import Family

PENALTIES = ("lasso", "elasticnet", "scad", "mcp")
SELECTIONS = ("auto", "hbic", "validation")
SOLVERS = ("auto", "ppa", "ppa-plain")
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
    selection: str
    solver: str
    mu: float | None
    tol: float
    max_iter: int
    standardize: bool
    fit_intercept: bool

    def family(self, n_features: int) -> Family:
        factor = np.ones(n_features) if self.penalty_factor is None else self.penalty_factor
        if len(factor) != n_features:
            raise ValueError(f"penalty_factor has {len(factor)} values but X has {n_features} features. Give one for each.")
        return Family(self.penalty, self.l1_ratio, self.a, self.lla_steps, factor)

    @property
    def selects(self) -> bool:
        return self.alphas is None or len(self.alphas) > 1

    @property
    def needs_all_columns(self) -> bool:
        return self.solver == "ppa-plain" or self.l1_ratio == 0 or (self.alphas is not None and self.alphas[-1] == 0)


def check_settings(params: dict[str, Any], has_validation: bool) -> Settings:
    for name, choices in ("penalty", PENALTIES), ("selection", SELECTIONS), ("solver", SOLVERS):
        require(params, name, lambda value: isinstance(value, str) and value in choices, f"one of {choices}")  # noqa: B023
    for name in "standardize", "fit_intercept":
        require(params, name, lambda value: isinstance(value, bool | np.bool_), "True or False")
    for name in "n_alphas", "max_iter", "lla_steps":
        require(params, name, is_count, "a positive integer")
    for name in "n_blocks", "n_threads":
        require(params, name, lambda value: value is None or is_count(value), "a positive integer or None")
    require(params, "progress", lambda value: value is None or isinstance(value, bool), "True, False or None")
    require(params, "tol", lambda value: is_number(value) and 0 < value < 1, "between 0 and 1")
    require(params, "l1_ratio", lambda value: is_number(value) and 0 <= value <= 1, "from 0 to 1")
    require(params, "mu", lambda value: value is None or (is_number(value) and value > 0), "positive, or None")
    require(params, "client", lambda value: value is None or hasattr(value, "submit"), "a dask.distributed.Client or None")
    penalty = params["penalty"]
    default_a, least_a = _CONCAVE.get(penalty, (0.0, 0))
    require(params, "a", lambda value: value is None or (is_number(value) and value > least_a), f"above {least_a} for {penalty}")
    _warn_unused(params)
    return Settings(
        taus=check_taus(params["tau"]),
        alphas=None if params["alpha"] is None else np.unique(_non_negative(params, "alpha"))[::-1],
        n_alphas=int(params["n_alphas"]),
        penalty=penalty,
        l1_ratio=float(params["l1_ratio"]) if penalty == "elasticnet" else 1.0,
        a=float(params["a"] or default_a),
        lla_steps=int(params["lla_steps"]) if penalty in _CONCAVE else 0,
        penalty_factor=None if params["penalty_factor"] is None else _non_negative(params, "penalty_factor"),
        selection=_selection(params["selection"], has_validation),
        solver=params["solver"],
        mu=params["mu"],
        tol=float(params["tol"]),
        max_iter=int(params["max_iter"]),
        standardize=bool(params["standardize"]),
        fit_intercept=bool(params["fit_intercept"]),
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
    return values.astype(float) if values.ndim == 1 and values.size and values.dtype.kind in "biuf" else np.array([np.nan])


def check_taus(tau: Any) -> Floats:
    taus = _vector(tau)
    if not ((taus > 0) & (taus < 1)).all():
        raise ValueError(f"tau must be strictly between 0 and 1, or a sequence of such levels, not {tau!r}. The 90th percentile is 0.9.")
    if len(np.unique(taus)) < len(taus):
        raise ValueError(f"tau repeats a level: {tau!r}. Give each once.")
    return taus


def _non_negative(params: dict[str, Any], name: str) -> Floats:
    values = _vector(params[name])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must hold finite numbers of at least 0, not {params[name]!r}.")
    return values


def _selection(selection: str, has_validation: bool) -> str:
    if selection == "validation" and not has_validation:
        raise ValueError("selection='validation' needs rows to hold out. Call fit(..., validation=0.2), or give it a boolean mask.")
    return ("validation" if has_validation else "hbic") if selection == "auto" else selection


def _warn_unused(params: dict[str, Any]) -> None:
    concave = params["penalty"] in _CONCAVE
    for name, default, used, condition in (
        ("l1_ratio", 0.5, params["penalty"] == "elasticnet", "penalty='elasticnet'"),
        ("a", None, concave, "penalty='scad' or 'mcp'"),
        ("lla_steps", 1, concave, "penalty='scad' or 'mcp'"),
        ("mu", None, params["solver"] == "ppa-plain", "solver='ppa-plain'"),
        ("n_alphas", 50, params["alpha"] is None, "alpha=None"),
    ):
        if not used and params[name] != default:
            warnings.warn(f"{name}={params[name]!r} has no effect: it applies only with {condition}.", stacklevel=4)
