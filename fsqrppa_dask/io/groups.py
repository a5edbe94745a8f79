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
    labels = pd.Series(labels) if isinstance(labels, Mapping) else labels
    if (
        isinstance(labels, pd.Series)
        and "feature_id" in cohort.features
        and not isinstance(labels.index, pd.RangeIndex)
    ):
        labels = _by_feature_id(pd.Index(cohort.features["feature_id"]), labels)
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


def _by_feature_id(ids: pd.Index, labels: pd.Series) -> pd.Series:
    if ids.equals(as_text(labels.index)):
        return labels
    pairs = pd.DataFrame({"id": as_text(labels.index), "label": labels.to_numpy(object)}).dropna().drop_duplicates()
    if (twice := pairs["id"].duplicated(keep=False)).any():
        first = pairs["id"][twice].iloc[0]
        raise ValueError(
            f"Groups overlap: {first!r} is in {examples(pairs['label'][pairs['id'] == first])}; in all "
            f"{pairs['id'][twice].nunique()} features are in several. Put each in one group, or merge those groups."
        )
    if not ids.isin(pairs["id"]).any():
        raise ValueError(
            f"No feature of groups ({examples(pairs['id'])}) is among those of X ({examples(ids)}). Use the same IDs."
        )
    if len(repeated := ids[ids.duplicated() & ids.isin(pairs["id"])]):
        raise ValueError(
            f"Several features of X are called {examples(repeated.unique())}. "
            "Give groups one label per feature instead."
        )
    return pairs.set_index("id")["label"].reindex(ids)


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


def read_feature_table(path: str, cohort: Cohort, options: TableOptions) -> pd.Series:
    """Labels as text, by feature ID."""
    rows = _feature_rows(TextTable(path, options.encoding), cohort)
    return pd.Series([row.cells[1] for row in rows], [row.cells[0] for row in rows], dtype=object)


def read_factors(path: str, cohort: Cohort, options: TableOptions) -> Floats:
    """A number for every feature; 1 for those that the table leaves out."""
    table, factors = TextTable(path, options.encoding), {}  # type: TextTable, dict[str, float]
    rows = _feature_rows(table, cohort)
    mark = decimal_mark(table, (row.cells[1] for row in rows), options)
    for line, (name, cell) in rows:
        if (number := to_number(cell, mark)) is None:
            raise not_a_number(path, line, "factor", cell, mark)
        if factors.setdefault(name, number) != number:
            raise ValueError(f"{path}, line {line}: {name!r} already has another factor. Give it one.")
    return cohort.features["feature_id"].map(factors).fillna(1.0).to_numpy(float)
