"""Values given for features: group labels, and penalty factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Floats, Indices, Mask
from .cells import MISSING, TableOptions, decimal_mark, not_a_number, to_number
from .cohort import Cohort, as_text, examples
from .text import Row, TextTable, extent

_VALUE_NAMES = ("group", "gene", "factor")


def number_groups(cohort: Cohort, labels: Any, penalized: Mask) -> Indices:
    """Numbers from 1 for groups of several penalized features, in order of appearance, and 0 for the others.

    `labels` has one entry per feature, or maps feature IDs to labels. A missing label stands alone.
    """
    labels = _in_feature_order(cohort, labels, "groups")
    if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(penalized):
        raise ValueError(
            f"groups must have one label for each of the {len(penalized)} features, or map their IDs to labels."
        )
    try:
        codes, _ = pd.factorize(pd.Series(list(labels), dtype=object).where(penalized))
    except TypeError as error:
        raise ValueError("groups must have a single label for each feature: groups cannot overlap.") from error
    shared = np.bincount(codes + 1)[codes + 1] > 1
    return pd.factorize(np.append(-1, np.where(shared, codes, -1)))[0][1:]


def factors_by_feature(cohort: Cohort, factors: Any) -> Floats:
    """A penalty factor for each feature, from one per feature or by feature ID. A feature that is left out has 1."""
    p = cohort.matrix.shape[1]
    values = np.ones(p) if factors is None else np.array(_in_feature_order(cohort, factors, "penalty_factor"), float)
    if values.shape != (p,):
        raise ValueError(f"penalty_factor has {values.size} values but X has {p} features. Give one for each.")
    return np.nan_to_num(values, nan=1.0)


def is_keyed(values: Any) -> bool:
    """Whether values go with features by ID, not by their order."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    )


def _in_feature_order(cohort: Cohort, values: Any, name: str) -> Any:
    if "feature_id" not in cohort.features and isinstance(values, Mapping):
        raise ValueError(f"{name} maps feature IDs to values, and X has no feature IDs. Give one value per feature.")
    if "feature_id" not in cohort.features or not is_keyed(values):
        return values
    ids, values = pd.Index(cohort.features["feature_id"]), pd.Series(values)
    if ids.equals(as_text(values.index)):
        return values
    pairs = pd.DataFrame({"id": as_text(values.index), "value": values.to_numpy(object)}).dropna().drop_duplicates()
    if len(twice := pairs[pairs["id"].duplicated(keep=False)]):
        first, count = twice["id"].iloc[0], twice["id"].nunique()
        found = examples(twice["value"][twice["id"] == first])
        raise ValueError(
            f"Groups overlap: {first!r} is in {found}; in all {count} features are in several. "
            "Put each in one group, or merge those groups."
            if name == "groups"
            else f"{name} gives {first!r} the values {found}. Give it one."
        )
    _check_overlap(pd.Index(pairs["id"]), ids, name)
    if len(repeated := ids[ids.duplicated() & ids.isin(pairs["id"])]):
        raise ValueError(
            f"Several features of X are called {examples(repeated.unique())}. "
            f"Give {name} one value per feature instead."
        )
    return pairs.set_index("id")["value"].reindex(ids)


def _check_overlap(given: pd.Index, ids: pd.Index, name: str) -> None:
    strangers = given[~given.isin(ids)]
    if len(strangers) == len(given):
        raise ValueError(
            f"No feature of {name} ({examples(given)}) is among those of X ({examples(ids)}). Use the same IDs."
        )
    if len(strangers):
        log.warning("%s: %d IDs are not in X (%s).", name, len(strangers), examples(strangers))


def _feature_rows(table: TextTable, cohort: Cohort) -> list[Row]:
    """An ID and a value from each row that names a feature of X. Of more columns, one must be called as a value is."""
    if "feature_id" not in cohort.features:
        raise ValueError(f"{table.path} names features, and {cohort.origin} has no feature IDs.")
    known, width = set(cohort.features["feature_id"]), max(extent(table.head[0].cells), 2)
    rows = list(table.rows(table.head[0].line, width))
    key = max(range(width), key=lambda j: sum(row.cells[j] in known for row in rows))
    others = [j for j in range(width) if j != key and (width == 2 or rows[0].cells[j].lower() in _VALUE_NAMES)]
    if len(others) != 1:
        raise ValueError(
            f"{table.path} has {width} columns. Keep the IDs and one more, "
            f"or call that one {' or '.join(_VALUE_NAMES)}."
        )
    rows = [Row(line, [cells[key], cells[others[0]]]) for line, cells in rows]
    found = [row for row in rows if row.cells[0] in known]
    if not found:
        raise ValueError(
            f"No ID in {table.path} ({examples(row.cells[0] for row in rows)}) is among those of X "
            f"({examples(cohort.features['feature_id'])}). Each row needs a variant ID and its value."
        )
    if strangers := [row.cells[0] for row in rows[1:] if row.cells[0] not in known]:
        log.warning("%s: %d IDs are not in X (%s).", table.path, len(strangers), examples(strangers))
    return [row for row in found if row.cells[1] not in MISSING]


def read_groups(path: str, cohort: Cohort, options: TableOptions) -> pd.Series:
    """Labels as text, by feature ID."""
    rows = _feature_rows(TextTable(path, options.encoding), cohort)
    return pd.Series([row.cells[1] for row in rows], [row.cells[0] for row in rows], dtype=object)


def read_factors(path: str, cohort: Cohort, options: TableOptions) -> dict[str, float]:
    """Numbers, by feature ID."""
    table = TextTable(path, options.encoding)
    factors: dict[str, float] = {}
    rows = _feature_rows(table, cohort)
    mark = decimal_mark(table, (row.cells[1] for row in rows), options)
    for line, (name, cell) in rows:
        if (number := to_number(cell, mark)) is None:
            raise not_a_number(path, line, "factor", cell, mark)
        if factors.setdefault(name, number) != number:
            raise ValueError(f"{path}, line {line}: {name!r} already has another factor. Give it one.")
    return factors
