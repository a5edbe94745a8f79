"""Phenotype and covariate tables, joined to the samples of a cohort."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Indices, PathLike
from ..data.aligning import as_covariates
from ..data.cohort import Cohort, as_text, examples, match_ids
from .cells import (
    MISSING,
    PEDIGREE,
    TableOptions,
    decimal_mark,
    header_names,
    is_id_name,
    is_numeric,
    parse_column,
    without_minus_nine,
)
from .text import Row, TextTable, extent, is_plink_id, read_lines

MOST_CELLS = 30_000_000
FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]


class SampleTable:
    """The cells of a table with a row per sample, as text. `known` are sample IDs that help to find its layout."""

    def __init__(self, path: PathLike, options: TableOptions, known: set[str], stem: str = "PHENO") -> None:
        suffix = os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]
        self._table = TextTable(path, options.encoding, spaced=suffix in (".fam", ".psam"))
        self._options, self._known, self.path = options, known, self._table.path
        head, self._is_pedigree = self._table.head, suffix in (".fam", ".psam")
        is_fam = suffix == ".fam" or (suffix == ".psam" and not is_plink_id(head[0].cells[0]))
        header = None if is_fam else self._find_header(head)
        if header is None:
            first_line = head[0].line
            width = max(extent(row.cells) for row in head if len(row.cells) == len(head[0].cells))
        else:
            names = header_names(self._table, head[header], head[header + 1 :])
            first_line, width = head[header].line + 1, len(names)
        self._read(first_line, width)
        if header is None:
            ids = FAM_COLUMNS if is_fam else self._unnamed_ids()
            if width < len(ids):
                raise ValueError(f"{self.path} has {width} columns, but a .fam file has at least {len(ids)}.")
            names = ids + [f"{stem}{i + 1}" for i in range(width - len(ids))]
        self.names = [name.upper() if name.upper() in ("FID", "IID") else name for name in names]
        self._plink_style = "IID" in self.names

    def column(self, name: str) -> pd.Index:
        return pd.Index(self._cells[self.names.index(name)], dtype=object)

    def id_column(self) -> str | None:
        """The one that the user names, else IID, else the one that matches the samples."""
        if self._options.id_column in self.names:
            return self._options.id_column
        if "IID" in self.names:
            return "IID"
        named = [name for name in self.names if is_id_name(name)]
        matches = {
            name: len(self._known.intersection(self.column(name)))
            for name in self.names
            if name not in PEDIGREE - {"FID"}
        }
        matching = [name for name, count in matches.items() if count > max(matches.values()) / 2]
        candidates = (
            [name for name in matching if name in named]
            or named[:1]
            or [name for name in matching if self._may_be_ids(name)]
        )
        if len({tuple(self.column(name)) for name in candidates}) > 1:
            raise ValueError(
                f"In {self.path}, the columns {examples(candidates)} all hold sample IDs, in different orders. "
                "Name the right one (id_column=, --id-column)."
            )
        return next(iter(candidates), None)

    def values(self, id_column: str | None) -> pd.DataFrame:
        """Every named column but the IDs, as floats or categories."""
        names = [
            name
            for name in self.names
            if name and name != id_column and not (self._plink_style and name in PEDIGREE | {"IID"})
        ]
        cells = {name: self._cells[self.names.index(name)] for name in names}
        declared = set(self._options.categorical)
        if self._is_pedigree or (self._plink_style and "PAT" in self.names):
            declared.add("SEX")
        mark = decimal_mark(
            self._table, (cell for name in names if name not in declared for cell in set(cells[name])), self._options
        )
        columns = {
            name: parse_column(self.path, name, cells[name], self.lines, mark, name in declared) for name in names
        }
        return without_minus_nine(
            pd.DataFrame(columns, index=pd.RangeIndex(len(self.lines))), self.path, self._plink_style, self._options
        )

    def _may_be_ids(self, name: str) -> bool:
        """Counts and row numbers can equal numeric IDs by chance."""
        column = self.column(name)
        numbers_rows = (
            name == "" and column.equals(pd.RangeIndex(1, len(column) + 1).astype(str)) and set(column) != self._known
        )
        return not numbers_rows and column.nunique() > len(column) / 2

    def _find_header(self, head: list[Row]) -> int | None:
        """Its place in `head`. A title with as many words as there are columns may stand above it."""
        names_ids = [
            any(cell == self._options.id_column or is_id_name(cell) for cell in row.cells[:3]) for row in head[:3]
        ]
        if any(names_ids[1:]) and not is_numeric(head[0].cells[-1]) and not self._known.intersection(head[1].cells):
            return names_ids.index(True, 1)
        if names_ids[0]:
            return 0
        if len(head) > 1 and len(head[0].cells) == len(head[1].cells) - 1:
            return 0
        if self._known.intersection(head[0].cells[:2]):
            return None
        body = [row.cells for row in head[1:] if len(row.cells) >= len(head[0].cells)]
        numeric = [j for j in range(len(head[0].cells)) if sum(is_numeric(cells[j]) for cells in body) > len(body) / 2]
        return None if numeric and all(is_numeric(head[0].cells[j]) and head[0].cells[j] for j in numeric) else 0

    def _unnamed_ids(self) -> list[str]:
        """Without a header a table begins with FID and IID, or with the ID alone."""
        first, second = [*self._cells, ()][:2]
        if self._known:
            paired = len(self._known.intersection(second)) >= len(self._known.intersection(first))
        elif all(map(is_numeric, first)):
            return []
        else:
            paired = not all(map(is_numeric, second))
        return ["FID", "IID"] if first == second or (paired and len(self._cells) > 2) else ["IID"]

    def _read(self, first_line: int, width: int) -> None:
        rows = []
        for row in self._table.rows(first_line, width):
            rows.append(row)
            if len(rows) * width > MOST_CELLS:
                raise ValueError(
                    f"{self.path} has more than {MOST_CELLS:,} cells. Cut it down to the columns that you need."
                )
        if not rows:
            raise ValueError(f"{self.path} has a header but no rows.")
        self.lines = [row.line for row in rows]
        self._cells = list(zip(*(row.cells for row in rows), strict=True))


def read_columns(cohort: Cohort, source: Any, options: TableOptions, stem: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns of a file or DataFrame with a row for each sample, and the samples (with any IDs that it brought)."""
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        index = next((name for name in frame if name == options.id_column or str(name).lstrip("#") == "IID"), None)
        frame = frame if index is None else frame.set_index(index).drop(columns=["FID", "#FID"], errors="ignore")
        declared = {name: "category" for name in options.categorical if name in frame}
        return as_covariates(cohort, frame.astype(declared)), cohort.samples
    table = SampleTable(source, options, set(cohort.samples.get("sample_id", ())), stem)
    id_column = table.id_column()
    if "sample_id" in cohort.samples:
        places = _join(cohort, table, id_column)
        return table.values(id_column).reindex(places).reset_index(drop=True), cohort.samples
    if len(table.lines) != cohort.matrix.shape[0]:
        raise ValueError(
            f"X has no sample IDs, so {table.path} must have its {cohort.matrix.shape[0]} rows in order, "
            f"but has {len(table.lines)}. Give X an ID column (id_column=, --id-column)."
        )
    log.warning("X has no sample IDs, so the rows of %s are taken to be in its order.", table.path)
    samples = cohort.samples if id_column is None else pd.DataFrame({"sample_id": table.column(id_column)})
    return table.values(id_column), samples


def _join(cohort: Cohort, table: SampleTable, id_column: str | None) -> Indices:
    wanted = pd.Index(cohort.samples["sample_id"], dtype=object)
    if id_column is None:
        raise ValueError(
            f"No column of {table.path} holds the sample IDs of X ({examples(wanted)}); its first has "
            f"{examples(table.column(table.names[0]))}. IDs are compared as text, so 007 is not 7. "
            "Use the same IDs in both."
        )
    given = table.column(id_column)
    named = np.flatnonzero(~given.isin(MISSING - set(wanted)))
    given = given[named]
    if (given.has_duplicates or wanted.has_duplicates) and "FID" in table.names and "family_id" in cohort.samples:
        wanted, given = pd.Index(cohort.samples["family_id"] + " " + wanted), table.column("FID")[named] + " " + given
    places = match_ids(wanted, given, table.path)
    absent, extra = wanted[places < 0], given[~given.isin(wanted)]
    log.info(
        "%s: %d samples matched; it lacks %d of the cohort, and has %d others.",
        table.path,
        len(wanted) - len(absent),
        len(absent),
        len(table.lines) - len(wanted) + len(absent),
    )
    if len(alike := absent[_loosely(absent).isin(_loosely(extra))]):
        warn(
            f"{len(alike)} samples of X ({examples(alike)}) are not in {table.path}, "
            "which has IDs that differ from theirs only in leading zeros, '.0' or case. "
            "IDs are compared as text, so they get no values."
        )
    return np.where(places < 0, -1, named[places])


def _loosely(ids: pd.Index) -> pd.Index:
    return as_text(ids).str.lower().str.lstrip("0").str.removesuffix(".0")


def with_tables(
    cohort: Cohort,
    pheno: Any,
    covar: Any,
    response: str | None,
    options: TableOptions,
    names: Sequence[str] | None = None,
) -> Cohort:
    """The cohort with the columns of `pheno` and `covar`, which replace any of the same name, and new defaults.

    The covariates are `names`, or those of `covar`, or else stay as they were. If `names` picks none of the columns of
    `covar`, it adds to them.
    """
    tables = {}
    for stem, source in ("PHENO", pheno), ("COVAR", covar):
        if source is not None:
            tables[stem], samples = read_columns(cohort, source, options, stem)
            cohort = replace(cohort, samples=samples)
            if not len(tables[stem].columns):
                raise ValueError(f"{source} has no column besides the IDs.")
    traits, covariates = tables.get("PHENO", pd.DataFrame()), tables.get("COVAR", pd.DataFrame())
    if clashes := [
        name
        for name in covariates
        if name in traits and not traits[name].astype(object).equals(covariates[name].astype(object))
    ]:
        raise ValueError(f"pheno and covar both have {examples(clashes)}, with different values. Rename or remove one.")
    columns = {name: column for frame in (cohort.phenotypes, traits, covariates) for name, column in frame.items()}
    cohort = replace(cohort, phenotypes=pd.DataFrame(columns))
    for name in options.categorical:
        cohort.phenotypes[name] = as_covariates(cohort, cohort.phenotype(name).astype("category"))[name]
    response = _response(cohort, response, None if pheno is None else traits, covariates.columns)
    chosen = [name for name in (cohort.covariates if covar is None else covariates) if name != response]
    if names is not None:
        if response in names:
            raise ValueError(f"{response!r} is both the response and a covariate. Name the covariates without it.")
        adds = covar is not None and len(names) and not covariates.columns.isin(names).any()
        chosen = list({name: cohort.phenotype(name) for name in [*(chosen if adds else []), *names]})
    return replace(cohort, response=response, covariates=tuple(chosen))


def _response(cohort: Cohort, name: str | None, traits: pd.DataFrame | None, covariates: pd.Index) -> str | None:
    """The one that is named, or the only one among new `traits`, or without those the cohort's own."""
    if name is None and traits is not None:
        numeric = [name for name in traits if traits[name].dtype != "category"]
        numeric = numeric if len(numeric) == 1 else [name for name in numeric if name not in covariates]
        return numeric[0] if len(numeric) == 1 or numeric[:1] == ["PHENO1"] else None
    if name is not None and (column := cohort.phenotype(name)).dtype == "category":
        raise ValueError(f"The response {name!r} is text ({examples(column.cat.categories)}). It must be numeric.")
    return name or cohort.response


def read_id_list(source: Any, options: TableOptions) -> list[tuple[str, ...]]:
    """The first two cells of each line of a file, or the items of a sequence."""
    if not isinstance(source, str | os.PathLike):
        return [tuple(map(str, item)) if isinstance(item, tuple) else (str(item),) for item in source]
    lines = (re.sub(r'[",;]', " ", line).split() for line in read_lines(os.path.expanduser(source), options.encoding))
    return [tuple(cells[:2]) for cells in lines if cells]


def column_names(source: Any, options: TableOptions) -> list[str]:
    """The first row of a table, which may be its header; nothing for None."""
    if isinstance(source, str | os.PathLike):
        return TextTable(source, options.encoding).head[0].cells
    frame = pd.DataFrame(source)
    return [] if source is None else [str(name) for name in [*frame.columns, *frame.index.names]]
