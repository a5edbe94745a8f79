"""Effects across quantiles: unpenalized refits of a few features, with kernel-sandwich standard errors."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from .._runtime import usable_cores, warn
from .._types import Floats, Indices
from .._values import check_taus, is_number
from ..data import matching
from ..data.aligning import as_censoring, as_covariates, as_mask, as_response, response_name
from ..data.censoring import warn_of_limits
from ..data.codes import review_codes
from ..data.cohort import Cohort, examples
from ..data.covariates import encode, learn_codings
from ..data.views import Subset
from ..engine.threads import Threads
from ..estimators.base import Estimator, model_of, resources_of
from ..fitting.trait import usable_rows
from ..models.applying import apply
from ..models.base import Model
from ..models.scores import Scores
from ..models.seen import RowSketch
from ..opening.inputs import as_cohort
from ..solver.simplex import solve_unpenalized
from .bandwidth import hall_sheather

_GRID = tuple(step / 20 for step in range(2, 19))
_MOST_ENTRIES = 3e8
_FEWEST_BEYOND, _FEWEST_CARRIERS_BEYOND = 8, 3
_ROWS_A_TERM = 20
_NOTHING_VARIES = "Every feature is constant, or collinear with the covariates, on these rows."
_COLUMNS = ["feature", "tau", "coef", "se", "lower", "upper", "sign_change"]


def quantile_effects(
    X: Any,
    y: Any = None,
    *,
    features: Any = None,
    tau: float | Sequence[float] = _GRID,
    covariates: Any = None,
    rows: Any = None,
    confidence: float = 0.95,
    include_covariates: bool = False,
    joint: bool | None = None,
) -> pd.DataFrame:
    """Refit features without penalty at each level, with standard errors as R quantreg's ``se="ker"``.

    Duplicate, collinear and constant features are left out with a warning. Another names each level with fewer than 8
    rows beyond it, and each feature with fewer than 3 carriers expected there, since their errors cannot be trusted.

    Parameters
    ----------
    X, y, covariates
        As for `DaskFSQR.fit`. With models as `features`, the first one's response and covariates are the default.
    features
        Feature IDs, column numbers or a boolean mask; None for all. Or one or more fitted models: then the features
        that all of them use at both the lowest and the highest of their levels.
    tau
        The levels; by default 0.1, 0.15, ..., 0.9.
    rows
        A boolean mask of the rows to use. Intervals computed on the rows that selected the features are optimistic:
        too narrow, and centred too far from zero. Give rows that the selection did not see.
    confidence
        The level of the normal confidence intervals.
    include_covariates
        Also report the intercept and the covariates.
    joint
        Whether to fit the features together, or each alone with the covariates. By default together, unless there
        are over half as many features as rows, as a polygenic model may have; a warning then says so.

    Returns
    -------
    A row for each feature and level: `feature`, `tau`, `coef`, `se`, `lower`, `upper`, and `sign_change`, which is
    true for a feature whose effects at the outer levels differ in sign, with at least one interval excluding zero.

    Examples
    --------
    >>> effects = quantile_effects("test.zarr", features=["rs7412", "rs429358"])  # doctest: +SKIP
    """
    taus, cohort = np.sort(check_taus(tau)), as_cohort(X)
    if not is_number(confidence) or not 0 < confidence < 1:
        raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence!r}.")
    models = [model_of(estimator) for estimator in _estimators(features)]
    if models and covariates is None:
        covariates = models[0].scores.covariates_in(cohort)
    values = models[0].scores.response_in(cohort, y) if models else as_response(cohort, y)
    frame = as_covariates(cohort, covariates)
    wanted = np.ones(len(values)) if rows is None else as_mask(cohort, rows, "rows").astype(float)
    used, _ = usable_rows(values, frame, wanted)
    review_codes({response_name(cohort, y) or "y": values[used]})
    censored = as_censoring(
        cohort, models[0].scores.response if models and y is None else response_name(cohort, y), values
    )
    warn_of_limits(censored if censored is None else censored[used], "this refit", "That shrinks the effects.")
    columns = _active_at_both_ends(cohort, models) if models else _columns(cohort, features)
    if not len(columns):
        warn(
            "There are no features to refit: none was given, or none is active at both extremes. "
            "For all that a model selected, give features=model.selected_features()['feature_id']."
        )
        return pd.DataFrame(columns=_COLUMNS)
    if any(_selected_on(model, cohort, values, frame, used, rows is None) for model in _estimators(features)):
        warn(
            "These look like the rows that selected the features, so the intervals are optimistic. "
            "Give other rows with rows=, or another X."
        )
    names, design, n_fixed = _design(cohort, columns, used, frame.iloc[used])
    if joint is None and 2 * design.shape[1] > len(used) >= _ROWS_A_TERM * (n_fixed + 1) and not include_covariates:
        warn(
            f"{len(columns)} features are too many to refit together on {len(used)} rows, so each is fitted alone with "
            "the covariates. Its effect then includes those of correlated features. To fit them together, name fewer."
        )
        joint = False
    if joint in (None, True):
        names, coef, se = _together(names, design, n_fixed, values[used], taus, include_covariates)
    elif include_covariates:
        raise ValueError("With joint=False each fit has its own covariate effects. Leave out include_covariates.")
    else:
        names, coef, se = _one_by_one(names, design, n_fixed, values[used], taus)
    table = _table(names, taus, coef, se, float(ndtri((1 + confidence) / 2)))
    table.attrs["response"] = response_name(cohort, y if y is not None or not models else models[0].scores.response)
    return table


def _together(
    names: list[Any], design: Floats, n_fixed: int, y: Floats, taus: Floats, include_covariates: bool
) -> tuple[list[Any], Floats, Floats]:
    """The names that are shown, with a row of coefficients and one of standard errors for each."""
    if len(y) < (needed := design.shape[1] + 2):
        raise ValueError(
            f"Too few rows: {design.shape[1] - n_fixed} features, the intercept and the covariates need at least "
            f"{needed}, and there are {len(y)}. Name fewer features, or fit each alone with joint=False."
        )
    kept = _independent(design, names)
    if kept.max() < n_fixed:
        raise ValueError(_NOTHING_VARIES)
    names, design, shown = (
        [names[j] for j in kept],
        design[:, kept],
        np.flatnonzero((kept >= n_fixed) | include_covariates),
    )
    coef, se = _fit_levels(design, y, taus)
    _warn_of_thin_tails(design, names, shown, taus, len(kept))
    return [names[j] for j in shown], coef[:, shown].T, se[:, shown].T


def _one_by_one(
    names: list[Any], design: Floats, n_fixed: int, y: Floats, taus: Floats
) -> tuple[list[Any], Floats, Floats]:
    fixed = design[:, _independent(design[:, :n_fixed], names[:n_fixed])]
    basis, centred = np.linalg.qr(fixed)[0], design - design[0]
    varies = np.linalg.norm(centred - basis @ (basis.T @ centred), axis=0) > 1e-5 * np.linalg.norm(centred, axis=0)
    if not len(shown := np.flatnonzero(varies)):
        raise ValueError(_NOTHING_VARIES)
    if len(lost := np.flatnonzero(~varies)[n_fixed:]):
        some = examples(names[j] for j in lost)
        warn(f"{len(lost)} features ({some}) add nothing to the covariates, and are left out.")
    fits = [_fit_levels(np.column_stack([fixed, design[:, j]]), y, taus) for j in shown]
    _warn_of_thin_tails(design, names, shown, taus, fixed.shape[1] + 1)
    return (
        [names[j] for j in shown],
        np.array([coef[:, -1] for coef, _ in fits]),
        np.array([se[:, -1] for _, se in fits]),
    )


def _estimators(features: Any) -> list[Any]:
    given = features if isinstance(features, list | tuple) else [features]
    return [own for own in given if isinstance(own, Estimator) and model_of(own).paths]


def _selected_on(
    estimator: Any, cohort: Cohort, y: Floats, covariates: pd.DataFrame, used: Indices, all_rows: bool
) -> bool:
    scores, predicted = model_of(estimator).scores, None
    if scores.seen.by_id is None or "sample_id" not in cohort.samples:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # X may lack the model's covariates
            predicted = apply(scores, cohort, covariates, resources_of(estimator)).scores[used, 0]
    rows = RowSketch.of(cohort, used, y[used], predicted)
    return scores.has_seen(cohort, rows) if all_rows else bool(scores.seen.overlaps(rows))


def _warn_of_thin_tails(design: Floats, names: list[Any], shown: Indices, taus: Floats, size: int) -> None:
    """The sandwich is an asymptotic formula, and what must be large is the number of rows beyond the quantile."""
    n, tails = len(design), np.minimum(taus, 1 - taus)
    if (thin := (n - size) * tails < max(_FEWEST_BEYOND, size / 2)).any():
        warn(
            f"At tau={', '.join(f'{tau:g}' for tau in taus[thin])}, too few of the {n} rows lie beyond the quantile "
            f"for {size} coefficients, so the standard errors there cannot be trusted. Use more rows, fewer features, "
            "or levels nearer the median."
        )
    columns = design[:, shown[shown > 0]]
    carriers = (np.abs(columns - np.median(columns, axis=0)) > columns.std(axis=0) / 4).sum(axis=0)
    if len(rare := shown[shown > 0][carriers * tails[~thin].min(initial=np.inf) < _FEWEST_CARRIERS_BEYOND]):
        warn(
            f"{len(rare)} features ({examples(names[j] for j in rare)}) differ from their usual value in so few rows "
            "that hardly any lie beyond the outer levels. Their standard errors there cannot be trusted."
        )


def _active_at_both_ends(cohort: Cohort, models: list[Model]) -> Indices:
    fitted = [(model.scores, model.paths) for model in models if model.paths]
    ends = min(paths.taus.min() for _, paths in fitted), max(paths.taus.max() for _, paths in fitted)
    supports = []
    for scores, paths in fitted:
        if at_ends := [fit.support for tau, fit in zip(paths.taus, paths.chosen, strict=True) if tau in ends]:
            matches = scores.match(cohort, reduce(np.intersect1d, at_ends))
            _warn_of_mismatches(scores, matches)
            supports.append(matches["column"].to_numpy())
    return reduce(np.intersect1d, supports, np.arange(cohort.matrix.shape[1]))


def _warn_of_mismatches(model: Scores, matches: pd.DataFrame) -> None:
    for status, part in matches[matches["status"] != matching.SAME].groupby("status"):
        ids = examples(model.features["feature_id"][part.index])
        if status == matching.FLIPPED:
            warn(f"X counts the other allele of {len(part)} variants ({ids}), so their effects have the other sign.")
        else:
            warn(f"{len(part)} of the model's features ({ids}) are left out of the refit: {status}.")


def _columns(cohort: Cohort, features: Any) -> Indices:
    p = cohort.matrix.shape[1]
    if features is None:
        return np.arange(p)
    given = np.atleast_1d(features)
    if given.dtype == bool and given.shape == (p,):
        return np.flatnonzero(given)
    if given.dtype.kind in "iu" or not given.size:
        if len(outside := given[(given < 0) | (given >= p)]):
            raise ValueError(f"X has the columns 0 to {p - 1}, and not {examples(outside)}. Give feature IDs as text.")
        return given.astype(np.intp)
    ids = pd.Index(cohort.features.get("feature_id", []))
    if len(unclear := [name for name in given if name not in ids or not isinstance(ids.get_loc(name), int)]):
        raise ValueError(
            f"X has no feature, or several, called {examples(unclear)}. Give IDs that it has once, or column numbers."
        )
    return np.array([ids.get_loc(name) for name in given])


def _design(cohort: Cohort, columns: Indices, rows: Indices, covariates: pd.DataFrame) -> tuple[list[Any], Floats, int]:
    """The names and columns of the intercept, the covariates and the imputed features; and how many are no features."""
    codings = learn_codings(covariates, fit_intercept=True)
    fixed = np.column_stack([np.ones(len(rows)), encode(covariates, codings)])
    if len(rows) * len(columns) > _MOST_ENTRIES:
        raise ValueError(
            f"{len(columns)} features on {len(rows)} rows are too many to refit in memory. Name fewer features."
        )
    distinct, place = np.unique(columns, return_inverse=True)
    values = Subset(cohort.matrix, rows, distinct).read(0, len(distinct))
    values = cohort.matrix.encoding.as_numbers(values).astype(float)[:, place]
    if np.isinf(values).any():
        raise ValueError(
            f"Column {columns[np.isinf(values).any(axis=0)][0]} of X holds an infinite value. "
            "Use NaN for missing values."
        )
    missing = np.isnan(values)
    values = np.where(missing, np.nansum(values, axis=0) / np.maximum((~missing).sum(axis=0), 1), values)
    ids = cohort.features["feature_id"].to_numpy()[columns] if "feature_id" in cohort.features else columns
    names = ["(Intercept)", *(term for coding in codings for term in coding.terms), *ids.tolist()]
    return names, np.hstack([fixed, values]), fixed.shape[1]


def _independent(design: Floats, names: list[Any]) -> Indices:
    """The columns that add something to those before them. The others are explained in a warning."""
    centred = design - design[0]
    centred -= centred.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    gram = (centred := centred / np.where(norms > 0, norms, 1)).T @ centred
    factor, reasons = np.zeros_like(gram), []
    kept: list[int] = []
    for j in range(1, len(names)):
        lower = factor[: len(kept), : len(kept)]
        row = solve_triangular(lower, gram[kept, j], lower=True, check_finite=False) if kept else np.empty(0)
        if (rest := gram[j, j] - row @ row) > 1e-10:
            factor[len(kept), : len(kept) + 1] = *row, np.sqrt(rest)
            kept.append(j)
        elif norms[j]:
            parts = np.abs(solve_triangular(lower.T, row)) > 1e-6
            relation = "a duplicate of" if parts.sum() == 1 else "collinear with"
            reasons.append(f"{names[j]!r} is {relation} {examples(names[k] for k in np.array(kept)[parts])}")
        else:
            reasons.append(f"{names[j]!r} is constant")
    if reasons:
        warn(f"{len(reasons)} columns have no effect of their own and are left out: {'; '.join(reasons[:10])}.")
    return np.array([0, *kept])


def _fit_levels(design: Floats, y: Floats, taus: Floats) -> tuple[Floats, Floats]:
    """Coefficients and standard errors, a row per level. The work is done in an orthonormal basis."""
    basis, triangle = np.linalg.qr(design)
    threads = Threads(usable_cores())
    try:
        fits = threads.map(partial(_fit_level, np.ascontiguousarray(basis.T), y), taus.tolist())
    finally:
        threads.close()
    inverse = solve_triangular(triangle, np.eye(len(triangle)))
    coef = np.array([inverse @ coordinates for coordinates, _ in fits])
    return coef, np.array([np.linalg.norm(inverse @ root, axis=1) for _, root in fits])


def _fit_level(basis: Floats, y: Floats, tau: float) -> tuple[Floats, Floats]:
    """Coordinates, and a square root of their covariance τ(1 − τ) H⁻¹ XᵀX H⁻¹, with H = Xᵀ diag(density) X."""
    coordinates = solve_unpenalized(basis, y, tau)
    residual = y - coordinates @ basis
    if not (spread := robust_spread(residual)) > 1e-10 * y.std():
        raise ValueError(
            f"At tau={tau:g} most residuals are zero, so their density, and with it a standard error, "
            "cannot be estimated. There are too few rows for so many features, or y has too many ties."
        )
    density = kernel_density(residual, tau, spread)
    return coordinates, np.sqrt(tau * (1 - tau)) * np.linalg.inv((basis * density) @ basis.T)


def robust_spread(residual: Floats) -> float:
    return float(min(residual.std(ddof=1), np.subtract(*np.quantile(residual, [0.75, 0.25])) / 1.34))


def kernel_density(residual: Floats, tau: float, spread: float) -> Floats:
    """Each row's term of the density of the residuals at zero."""
    step = hall_sheather(tau, len(residual))
    width = (ndtri(tau + step) - ndtri(tau - step)) * spread
    return np.exp(-((residual / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def _table(names: list[Any], taus: Floats, coef: Floats, se: Floats, z: float) -> pd.DataFrame:
    """From arrays with a row per feature."""
    clear = np.abs(coef) > z * se
    changes = (coef[:, 0] * coef[:, -1] < 0) & (clear[:, 0] | clear[:, -1])
    numbers = [np.tile(taus, len(names)), *(values.ravel() for values in (coef, se, coef - z * se, coef + z * se))]
    columns = [[name for name in names for _ in taus], *numbers, changes.repeat(len(taus))]
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
