"""What several commands do with their options."""

import sys
from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

from ..data.cohort import Cohort
from ..engine.base import Resources
from ..fitting.settings import check_resources
from ..opening.filters import Filters, apply_filters
from ..tables.cells import TableOptions
from ..tables.output import table_parts, write_text
from .journal import note


def pick(args: Namespace, kind: type) -> dict[str, Any]:
    return {field.name: getattr(args, field.name, None) for field in fields(kind)}


def filtered(cohort: Cohort, args: Namespace, options: TableOptions) -> Cohort:
    return apply_filters(cohort, Filters(**pick(args, Filters)), options, progress(args))


def progress(args: Namespace) -> bool | None:
    return False if args.quiet else None


def resources(args: Namespace) -> Resources:
    """With the client that is active."""
    return check_resources({"n_threads": getattr(args, "threads", None)})


def write_table(frame: pd.DataFrame, path: str | None, digits: int | None = None) -> None:
    if path in (None, "-"):
        sys.stdout.writelines(table_parts(frame, "\t", digits))
    else:
        write_text(path, table_parts(frame, "," if path.lower().endswith((".csv", ".csv.gz")) else "\t", digits))
        note(f"Wrote {len(frame):,} rows and {len(frame.columns)} columns to {path}.")
