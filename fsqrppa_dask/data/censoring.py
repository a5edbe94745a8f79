"""Which values of a trait are only limits.

A table says so with `<` and `>`. Those marks are kept in a column beside the trait's, through stores and joins.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats
from .cohort import Cohort, examples
from .names import marks_of

SIDES = {"<": -1.0, ">": 1.0}


def replacing(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """A column that is replaced by other values loses its marks."""
    stale = [marks_of(name) for name in new if name in old and not _agree(old[name], new[name])]
    return pd.DataFrame({**old.drop(columns=stale, errors="ignore"), **new})


def recorded_censoring(cohort: Cohort, name: str | None, y: Floats) -> Floats:
    """What the marks of the column of that name say, if y is that column."""
    columns = cohort.phenotypes
    if name is None or marks_of(name) not in columns or name not in columns or not _agree(columns[name], pd.Series(y)):
        return np.zeros(len(y))
    return np.nan_to_num(columns[marks_of(name)].astype(object).map(SIDES).to_numpy(float)) * ~np.isnan(y)


def _agree(column: pd.Series, other: pd.Series) -> bool:
    if column.dtype != float or other.dtype != float:
        return False
    return not (np.abs(column.to_numpy() - other.to_numpy()) > 0).any()


def check_sides(sides: Floats, y: Floats) -> Floats:
    used, meaning = sides[~np.isnan(y)], "1 where the true value is at least y, -1 where it is at most y, and else 0"
    if np.isnan(used).any():
        raise ValueError(f"censored is missing for {np.isnan(used).sum()} samples that have a value. Give {meaning}.")
    if len(odd := np.setdiff1d(used, [-1, 0, 1])):
        raise ValueError(f"censored holds {examples(f'{value:g}' for value in odd)}. It must be {meaning}.")
    return np.where(np.isnan(y), 0, sides)


def warn_of_limits(censored: Any, who: str, consequence: str) -> None:
    """For what cannot allow for censoring."""
    if censored is not None and (count := np.count_nonzero(censored)):
        warn(
            f"{count} of the {len(censored)} values of the trait are only limits (< or > in its table), and {who} "
            f"takes them as exact. {consequence} CalibratedQuantiles (fsqr fit --distribution) allows for censoring."
        )
