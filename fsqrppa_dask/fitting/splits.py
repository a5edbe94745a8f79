"""Hold rows out and deal them into folds. Rows with one label are a *unit*, and a unit is never split."""

import heapq
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats, Indices, Mask
from .._values import is_number
from ..data.aligning import as_labels, as_mask
from ..data.cohort import Cohort
from ..solver.covariates import orthonormalise

USUAL_FOLDS, MOST_GIVEN_FOLDS = 5, 20
_HIDDEN_SHARE, _FEWEST_HIDDEN = 0.75, 10


def _generator(random_state: Any) -> np.random.RandomState:
    from sklearn.utils import check_random_state  # it takes a second, and a scan draws nothing

    return check_random_state(random_state)


def units_of(cohort: Cohort, rows: Indices, labels: Any) -> Indices | None:
    """For each of `rows` the number of its label, or None without labels."""
    if labels is None:
        return None
    units, _ = pd.factorize(as_labels(cohort, labels, "folds").iloc[rows])
    if (units < 0).any():
        raise ValueError(
            f"folds has no label for row {rows[np.argmin(units)]}. Give every sample that is fitted a label."
        )
    return units


def choose_rows(
    cohort: Cohort, rows: Indices, choice: Any, name: str, random_state: Any, units: Indices | None = None
) -> Mask:
    """Which of `rows` a fraction (drawn at random) or a boolean mask over all samples picks."""
    if choice is None:
        return np.zeros(len(rows), bool)
    if np.ndim(choice) == 0 and not isinstance(choice, str):
        if not is_number(choice) or not 0 < choice < 1:
            raise ValueError(f"{name} must be a fraction between 0 and 1 or a boolean mask, not {choice!r}.")
        chosen = draw(len(rows), max(round(choice * len(rows)), 1), units, random_state)
    else:
        chosen = as_mask(cohort, choice, name)[rows]
        if units is not None and (count := len(np.intersect1d(units[chosen], units[~chosen]))):
            warn(
                f"The {name} rows split {count} of the labels in folds. Relatives on both sides make a model look "
                f"better than it is for new families. Give {name} as a fraction, or take whole labels."
            )
    if chosen.all() or not chosen.any():
        raise ValueError(
            f"{name} takes {chosen.sum()} of the {len(rows)} usable samples. It must take some and leave some."
        )
    return chosen


def draw(n_rows: int, wanted: int, units: Indices | None, random_state: Any) -> Mask:
    """About `wanted` rows at random: whole units, each taken if that brings the count nearer."""
    generator = _generator(random_state)
    if units is None:
        return generator.permutation(n_rows) < wanted
    sizes, taken = np.bincount(units), []
    for unit in generator.permutation(len(sizes)).tolist():
        if sizes[unit] < 2 * wanted:
            taken.append(unit)
            wanted -= sizes[unit]
    return np.isin(units, taken or [np.argmin(np.where(sizes > 0, sizes, np.inf))])


def deal_folds(n_rows: int, units: Indices | None, count: int | None, random_state: Any) -> Indices:
    """A fold for each row, as even as the units allow. Without a `count`, a few units are themselves the folds."""
    if units is not None and count is None and 1 <= units.max() < MOST_GIVEN_FOLDS:
        return units
    kind, units = ("samples", np.arange(n_rows)) if units is None else ("distinct labels", units)
    sizes, count = np.bincount(units), count or USUAL_FOLDS
    if len(sizes) < count:
        raise ValueError(
            f"{count} folds cannot be made from {len(sizes)} {kind}. "
            + ("Lower n_folds (--cv)." if len(sizes) > 1 else "Give more, or cross-validate with n_folds (--cv) alone.")
        )
    order = _generator(random_state).permutation(len(sizes))
    fold, load = np.empty(len(sizes), np.intp), [(0, k) for k in range(count)]
    if (sizes == 1).all():  # the same as below, and far quicker
        fold[order] = np.arange(len(sizes)) % count
        return fold[units]
    for u in order[np.argsort(-sizes[order], kind="stable")]:
        size, fold[u] = load[0]
        heapq.heapreplace(load, (size + sizes[u], fold[u]))
    return fold[units]


def without_each(fold: Indices) -> Mask:
    """A row of training flags for each fold."""
    return np.asarray(fold != np.arange(fold.max() + 1)[:, None])


class Hidden(NamedTuple):
    """Combinations of the covariates that a fold can hardly learn, since they vary mostly in the rows it leaves out."""

    fold: int
    rows: Indices
    directions: Floats
    """Their values in those rows, in columns that are orthonormal under the weights."""


def hidden_by_folds(covariates: Floats, weights: Floats, training: Mask) -> list[Hidden]:
    """One that rests on a few rows is left out of this: new people will have such rare values too."""
    if not covariates.shape[1]:
        return []
    basis, found = orthonormalise(covariates, weights / weights.mean(), True).rows / np.sqrt(weights.sum()), []
    for fold, rows in enumerate(map(np.flatnonzero, ~training)):
        shares, vectors = np.linalg.eigh((own := basis[:, rows]) * weights[rows] @ own.T)
        directions = own.T @ (vectors[:, shares > _HIDDEN_SHARE] / np.sqrt(shares[shares > _HIDDEN_SHARE]))
        leverage = weights[rows] * np.square(directions).sum(axis=1)
        if len(rows := rows[is_common := leverage < 1 / _FEWEST_HIDDEN]) and directions.shape[1]:
            sizes, turn = np.linalg.eigh((common := directions[is_common]).T * weights[rows] @ common)
            if (sizes > 0.5).any():
                found.append(Hidden(fold, rows, common @ (turn[:, sizes > 0.5] / np.sqrt(sizes[sizes > 0.5]))))
    return found
