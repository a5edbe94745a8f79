"""Lists of samples or variants: IDs, or files with one on each line, perhaps among other columns."""

import csv
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Mask
from ..data.cohort import Cohort, examples
from ..data.ids import restore_ids
from .cells import TableOptions, is_id_name
from .text import read_lines, split_lines

LEAVE_OUT = ("remove", "exclude")
_PLACES = {"sample_id": (1, 2, 0), "feature_id": (0, 1, 2)}
"""Where on a line the ID may stand, the likeliest first. A .bim has it second, and a .pvar third."""
_HEADINGS = {"sample_id": ("IID", "ID_2"), "feature_id": ("ID", "SNP", "RSID", "VARIANT_ID", "FEATURE_ID")}


class _Reading(NamedTuple):
    """One way to take a list: for each line its ID, and the cell before that, which may be the family."""

    ids: list[str]
    families: list[str | None]
    may_number_rows: bool = False
    is_named: bool = False


def listed(cohort: Cohort, field: str, source: Any, name: str, options: TableOptions, quiet: bool = False) -> Mask:
    """The samples or features that the list called `name` holds. Several files are combined."""
    frame = cohort.samples if field == "sample_id" else cohort.features
    if field not in frame:
        raise ValueError(f"{name} needs IDs to go by, and {cohort.origin} has none.")
    known = set(frame[field])
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not sources or not (isinstance(source, str) or all(_is_file(item, known) for item in sources)):
        rows = [list(map(str, item)) if isinstance(item, tuple) else [str(item)] for item in sources]
        return _found(frame, field, list(_readings(rows, field)), name, name, quiet)
    masks = []
    for path in sources:
        lines = [line.strip("\r\n") for line in read_lines(os.path.expanduser(path), options.encoding)]
        splits = list(_splits(lines))
        readings = [reading for rows in splits for reading in _readings(rows, field)]
        readings += [_every_cell(rows) for rows in splits if _runs_on(rows, field, known)]
        masks.append(_found(frame, field, readings, name, path, quiet))
    return np.any(masks, axis=0)


def _is_file(item: Any, known: set[str]) -> bool:
    return isinstance(item, os.PathLike) or (isinstance(item, str) and item not in known and os.path.isfile(item))


def _splits(lines: list[str]) -> Iterator[list[list[str]]]:
    """An ID may hold spaces or commas, so no one way to split the lines is always right."""
    lines = [line.strip() for line in lines if line.strip() and not line.startswith("##")]
    text = "".join(lines)
    yield [[line] for line in lines]
    for separator in "\t", ",", ";", "|", " ":
        if separator in text or (separator == " " and ('"' in text or "\t" in text or "\xa0" in text)):
            with suppress(csv.Error):
                yield [row.cells for row in split_lines(lines, separator)]
    if " " in text:
        yield [line.split(None, 1) for line in lines]
        yield [[" ".join(words[len(words) // 2 :])] for words in map(str.split, lines)]


def _readings(rows: list[list[str]], field: str) -> Iterator[_Reading]:
    """A header decides the column. Above R's row names it is one cell short."""
    header, places = [cell.lstrip("#").upper() for cell in rows[0]] if rows else [], _PLACES[field]
    named = [j for j, cell in enumerate(header) if cell in _HEADINGS[field]]
    named = named or [j for j, cell in enumerate(header) if field == "sample_id" and is_id_name(cell)]
    width = max(map(len, rows), default=1)
    numbered = width > 1 and all(row[0] == str(i) for i, row in enumerate(rows, 1))
    for place in [named[0] + (len(rows[-1]) == len(header) + 1)] if named else [j for j in places if j < width]:
        at = [(row, min(place, len(row) - 1)) for row in rows]
        ids, families = [row[j] for row, j in at], [row[j - 1] if j else None for row, j in at]
        yield _Reading(ids, families, numbered and not place, bool(named))


def _runs_on(rows: list[list[str]], field: str, known: set[str]) -> bool:
    """Whether these are IDs side by side, and no table. Two of samples would be FID and IID."""
    if field == "sample_id":
        return len(rows) == 1 and len(rows[0]) > 2 and known.issuperset(filter(None, rows[0]))
    return len(rows) == 1 or all(sum(cell in known for cell in row) > 2 * len(row) / 3 for row in rows)


def _every_cell(rows: list[list[str]]) -> _Reading:
    cells = [cell for row in rows for cell in row if cell]
    return _Reading(cells, [None] * len(cells))


def _check_families(frame: pd.DataFrame, best: _Reading, what: object) -> None:
    """Numbers beside a column of numeric IDs can be IDs by chance."""
    family_of = dict(zip(frame["sample_id"], frame["family_id"], strict=True))
    pairs = [(first, second) for first, second in zip(best.families, best.ids, strict=True) if second in family_of]
    numbered = [first for first, _ in pairs] == [str(i + 1) for i in range(len(pairs))]
    if pairs and not numbered and all(a in family_of and a not in (b, family_of[b]) for a, b in pairs):
        raise ValueError(
            f"In {what}, two columns hold sample IDs, as in {pairs[0]}, and the first is not the family of the second. "
            "Write IID above the one that is meant."
        )


def _found(frame: pd.DataFrame, field: str, readings: list[_Reading], name: str, what: object, quiet: bool) -> Mask:
    ids, known = frame[field], set(frame[field])
    counts = [len(known.intersection(own.ids)) / (1 + own.may_number_rows) for own in readings]
    if not any(counts):  # every ID may have been rewritten
        numbers = {text.lstrip("0") for text in known}
        counts = [len(numbers & {text.lstrip("0").removesuffix(".0") for text in own.ids}) for own in readings]
    best = readings[int(np.argmax(counts))]
    if "family_id" in frame and ids.is_unique and not best.is_named:
        _check_families(frame, best, what)
    given = restore_ids(pd.Index(best.ids, dtype=object), known, what)
    found = ids.isin(given).to_numpy()
    if "family_id" in frame and ids.duplicated().any():
        pairs = set(zip(best.families, given, strict=True))
        found = np.array(
            [(family, i) in pairs or (None, i) in pairs for family, i in zip(frame["family_id"], ids, strict=True)]
        )
    if not found.any():
        message = f"None of the IDs of {name} ({examples(readings[0].ids)}) is among those of X ({examples(ids)})."
        if name not in LEAVE_OUT:
            raise ValueError(f"{message} IDs are compared as text; use the same in both.")
        log.log(logging.DEBUG if quiet else logging.WARNING, "%s", message)
    elif not quiet and len(strangers := given[~given.isin(known)]) > 1:
        log.info("%s: %d IDs are not in X (%s).", what, len(strangers), examples(strangers))
    return found
