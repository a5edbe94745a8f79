"""What several commands do with their options."""

import os
import re
import sys
from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from ..data.cohort import Cohort
from ..data.names import expand_names, marks_of
from ..engine.base import Resources
from ..fitting.settings import check_resources
from ..opening.filters import Filters, apply_filters
from ..opening.sources import names_of_few_scores, open_by_columns, open_source
from ..tables.cells import TableOptions
from ..tables.output import table_parts, write_text
from ..tables.phenotypes import column_names, with_tables
from .journal import note

SOME_FAILED = 4


def pick(args: Namespace, kind: type) -> dict[str, Any]:
    return {field.name: getattr(args, field.name, None) for field in fields(kind)}


def unfiltered_cohort(args: Namespace, options: TableOptions) -> Cohort:
    if getattr(args, "traits", None) is not None and args.response is not None:
        raise ValueError("Give --response for one trait or --traits for many, not both.")
    if getattr(args, "traits", None) == []:
        raise ValueError("--traits names nothing. Give names, or a pattern such as '*'.")
    others = [name for name in (args.sample_weight, args.folds, getattr(args, "censored", None)) if name]
    also, filters = [*others, *(getattr(args, "by", None) or ())], Filters(**pick(args, Filters))
    if getattr(args, "distribution", False) and (names := names_of_few_scores(args.store, options)):
        named = expand_names([*(args.covariates or ()), *(args.traits or ())], names)
        aside = {*filter(None, [args.response]), *named, *also}
        shared = {name for table in (args.pheno, args.covar) for name in column_names(table, options)}
        cohort = open_source(args.store, options, aside, shared - aside, filters=filters)
    else:
        cohort = open_by_columns(args.store, None, options, filters)
    cohort = with_tables(
        cohort, args.pheno, args.covar, args.response, options, args.covariates, also, getattr(args, "traits", None)
    )
    if args.folds is not None and args.folds.isdecimal() and args.folds not in cohort.phenotypes:
        raise ValueError(f"--folds names a column. For {args.folds} random folds, use --cv {args.folds}.")
    if args.covariates is None:
        cohort = replace(cohort, covariates=tuple(name for name in cohort.covariates if name not in others))
    return _named_after_file(cohort, args.pheno[0]) if args.pheno else cohort


def _named_after_file(cohort: Cohort, path: str) -> Cohort:
    """Or a column without a name would pass for the trait of any .fam file."""
    unnamed = [name for name in (cohort.response or "", *cohort.traits) if re.fullmatch(r"PHENO\d+", name)]
    new = {name: f"{name} of {os.path.basename(path)}" for name in unnamed}
    new |= {marks_of(old): marks_of(name) for old, name in new.items()}
    return replace(
        cohort,
        phenotypes=cohort.phenotypes.rename(columns=new),
        response=new.get(cohort.response or "", cohort.response),
        traits={new.get(name, name): fault for name, fault in cohort.traits.items()},
    )


def filtered(cohort: Cohort, args: Namespace, options: TableOptions) -> Cohort:
    return apply_filters(cohort, Filters(**pick(args, Filters)), options, progress(args))


def progress(args: Namespace) -> bool | None:
    return False if args.quiet else None


def resources(args: Namespace) -> Resources:
    """With the client that is active."""
    return check_resources({"n_threads": getattr(args, "threads", None)})


def with_ids(cohort: Cohort, table: pd.DataFrame) -> pd.DataFrame:
    """It has a row for each sample."""
    ids = pd.DataFrame({"IID": cohort.samples.get("sample_id", range(1, len(table) + 1))})
    if "family_id" in cohort.samples and ids["IID"].duplicated().any():
        ids.insert(0, "FID", cohort.samples["family_id"])
    return pd.concat([ids.reset_index(drop=True), table], axis=1)


def write_table(frame: pd.DataFrame, path: str | None, digits: int | None = None) -> None:
    """A variant's position is NA where its file has 0 or −9."""
    if "chromosome" in frame and "position" in frame:
        frame = frame.assign(position=frame["position"].astype("Int64").mask(frame["position"] <= 0))
    if path in (None, "-"):
        sys.stdout.writelines(table_parts(frame, "\t", digits))
    else:
        write_text(path, table_parts(frame, "," if path.lower().endswith((".csv", ".csv.gz")) else "\t", digits))
        note(f"Wrote {len(frame):,} rows and {len(frame.columns)} columns to {path}.")
