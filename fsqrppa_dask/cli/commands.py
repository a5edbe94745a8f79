"""What each command does. A command returns its exit code, or nothing for success."""

import os
import re
import sys
import time
import warnings
import zipfile
from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from ..data.aligning import as_covariates, as_labels
from ..data.cohort import Cohort, examples
from ..disk.atomic import check_vacant, check_writable
from ..disk.locations import locate
from ..estimator import DaskFSQR
from ..estimator.settings import check_settings
from ..estimator.training import response, sample_weights, usable_rows
from ..loading import load_model
from ..opening import convert as converting
from ..opening.sources import open_source
from ..persist.store import open_zarr
from ..simulate import biobank
from ..stats.conformal import ConformalInterval, estimator_of
from ..tables.cells import TableOptions
from ..tables.feature_values import read_factors, read_groups
from ..tables.filters import Filters, apply_filters, listed
from ..tables.output import table_text, write_text
from ..tables.phenotypes import column_names, read_columns, with_tables
from .clusters import chosen_cluster
from .summary import column_table, level_table, model_facts, show, store_facts

NOT_CONVERGED = 3


def _pick(args: Namespace, kind: type) -> dict[str, Any]:
    return {field.name: getattr(args, field.name, None) for field in fields(kind)}


def _filtered(cohort: Cohort, args: Namespace, options: TableOptions) -> Cohort:
    return apply_filters(cohort, Filters(**_pick(args, Filters)), options, _progress(args))


def _progress(args: Namespace) -> bool | None:
    return False if args.quiet else None


def _check_outputs(outputs: list[str | None], inputs: list[Any]) -> None:
    for output in filter(None, outputs):
        check_writable(output)
        if os.path.exists(output) and any(
            isinstance(path, str) and os.path.exists(path) and os.path.samefile(output, path) for path in inputs
        ):
            raise ValueError(f"{output} is also an input. Write to another file.")


def _write_table(frame: pd.DataFrame, path: str | None) -> None:
    if path in (None, "-"):
        sys.stdout.write(table_text(frame))
    else:
        write_text(path, table_text(frame, "," if path.lower().endswith((".csv", ".csv.gz")) else "\t"))


def convert(args: Namespace) -> None:
    tables = {
        name: getattr(args, name) for name in ("pheno", "covar", "response", "covariates", "n_blocks", "overwrite")
    }
    check_vacant(locate(args.store), args.overwrite)
    with chosen_cluster(args):
        converting.convert(
            args.source,
            args.store,
            **tables,
            **_pick(args, TableOptions),
            **_pick(args, Filters),
            progress=_progress(args),
        )
    show(store_facts(open_zarr(args.store)))


def simulate(args: Namespace) -> None:
    check_vacant(locate(args.store), args.overwrite)
    _check_outputs([args.truth], [])
    made = biobank(
        args.samples,
        args.variants,
        n_causal=args.causal,
        heritability=args.heritability,
        missing=args.missing,
        seed=args.seed,
    )
    with chosen_cluster(args):
        converting.write_store(
            args.store, made.cohort, n_blocks=args.n_blocks, overwrite=args.overwrite, progress=_progress(args)
        )
    if args.truth:
        _write_table(made.truth, args.truth)
    show(store_facts(open_zarr(args.store)))


def info(args: Namespace) -> None:
    if os.path.isfile(args.path) and not zipfile.is_zipfile(args.path):
        raise ValueError(
            f"{args.path} is not a model or a store, or is damaged. fsqr convert makes a store of a source."
        )
    if os.path.isfile(args.path):
        model = load_model(args.path)
        show(model_facts(model), level_table(model))
    else:
        cohort = open_zarr(args.path)
        show(store_facts(cohort), column_table(cohort))


def fit(args: Namespace) -> int:
    tables = [args.pheno, args.covar, args.groups, args.penalty_factor, args.validation, args.calibration]
    _check_outputs([args.out], [*tables, *_pick(args, Filters).values()])
    options = TableOptions(**_pick(args, TableOptions))
    cohort = _training_cohort(args, options)
    model = _unfitted(args, cohort, options)
    _check_columns(cohort, args)
    validation, began = _rows(cohort, args.validation, "validation", options), time.perf_counter()
    with chosen_cluster(args, args.store), warnings.catch_warnings(record=True) as raised:
        try:
            model.fit(cohort, sample_weight=args.sample_weight, validation=validation, folds=args.folds)
            model.save(args.out)
        finally:
            for warning in raised:
                print(f"fsqr: warning: {warning.message}", file=sys.stderr)
    show(model_facts(model) | {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}, level_table(model))
    return NOT_CONVERGED if any(warning.category is ConvergenceWarning for warning in raised) else 0


def _training_cohort(args: Namespace, options: TableOptions) -> Cohort:
    cohort = with_tables(open_zarr(args.store), args.pheno, args.covar, args.response, options, args.covariates)
    if args.folds is not None and args.folds.isdecimal() and args.folds not in cohort.phenotypes:
        raise ValueError(f"--folds names a column. For {args.folds} random folds, use --cv {args.folds}.")
    if args.covariates is None:
        others = (args.sample_weight, args.folds)
        cohort = replace(cohort, covariates=tuple(name for name in cohort.covariates if name not in others))
    if args.pheno and re.fullmatch(r"PHENO\d+", name := cohort.response or ""):
        own = f"{name} of {os.path.basename(args.pheno)}"  # or it would pass for the trait of any .fam file
        cohort = replace(cohort, phenotypes=cohort.phenotypes.rename(columns={name: own}), response=own)
    return _filtered(cohort, args, options)


def _check_columns(cohort: Cohort, args: Namespace) -> None:
    """A wrong name must fail before any job is submitted."""
    usable_rows(response(cohort, None), as_covariates(cohort, None), sample_weights(cohort, args.sample_weight))
    if args.folds is not None:
        as_labels(cohort, args.folds, "folds")


def _unfitted(args: Namespace, cohort: Cohort, options: TableOptions) -> DaskFSQR | ConformalInterval:
    params = {name: value for name in DaskFSQR().get_params() if (value := getattr(args, name, None)) is not None}
    params |= {name: params[name][0] for name in ("tau", "alpha") if len(params.get(name, ())) == 1}
    if args.groups:
        params |= {"groups": read_groups(args.groups, cohort, options), "penalty": args.penalty or "group"}
    if args.penalty_factor:
        params["penalty_factor"] = read_factors(args.penalty_factor, cohort, options)
    estimator = DaskFSQR(**params, n_threads=args.threads, progress=_progress(args))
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


def _rows(cohort: Cohort, choice: float | str | None, name: str, options: TableOptions) -> Any:
    """A fraction as it is, and a file of sample IDs as a mask."""
    return listed(cohort, "sample_id", choice, name, options) if isinstance(choice, str) else choice


def predict(args: Namespace) -> None:
    _check_outputs([args.out, args.matches], [args.model, args.covar, *args.source, *_pick(args, Filters).values()])
    model, options = load_model(args.model), TableOptions(**_pick(args, TableOptions))
    estimator = estimator_of(model).set_params(n_threads=args.threads)
    fitted = estimator._model
    names = [coding.name for coding in fitted.codings]
    if args.covar and not names:
        raise ValueError("The model has no covariates, so --covar has no use. Leave it out.")
    labelled = [coding.name for coding in fitted.codings if coding.categories is not None]
    options = replace(options, categorical=[*options.categorical, *labelled])
    cohort = open_source(
        args.source, options, names, set(column_names(args.covar, options)) - set(names), genotypes=fitted.genotypes
    )
    if not args.covar:
        fitted.covariates_in(cohort)  # fails now, with the remedy, if the source lacks any
    elif not set(names) & set(given := read_columns(cohort, args.covar, options, "COVAR")[0]):
        raise ValueError(f"{args.covar} has {examples(given)}, and none of the model's covariates ({examples(names)}).")
    cohort = _filtered(with_tables(cohort, None, args.covar, None, options), args, options)
    if args.matches:
        _write_table(estimator.match_features(cohort), args.matches)
    with chosen_cluster(args):
        quantiles = estimator.predict(cohort, rearrange=args.rearrange, min_overlap=args.min_overlap)
    quantiles = quantiles.reshape(len(quantiles), -1)
    table = pd.DataFrame(quantiles, columns=fitted.levels)
    if isinstance(model, ConformalInterval):
        table[["lower", "upper"]] = model._bounds(quantiles)
    table.insert(
        0, "IID", cohort.samples["sample_id"] if "sample_id" in cohort.samples else np.arange(1, len(table) + 1)
    )
    if "family_id" in cohort.samples and table["IID"].duplicated().any():
        table.insert(0, "FID", cohort.samples["family_id"])
    _write_table(table, args.out)


def features(args: Namespace) -> None:
    _check_outputs([args.out], [args.model])
    _write_table(estimator_of(load_model(args.model)).selected_features(), args.out)


def export(args: Namespace) -> None:
    _check_outputs([args.out], [args.model])
    model = load_model(args.model)
    written = estimator_of(model).export(args.out, args.format, ids=args.ids, genome_build=args.genome_build)
    facts = {"Written": ", ".join(map(str, written))}
    if args.format == "plink":
        columns = f"3-{2 + len(estimator_of(model)._model.taus)}".removesuffix("-3")
        naming = "--set-all-var-ids '@:#:$1:$2' " if args.ids == "position" else ""
        facts["Score with"] = (
            f"plink2 --bfile COHORT {naming}--read-freq {written[1]} --score {written[0]} 1 2 "
            "header-read cols=+scoresums "
            f"--score-col-nums {columns}"
        )
    if isinstance(model, ConformalInterval):
        facts["Interval"] = (
            f"add {model.corrections_[0]:+.10g} to the lowest level's prediction and "
            f"{model.corrections_[1]:+.10g} to the highest's"
        )
    show(facts)


def report(args: Namespace) -> None:
    from .report import report_page

    lists = _pick(args, Filters).values()
    _check_outputs([args.out], [args.model, *lists])
    if args.test is None and any(lists):
        raise ValueError("--keep, --remove, --extract and --exclude apply to the cohort of --test. Give that too.")
    cohort = None if args.test is None else _filtered(open_zarr(args.test), args, TableOptions())
    write_text(args.out, report_page(load_model(args.model), cohort))


def demo(args: Namespace) -> None:
    from .demo import run_demo

    run_demo(_progress(args))
