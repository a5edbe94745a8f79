"""Tables that give a group label or a penalty factor for each feature."""

import pandas as pd

from .._runtime import log
from ..data.cohort import Cohort, examples
from .cells import MISSING, TableOptions, decimal_mark, not_a_number, to_number
from .text import Row, TextTable, extent

_VALUE_NAMES = ("group", "gene", "factor")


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
