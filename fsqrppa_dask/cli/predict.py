"""The commands that apply a model to a cohort: `predict` and `evaluate`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats
from ..data.cohort import Cohort, examples
from ..estimator import DaskFSQR
from ..estimator.settings import check_taus
from ..loading import AnyModel, load_model, scores_of
from ..opening.sources import open_source
from ..persist.export import level_name
from ..stats.conformal import ConformalInterval, estimator_of
from ..stats.distribution import CalibratedQuantiles
from ..stats.distribution.estimator import interval_levels
from ..tables.cells import TableOptions
from ..tables.filters import Filters
from ..tables.phenotypes import column_names, with_tables
from .clusters import chosen_cluster
from .common import applied, filtered, pick, write_table
from .journal import note
from .outputs import check_outputs
from .summary import evaluation_table


def predict(args: Namespace) -> None:
    check_outputs([args.out, args.matches], args)
    model = _model(args, ("tau", "coverage", "above", "below"))
    if isinstance(model, CalibratedQuantiles) and not args.rearrange:
        raise ValueError("The quantiles of a distribution never cross, so --no-rearrange has no use. Leave it out.")
    cohort = cohort_for(model, args.source, args)
    if args.matches:
        write_table(applied(model).match_features(cohort), args.matches)
    with chosen_cluster(args):
        columns = (
            _distribution(model, cohort, args)
            if isinstance(model, CalibratedQuantiles)
            else _levels(model, cohort, args)
        )
    table = pd.DataFrame(columns)
    table.insert(
        0, "IID", cohort.samples["sample_id"] if "sample_id" in cohort.samples else np.arange(1, len(table) + 1)
    )
    if "family_id" in cohort.samples and table["IID"].duplicated().any():
        table.insert(0, "FID", cohort.samples["family_id"])
    write_table(table, args.out)


def evaluate(args: Namespace) -> None:
    check_outputs([args.out], args)
    model = _model(args, ("tau", "coverage"))
    cohort, levels = (
        cohort_for(model, args.source, args),
        {name: value for name in ("tau", "coverage") if (value := getattr(args, name)) is not None},
    )
    if len(levels) > 1:
        raise ValueError("Give --coverage or --tau, not both.")
    by = args.by or (model._model.by if isinstance(model, CalibratedQuantiles) else [])
    with chosen_cluster(args):
        results = model.evaluate(cohort, args.response, by=by, **levels)
    write_table(evaluation_table(results).map(lambda v: float(f"{v:.6g}") if isinstance(v, float) else v), args.out)


def _model(args: Namespace, for_distributions: tuple[str, ...]) -> AnyModel:
    model = load_model(args.model)
    if isinstance(model, CalibratedQuantiles):
        return model.set_params(estimator=DaskFSQR(n_threads=args.threads))
    if given := [name for name in for_distributions if getattr(args, name) is not None]:
        raise ValueError(
            f"--{given[0]} applies to a model from fsqr fit --distribution. This one has only its fitted levels."
        )
    estimator_of(model).set_params(n_threads=args.threads)
    return model


def cohort_for(model: AnyModel, source: Any, args: Namespace) -> Cohort:
    """The source, with the model's covariates and where it is scored the response and subgroups."""
    fitted, options = scores_of(model), TableOptions(**pick(args, TableOptions))
    names, pheno = [coding.name for coding in fitted.codings], getattr(args, "pheno", None)
    labels, trait = getattr(args, "by", None) or [], getattr(args, "response", None)
    if args.covar and not names and not labels:
        raise ValueError("The model has no covariates, so --covar has no use. Leave it out.")
    labelled = [coding.name for coding in fitted.codings if coding.categories is not None]
    options = replace(options, categorical=[*options.categorical, *labelled])
    if trait is None and fitted.response in column_names(pheno, options):
        trait = fitted.response
    aside = [*names, *labels, *filter(None, [trait or fitted.response] if args.command != "predict" else [])]
    shared = {name for table in (pheno, args.covar) for name in column_names(table, options)} - set(aside)
    cohort = open_source(source, options, aside, shared, None, fitted.genotypes, Filters(**pick(args, Filters)))
    given = column_names(args.covar, options)
    used, unnamed = [name for name in [*names, *labels] if name in given], any(n.startswith("COVAR") for n in names)
    if args.covar and not used and not unnamed:
        files = " and ".join(args.covar)
        lacks = f"{files} has {examples(given)}, and none of the model's covariates ({examples(names)})."
        raise ValueError(lacks + fitted.advice_on(given))
    if not args.covar and not pheno:
        fitted.covariates_in(cohort)  # fails now, with the remedy, if the source lacks any
    picked = [name for name in used if name != trait] or None
    cohort = filtered(with_tables(cohort, pheno, args.covar, trait, options, picked, aside), args, options)
    n, p = cohort.matrix.shape
    note(f"X has {n:,} samples and {p:,} features; the model uses {len(fitted.support):,}.")
    return fitted.open(cohort, args.flip_strand)


def _levels(model: DaskFSQR | ConformalInterval, cohort: Cohort, args: Namespace) -> dict[str, Floats]:
    quantiles = estimator_of(model).predict(cohort, rearrange=args.rearrange, min_overlap=args.min_overlap)
    quantiles = quantiles.reshape(len(quantiles), -1)
    columns = dict(zip(scores_of(model).names, quantiles.T, strict=True))
    if isinstance(model, ConformalInterval):
        columns["lower"], columns["upper"] = model._bounds(quantiles).T
    return columns


def _distribution(model: CalibratedQuantiles, cohort: Cohort, args: Namespace) -> dict[str, Floats]:
    """Without any option, the median and the 80% interval."""
    plain = all(getattr(args, name) is None for name in ("tau", "coverage", "above", "below"))
    coverage, taus = 0.8 if plain else args.coverage, check_taus(args.tau or 0.5)
    levels = {level_name(tau): tau for tau in taus}
    if coverage is not None:
        levels["lower"], levels["upper"] = interval_levels(coverage)
    scores, encoded = model._scores(cohort, None, args.min_overlap)
    columns = dict(zip(levels, model._quantiles(scores, encoded, np.array([*levels.values()])).T, strict=True))
    for side, values in ("above", args.above), ("below", args.below):
        columns |= {
            f"{side}_{value:.10g}": model._tail(scores, encoded, value, side == "above") for value in values or ()
        }
    return columns
