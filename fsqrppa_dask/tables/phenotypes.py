"""Phenotype and covariate tables, joined to the samples of a cohort."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._runtime import log, warn
from ..data.aligning import as_covariates
from ..data.censoring import replacing
from ..data.cohort import Cohort, as_text, examples, match_ids, no_such_column
from ..data.ids import restore_ids
from ..data.labelled import as_pandas
from ..data.names import expand_names, marks_of, pick_names, without_marks
from .cells import (
    MISSING,
    PEDIGREE,
    PLINK_RAW,
    TableOptions,
    are_coded_missing,
    is_numeric,
    missing_numbers,
    warn_if_real,
)
from .sample_table import SampleTable
from .text import TextTable

MOST_CELLS = 30_000_000
_ADD_IDS = (
    "If it has none and its rows are in the order of a .fam file, as GEMMA has them, add them: "
    "awk '{print $1, $2}' COHORT.fam | paste -d' ' - TABLE > with_ids.txt"
)

Table: TypeAlias = SampleTable | pd.DataFrame


def with_tables(
    cohort: Cohort,
    pheno: Any,
    covar: Any,
    response: str | None,
    options: TableOptions,
    names: Sequence[str] | None = None,
    also: Collection[str] | None = None,
    patterns: Sequence[str] | None = None,
) -> Cohort:
    """The cohort with the columns of `pheno` and `covar`, which replace any of the same name, and new defaults.

    The covariates are `names`, or those of `covar`, or else stay as they were. If `names` picks none of the columns of
    `covar`, it adds to them. Given `also`, the other columns that will be used, no further ones are read. The
    `patterns` choose its traits, in place of a response.
    """
    cohort = replace(cohort, phenotypes=_without_codes(cohort.phenotypes, options, cohort.origin))
    known = set(cohort.samples.get("sample_id", ()))
    of_traits, of_covariates = (
        [_open(source, options, known, f"{stem}{i + 1}_" if i else stem) for i, source in enumerate(_several(sources))]
        for stem, sources in (("PHENO", pheno), ("COVAR", covar))
    )
    offered = [name for table in (*of_covariates, *of_traits) for name in _names(table)] + list(cohort.phenotypes)
    names = None if names is None else expand_names(names, offered)
    declared = expand_names(options.categorical, offered)
    named = [*filter(None, [response]), *(names or ())]
    if absent := [name for name in named if name not in offered]:
        tables = (of_traits if absent[0] == response else of_covariates) or of_traits or of_covariates
        owner = " or ".join(getattr(table, "path", "The table") for table in tables) or cohort.origin or "X"
        raise no_such_column(
            owner, absent[0], [name for name in dict.fromkeys(offered) if name not in ("", "FID", "IID")]
        )
    picks = any(name in _names(table) for table in of_covariates for name in names or ())
    needed = {*named, *declared, *(also or ()), *(cohort.covariates if names is None and covar is None else ())}
    chosen_traits: dict[str, str | None] = {}
    if patterns is not None:
        usual = [name for table in of_covariates for name in _names(table)] if covar else cohort.covariates
        chosen_traits = _pick_traits(cohort, of_traits, patterns, {*needed, *(() if picks or names == [] else usual)})
    frames, is_named = [], bool(response) or patterns is not None
    for tables, only in (of_traits, needed if is_named else None), (of_covariates, needed if picks else None):
        parts = []
        for table in tables:
            frame, samples = _read(cohort, table, replace(options, categorical=declared), only, also is None, response)
            cohort = replace(cohort, samples=samples)
            parts.append(frame)
            if tables is of_traits and isinstance(table, SampleTable):
                parts += _read_traits(cohort, table, replace(options, categorical=declared), chosen_traits)
        frames.append(_combined(parts))
    traits, covariates = frames
    cohort = replace(cohort, phenotypes=replacing(cohort.phenotypes, _combined(frames)))
    for name in declared:
        cohort.phenotypes[name] = as_covariates(cohort, cohort.phenotype(name).astype("category"))[name]
    if patterns is None:
        response = _response(cohort, response, traits if of_traits else None, covariates.columns)
    chosen = [name for name in (without_marks(covariates) if of_covariates else cohort.covariates) if name != response]
    if any(tuple(_names(table)[:6]) == PLINK_RAW for table in of_covariates):  # it brings the .fam's columns unasked
        unknown = ["SEX"] if "SEX" in covariates and covariates["SEX"].isna().all() else []
        chosen = [name for name in chosen if name not in ("PHENOTYPE", *unknown)]
    if names is not None:
        if response in names:
            raise ValueError(f"{response!r} is both the response and a covariate. Name the covariates without it.")
        adds = of_covariates and names and not picks
        chosen = list({name: cohort.phenotype(name) for name in [*(chosen if adds else []), *names]})
    return replace(cohort, response=response, covariates=tuple(chosen), traits=chosen_traits)


def _pick_traits(
    cohort: Cohort, tables: list[Table], patterns: Sequence[str], spoken_for: Collection[str]
) -> dict[str, str | None]:
    """Where there are tables of traits, a pattern picks only their columns."""
    theirs = [name for table in tables for name in _names(table) if name not in ("", "IID", *PEDIGREE)]
    ids = [table.load(MOST_CELLS, (), False).id_column() for table in tables if isinstance(table, SampleTable)]
    columns = [name for name in theirs if name not in ids] if tables else list(cohort.phenotypes)
    names = pick_names(patterns, columns, spoken_for)
    if absent := [name for name in names if name not in theirs and name not in cohort.phenotypes]:
        owner = " or ".join(getattr(table, "path", "The table") for table in tables) or cohort.origin or "X"
        raise no_such_column(owner, absent[0], columns)
    return dict.fromkeys(names)


def _read_traits(
    cohort: Cohort, table: SampleTable, options: TableOptions, traits: dict[str, str | None]
) -> list[pd.DataFrame]:
    """Some at a time, since text takes far more memory than numbers. One that cannot be read gets its fault."""
    own, width = [name for name in traits if name in table.names], max(MOST_CELLS // (2 * len(table.lines)), 1)
    if len(own) > 1 and options.repeats in ("first", "last"):
        warn(
            f"With many traits, a person's {options.repeats} row is taken even where it lacks a trait that another of "
            "their rows has. repeats='mean' (--repeats mean) uses every value."
        )
    table.faults = dict.fromkeys(own)
    batches = (own[first : first + width] for first in range(0, len(own), width))
    frames = [_read(cohort, table, options, batch, False, own[0] if len(own) == 1 else None)[0] for batch in batches]
    traits |= table.faults
    kept = {*own, *map(marks_of, own)}
    return [frame[[name for name in frame if name in kept]] for frame in frames]


def _without_codes(frame: pd.DataFrame, options: TableOptions, origin: object) -> pd.DataFrame:
    """Numeric columns that were not read from text, with NaN for the codes that the user names."""
    codes = missing_numbers(options)
    numeric = [name for name, column in frame.items() if column.dtype.kind in "iuf"] if frame.columns.is_unique else []
    frame = frame.copy()
    for name in numeric if codes or options.minus_nine else ():
        values = frame[name].to_numpy(float, na_value=np.nan)
        warn_if_real(f"{origin}: in {name!r}", values, options)
        if (coded := np.isin(values, codes + [-9] * bool(options.minus_nine))).any():
            frame[name] = frame[name].mask(coded)
    return frame


def _several(sources: Any) -> list[Any]:
    return [] if sources is None else list(sources) if isinstance(sources, list | tuple) else [sources]


def _open(source: Any, options: TableOptions, known: set[str], stem: str) -> Table:
    if isinstance(source := as_pandas(source), pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    return SampleTable(source, options, known, stem)


def _names(table: Table) -> list[str]:
    return table.names if isinstance(table, SampleTable) else [str(name) for name in table]


def _combined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column that several tables have must agree wherever they both know it."""
    columns: dict[str, pd.Series] = {}
    for name, column in (item for frame in frames for item in frame.items()):
        if (before := columns.setdefault(name, column)) is not column:
            both = before.notna() & column.notna()
            if (before[both].astype(object) != column[both].astype(object)).any():
                raise ValueError(f"Two tables both have {name!r}, with different values. Rename or remove one.")
            kind = "category" if "category" in (before.dtype, column.dtype) else float
            columns[name] = before.astype(object).where(before.notna(), column.astype(object)).astype(kind)
    return pd.DataFrame(columns)


def _read(
    cohort: Cohort, table: Table, options: TableOptions, needed: Collection[str] | None, others: bool,
    response: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:  # fmt: skip
    """Its columns with a row for each sample, and the samples (with any IDs that it brought)."""
    if isinstance(table, pd.DataFrame):
        return _from_frame(cohort, table, options, needed, response), cohort.samples
    id_column = table.load(MOST_CELLS, needed, others).id_column()
    if "sample_id" in cohort.samples:
        _check_ids(cohort, table, id_column, options)
    if not set(table.names) - {"", "FID", id_column}:
        raise ValueError(f"{table.path} has no column besides the IDs.")
    if "sample_id" in cohort.samples:
        return _join(cohort, table, id_column, options.repeats, response), cohort.samples
    if len(table.lines) != cohort.matrix.shape[0]:
        raise ValueError(
            f"X has no sample IDs, so {table.path} must have its {cohort.matrix.shape[0]} rows in order, "
            f"but has {len(table.lines)}. Give X an ID column (id_column=, --id-column)."
        )
    log.warning("X has no sample IDs, so the rows of %s are taken to be in its order.", table.path)
    samples = cohort.samples if id_column is None else pd.DataFrame({"sample_id": table.column(id_column)})
    return table.values(id_column), samples


def _check_ids(cohort: Cohort, table: SampleTable, id_column: str | None, options: TableOptions) -> None:
    """Refuse a table whose IDs are those of the columns of X, or one that has values where its IDs should be."""
    wanted, given = cohort.samples["sample_id"], table.column(id_column or table.names[0])
    if not given.isin(wanted).any() and given.isin(cohort.features.get("feature_id", [])).mean() > 0.5:
        raise ValueError(
            f"The IDs of {table.path} ({examples(given, 3)}) name the columns of {cohort.origin}, so that has a "
            "row for each variant. X needs a row for each sample: transpose it, as pandas does with "
            "read_csv(FILE, index_col=0).T.to_csv('transposed.csv')."
        )
    if table.has_header or wanted.duplicated().any() or not all(map(is_numeric, given.unique())):
        return
    one_each = len(given) == len(wanted) and options.repeats is None
    few_values = given.nunique() <= len(given) / 2 and (one_each or given.nunique() <= 2 < len(given) / 10)
    measured = not given.isin(wanted).any() and given.str.contains(r"\.\d*[1-9]\d*$").any()
    if few_values or measured or (one_each and len(table.names) == 1):
        raise ValueError(
            f"{table.path} seems to have no sample IDs: where they should be, it has "
            f"{examples(given.unique(), 3)}. {_ADD_IDS}"
        )


def _from_frame(
    cohort: Cohort, frame: pd.DataFrame, options: TableOptions, needed: Collection[str] | None, response: str | None
) -> pd.DataFrame:
    index = next((name for name in frame if name == options.id_column or str(name).lstrip("#") == "IID"), None)
    frame = frame.copy() if index is None else frame.set_index(index).drop(columns=["FID", "#FID"], errors="ignore")
    if not len(frame.columns):
        raise ValueError("The table has no column besides the IDs.")
    frame = _without_codes(frame, options, "The table")
    for name in list(frame) if frame.columns.is_unique else ():
        if options.missing:
            frame[name] = frame[name].mask(are_coded_missing(frame[name], options)).infer_objects()
        if needed is not None and str(name) not in needed and "mixed" in pd.api.types.infer_dtype(frame[name]):
            log.warning("Column %r was not asked for, and is left out: it mixes numbers and text.", name)
            del frame[name]
    frame = frame.astype({name: "category" for name in options.categorical if name in frame})
    return as_covariates(cohort, _one_row_each(frame, options.repeats, response))


def _join(
    cohort: Cohort, table: SampleTable, id_column: str | None, repeats: str | None, response: str | None
) -> pd.DataFrame:
    wanted = pd.Index(cohort.samples["sample_id"], dtype=object)
    if id_column is None:
        raise ValueError(
            f"No column of {table.path} holds the sample IDs of X ({examples(wanted)}); its first has "
            f"{examples(table.column(table.names[0]))}. Use the same IDs in both, or name their column (--id-column)."
        )
    named = np.flatnonzero(~table.column(id_column).isin(MISSING - set(wanted)))
    given = restore_ids(table.column(id_column)[named], wanted, table.path)
    if (given.has_duplicates or wanted.has_duplicates) and "FID" in table.names and "family_id" in cohort.samples:
        ours, theirs = pd.Index(cohort.samples["family_id"] + " " + wanted), table.column("FID")[named] + " " + given
        if wanted.has_duplicates or theirs.isin(ours).any():
            wanted, given = ours, theirs
    match_ids(wanted, given.unique(), table.path)  # a wrong file is named before any wrong cell
    values, matched = table.values(id_column).iloc[named].set_axis(given), given.isin(wanted)
    values = _one_row_each(values[matched], repeats, response)
    places = match_ids(wanted, values.index, table.path)
    absent = wanted[places < 0]
    counts = len(wanted) - len(absent), len(absent), len(table.lines) - matched.sum()
    log.info("%s: %d samples matched; it lacks %d of the cohort, and has %d others.", table.path, *counts)
    if len(alike := absent[_loosely(absent).isin(_loosely(given[~matched]))]):
        warn(
            f"{len(alike)} samples of X ({examples(alike)}) are not in {table.path}, "
            "which has IDs that differ from theirs only in leading zeros, '.0', punctuation or case. "
            "IDs are compared as text, so they get no values."
        )
    return values.reset_index(drop=True).reindex(places).reset_index(drop=True)


def _one_row_each(frame: pd.DataFrame, repeats: str | None, response: str | None) -> pd.DataFrame:
    """Rows stay whole, so that covariates belong to the same visit as the response. Those without one come last."""
    if repeats is None or not frame.index.has_duplicates:
        return frame
    log.info("%d samples have several rows; taking the %s.", frame.index[frame.index.duplicated()].nunique(), repeats)
    if response in frame:
        measured = frame[response].notna().to_numpy()
        frame = frame[measured | ~frame.index.isin(frame.index[measured])]
    if repeats != "mean":
        return frame[~frame.index.duplicated(repeats)]
    people = frame.groupby(level=list(range(frame.index.nlevels)), sort=False)
    return people.agg({name: "mean" if frame[name].dtype.kind in "biufM" else "first" for name in frame})


def _loosely(ids: pd.Index) -> pd.Index:
    plain = as_text(ids).str.lower().str.replace(r"^x(?=\d)", "", regex=True).str.lstrip("0").str.removesuffix(".0")
    return plain.str.replace(r"[\W_]", ".", regex=True)


def _response(cohort: Cohort, name: str | None, traits: pd.DataFrame | None, covariates: pd.Index) -> str | None:
    """The one that is named, or the only one among new `traits`, or without those the cohort's own."""
    if name is None and traits is not None:
        numeric = [name for name in traits if traits[name].dtype != "category"]
        numeric = numeric if len(numeric) == 1 else [name for name in numeric if name not in covariates]
        return numeric[0] if len(numeric) == 1 or numeric[:1] == ["PHENO1"] else None
    if name is not None and (column := cohort.phenotype(name)).dtype == "category":
        raise ValueError(f"The response {name!r} is text ({examples(column.cat.categories)}). It must be numeric.")
    return name or cohort.response


def column_names(sources: Any, options: TableOptions) -> list[str]:
    """The first row of each table, which may be its header."""
    names: list[Any] = []
    for source in _several(sources):
        if isinstance(source, str | os.PathLike):
            names += TextTable(source, options.encoding).head[0].cells
        else:
            table = pd.DataFrame(as_pandas(source))
            names += [*table.columns, *table.index.names]
    return list(map(str, names))
