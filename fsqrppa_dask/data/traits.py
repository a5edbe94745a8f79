"""Whatever a user passes as a table of traits, as named columns with a row for each sample."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .aligning import aligned, as_vector, indexed_by_id
from .cohort import Cohort, examples, merely_counts, no_such_column
from .labelled import as_pandas
from .names import pick_names

FEWEST_ROWS = 20


def as_traits(cohort: Cohort, Y: Any, spoken_for: Collection[str]) -> dict[str, pd.Series | str]:
    """A text says why that trait could not be read. No pattern picks a column that is `spoken_for`."""
    Y = [Y] if isinstance(Y, str) else as_pandas(Y)
    if Y is not None and not (isinstance(Y, list | tuple | pd.Index | np.ndarray) and _are_names(Y)):
        return dict(_columns(cohort, Y).items())
    columns = list(cohort.traits or cohort.phenotypes)
    names = (
        list(cohort.traits)
        if Y is None and cohort.traits
        else pick_names(["*"] if Y is None else Y, columns, spoken_for)
    )
    if Y is None and "*" in names and "*" not in columns:
        raise ValueError(f"{cohort.origin or 'X'} has no traits. Give them as Y, in a DataFrame (--pheno).")
    if absent := [name for name in names if name not in columns]:
        raise no_such_column(cohort.origin or "X", absent[0], columns)
    if not names:
        raise ValueError("No trait is named. Give names, patterns such as 'protein_*', or a DataFrame.")
    return {name: cohort.traits.get(name) or cohort.phenotype(name) for name in names}


def censoring_by_trait(cohort: Cohort, censored: Any, names: Collection[str]) -> dict[str, Any] | None:
    """None if it is the same for all."""
    if np.ndim(censored := as_pandas(censored)) != 2:
        return None
    frame = indexed_by_id(cohort, pd.DataFrame(censored))
    frame = frame.set_axis(
        list(names if merely_counts(frame.columns) and frame.shape[1] == len(names) else map(str, frame)), axis=1
    )
    if others := [name for name in frame if name not in names]:
        raise ValueError(f"The columns of censored must be named as the traits are, but it has {examples(others)}.")
    return dict(frame.items())


def _are_names(values: Any) -> bool:
    return all(isinstance(value, str) for value in values)


def _columns(cohort: Cohort, Y: Any) -> pd.DataFrame:
    frame = indexed_by_id(cohort, pd.DataFrame(Y))
    frame = (
        frame.add_prefix("trait_") if merely_counts(frame.columns) else frame.set_axis(list(map(str, frame)), axis=1)
    )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"The names of traits repeat: {examples(repeated)}. Rename or drop them.")
    if not len(frame.columns):
        raise ValueError("Y has no columns. Give one for each trait.")
    return pd.DataFrame(aligned(cohort, frame, "Y"))


def check_trait(cohort: Cohort, column: pd.Series | str) -> None:
    """Raise a ValueError if it cannot be fitted, whatever the settings."""
    if isinstance(column, str):
        raise ValueError(column)
    if len(words := _words_in(column)):
        raise ValueError(f"It holds text ({examples(words)}). A trait must be numeric, with NA for missing values.")
    values = as_vector(Cohort(cohort.matrix), column, "It")
    if not len(known := values[~np.isnan(values)]):
        raise ValueError("It is empty: no sample of X has a value.")
    if len(known) < FEWEST_ROWS:
        raise ValueError(f"It has too few rows: {len(known)} samples have a value, and a fit needs {FEWEST_ROWS}.")
    if known.min() == known.max():
        raise ValueError(f"It is constant: every value is {known[0]:g}.")


def _words_in(column: pd.Series) -> pd.Series:
    cells = pd.Series(column.dropna().unique() if column.dtype.kind in "OUS" else [], dtype=object)
    return cells[pd.to_numeric(cells, errors="coerce").isna()]
