"""The command `fit`."""

import os
import re
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..data.aligning import as_covariates, as_labels
from ..data.cohort import Cohort
from ..estimator import DaskFSQR
from ..estimator.settings import check_settings
from ..estimator.training import response, sample_weights, usable_rows
from ..loading import AnyModel
from ..opening.sources import open_by_columns
from ..stats.conformal import ConformalInterval
from ..stats.distribution import CalibratedQuantiles
from ..stats.distribution.planning import by_names, check_lender, with_subgroups
from ..tables.cells import TableOptions
from ..tables.feature_values import read_factors, read_groups
from ..tables.filters import Filters
from ..tables.lists import listed
from ..tables.phenotypes import with_tables
from .clusters import chosen_cluster
from .common import filtered, pick, progress
from .outputs import check_outputs
from .summary import fit_table, model_facts, show

NOT_CONVERGED = 3


def fit(args: Namespace) -> int:
    check_outputs([args.out], args)
    options = TableOptions(**pick(args, TableOptions))
    cohort = training_cohort(args, options)
    model = _unfitted(args, cohort, options)
    check_columns(cohort, args)
    held = {} if args.distribution else {"validation": _rows(cohort, args.validation, "validation", options)}
    began = time.perf_counter()
    with chosen_cluster(args, cohort), _noting_warnings() as raised:
        model.fit(cohort, sample_weight=args.sample_weight, folds=args.folds, **held)
        model.save(args.out)
    show(model_facts(model) | {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}, fit_table(model))
    return NOT_CONVERGED if ConvergenceWarning in raised else 0


@contextmanager
def _noting_warnings() -> Iterator[set[type]]:
    """Their categories. Each is still shown at once, since a job may be killed before its end."""
    categories, shown = set(), warnings.showwarning

    def note(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        categories.add(category)
        shown(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield categories


def training_cohort(args: Namespace, options: TableOptions) -> Cohort:
    others = [name for name in (args.sample_weight, args.folds) if name]
    cohort = open_by_columns(args.store, None, options, Filters(**pick(args, Filters)))
    also = [*others, *(getattr(args, "by", None) or ())]
    cohort = with_tables(cohort, args.pheno, args.covar, args.response, options, args.covariates, also)
    if args.folds is not None and args.folds.isdecimal() and args.folds not in cohort.phenotypes:
        raise ValueError(f"--folds names a column. For {args.folds} random folds, use --cv {args.folds}.")
    if args.covariates is None:
        cohort = replace(cohort, covariates=tuple(name for name in cohort.covariates if name not in others))
    if args.pheno and re.fullmatch(r"PHENO\d+", name := cohort.response or ""):
        own = f"{name} of {os.path.basename(args.pheno[0])}"  # or it would pass for the trait of any .fam file
        cohort = replace(cohort, phenotypes=cohort.phenotypes.rename(columns={name: own}), response=own)
    return filtered(cohort, args, options)


def check_columns(cohort: Cohort, args: Namespace) -> None:
    """A wrong name must fail before any job is submitted."""
    usable_rows(response(cohort, None), as_covariates(cohort, None), sample_weights(cohort, args.sample_weight))
    if args.folds is not None:
        as_labels(cohort, args.folds, "folds")


def _unfitted(args: Namespace, cohort: Cohort, options: TableOptions) -> AnyModel:
    params = {name: value for name in DaskFSQR().get_params() if (value := getattr(args, name, None)) is not None}
    params |= {name: params[name][0] for name in ("tau", "alpha") if len(params.get(name, ())) == 1}
    if args.groups:
        params |= {"groups": read_groups(args.groups, cohort, options), "penalty": args.penalty or "group"}
    if args.penalty_factor:
        params["penalty_factor"] = read_factors(args.penalty_factor, cohort, options)
    estimator = DaskFSQR(**params, n_threads=args.threads, progress=progress(args))
    if args.distribution:
        return _unfitted_distribution(args, estimator, cohort)
    if args.by or args.ridge is not None:
        raise ValueError("--by, --ridge and --no-ridge apply only with --distribution.")
    uses_folds = args.folds is not None and (args.coverage is None or args.selection != "hbic")
    with warnings.catch_warnings(action="ignore"):  # the fit will give them
        check_settings(estimator.get_params(), args.validation is not None, uses_folds).family(cohort)
    if args.coverage is None and args.calibration is not None:
        raise ValueError("--calibration applies only with --coverage.")
    if args.coverage is None:
        return estimator
    if args.tau and len(args.tau) == 1:
        raise ValueError(
            "An interval needs two levels. With --coverage, leave out --tau, or give it the bounds' levels too."
        )
    calibration = 0.2 if args.calibration is None else _rows(cohort, args.calibration, "calibration", options)
    return ConformalInterval(estimator, args.coverage, calibration, random_state=estimator.random_state)


def _unfitted_distribution(args: Namespace, estimator: DaskFSQR, cohort: Cohort) -> CalibratedQuantiles:
    for name in "tau", "coverage", "calibration", "validation":
        if getattr(args, name) is not None:
            raise ValueError(
                f"--{name} does not go with --distribution, which makes its own splits and gives every level. "
                "Ask fsqr predict for levels and intervals."
            )
    with warnings.catch_warnings(action="ignore"):  # the fit will give them
        check_lender(estimator).family(cohort)
    with_subgroups(cohort, as_covariates(cohort, None), by_names(args.by))
    return CalibratedQuantiles(estimator, by=args.by, random_state=estimator.random_state, ridge=args.ridge)


def _rows(cohort: Cohort, choice: float | str | None, name: str, options: TableOptions) -> Any:
    """A fraction as it is, and a file of sample IDs as a mask."""
    return listed(cohort, "sample_id", choice, name, options) if isinstance(choice, str) else choice
