"""Hold rows out and deal them into folds. Rows with one label are a *unit*, and a unit is never split."""

import heapq
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from .._runtime import warn
from .._types import Indices, Mask
from .._values import is_number
from ..data.aligning import as_labels, as_mask
from ..data.cohort import Cohort

USUAL_FOLDS, MOST_GIVEN_FOLDS = 5, 20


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
    generator = check_random_state(random_state)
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
    order = check_random_state(random_state).permutation(len(sizes))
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
