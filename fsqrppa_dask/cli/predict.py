"""The commands that apply a model to a cohort: `predict` and `evaluate`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort, examples
from ..models.applying import apply
from ..models.base import Model, Wanted
from ..models.evaluation import Trial
from ..models.files import read_model
from ..opening.filters import Filters
from ..opening.sources import open_source
from ..tables.cells import TableOptions
from ..tables.phenotypes import column_names, with_tables
from .clusters import chosen_cluster
from .common import filtered, pick, resources, write_table
from .journal import note
from .outputs import check_outputs
from .summary import evaluation_table


def predict(args: Namespace) -> None:
    check_outputs([args.out, args.matches], args)
    model, wanted = read_model(args.model), Wanted(args.tau, args.coverage, args.above, args.below, args.rearrange)
    model.levels(wanted)
    cohort = cohort_for(model, args.source, args)
    if args.matches:
        write_table(model.match_features(cohort), args.matches)
    with chosen_cluster(args):
        scored = apply(model.scores, cohort, None, resources(args), args.min_overlap)
    table = pd.DataFrame(model.predictions(scored, wanted))
    table.insert(
        0, "IID", cohort.samples["sample_id"] if "sample_id" in cohort.samples else np.arange(1, len(table) + 1)
    )
    if "family_id" in cohort.samples and table["IID"].duplicated().any():
        table.insert(0, "FID", cohort.samples["family_id"])
    write_table(table, args.out)


def evaluate(args: Namespace) -> None:
    check_outputs([args.out], args)
    model, wanted = read_model(args.model), Wanted(args.tau, args.coverage)
    model.levels(wanted)
    if args.tau is not None and args.coverage is not None:
        raise ValueError("Give --coverage or --tau, not both.")
    cohort = cohort_for(model, args.source, args)
    with chosen_cluster(args):
        results = Trial.of(model, cohort, args.response, None, wanted, resources(args)).judge(
            args.by or model.subgroups
        )
    write_table(evaluation_table(results).map(lambda v: float(f"{v:.6g}") if isinstance(v, float) else v), args.out)


def cohort_for(model: Model, source: Any, args: Namespace) -> Cohort:
    """The source, with the model's covariates and where it is scored the response and subgroups."""
    fitted, options = model.scores, TableOptions(**pick(args, TableOptions))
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
    cohort = open_source(source, options, aside, shared, None, fitted.int8_as, Filters(**pick(args, Filters)))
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
    return fitted.on_our_strand(cohort) if args.flip_strand else cohort
