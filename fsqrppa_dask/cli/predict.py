"""The commands that apply a model to a cohort: `predict`, `evaluate` and `recalibrate`."""

import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort, examples
from ..estimators.published import matches_of, sums
from ..fitting.trait import Given
from ..methods.recalibrating import recalibrated
from ..models.applying import apply
from ..models.base import Model, Wanted
from ..models.distribution import Distribution
from ..models.evaluation import Trial
from ..models.files import read_model, write_model
from ..models.folder import Folder
from ..opening.filters import Filters
from ..opening.sources import open_source
from ..tables.cells import TableOptions
from ..tables.phenotypes import column_names, with_tables
from ..tables.score_files import read_score_file
from .clusters import chosen_cluster
from .common import filtered, pick, resources, with_ids, write_table
from .journal import note
from .many import Models, column_of, stacked, view
from .outputs import check_outputs
from .summary import evaluation_table, show


def predict(args: Namespace) -> None:
    check_outputs([args.out, args.matches], args)
    wanted = Wanted(args.tau, args.coverage, args.above, args.below, args.rearrange)
    kind = _predict_many if Folder.is_at(args.model) else _predict_one if _is_model(args.model) else _predict_score
    write_table(with_ids(*kind(args, wanted)), args.out)


def _is_model(path: str) -> bool:
    """Or anything else that is no text, for which reading it as a model gives the right error."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        return True
    with open(path, "rb") as file:
        start = file.read(4096)
    return (
        start.startswith(b"PK") or path.endswith(".fsqr") or (b"\n" not in start and not start.startswith(b"\x1f\x8b"))
    )


def _predict_score(args: Namespace, wanted: Wanted) -> tuple[Cohort, pd.DataFrame]:
    try:
        file, options = read_score_file(args.model), TableOptions(**pick(args, TableOptions))
    except ValueError as error:
        raise ValueError(f"{args.model} is not a model, so it was read as a scoring file. {error}") from error
    if wanted != Wanted() or args.covar:
        raise ValueError(
            f"{args.model} is a scoring file, which gives only sums. For levels, intervals or covariates, fit a model "
            "with it: fsqr fit --distribution --score."
        )
    cohort = filtered(open_source(args.source, options, filters=Filters(**pick(args, Filters))), args, options)
    if args.matches:
        write_table(matches_of(file, cohort, args.flip_strand), args.matches)
    with chosen_cluster(args):
        values = sums(file, cohort, resources(args), args.min_overlap, args.flip_strand)
    return cohort, pd.DataFrame(values, columns=file.names)


def _predict_one(args: Namespace, wanted: Wanted) -> tuple[Cohort, pd.DataFrame]:
    model = read_model(args.model)
    model.levels(wanted)
    cohort = view(model, cohort_for([model], args.source, args), args)
    if args.matches:
        write_table(model.match_features(cohort), args.matches)
    with chosen_cluster(args):
        scored = apply(model.scores, cohort, None, resources(args), args.min_overlap)
    return cohort, pd.DataFrame(model.predictions(scored, wanted))


def _predict_many(args: Namespace, wanted: Wanted) -> tuple[Cohort, pd.DataFrame]:
    models = Models(args.model)
    models.check(wanted)
    cohort = cohort_for_many(models, args.source, args)
    if args.matches:
        matches = {name: model.match_features(view(model, cohort, args)) for name, model in models.by_trait.items()}
        write_table(stacked(matches), args.matches)
    with chosen_cluster(args):
        table = models.predictions(cohort, wanted, args, resources(args))
    models.tell()
    return cohort, table


def evaluate(args: Namespace) -> None:
    check_outputs([args.out], args)
    if args.tau is not None and args.coverage is not None:
        raise ValueError("Give --coverage or --tau, not both.")
    table = (_evaluate_many if Folder.is_at(args.model) else _evaluate_one)(args, Wanted(args.tau, args.coverage))
    write_table(table.map(lambda v: float(f"{v:.6g}") if isinstance(v, float) else v), args.out)


def _evaluate_one(args: Namespace, wanted: Wanted) -> pd.DataFrame:
    model = read_model(args.model)
    model.levels(wanted)
    cohort = view(model, cohort_for([model], args.source, args), args)
    with chosen_cluster(args):
        trial = Trial.of(model, cohort, args.response, None, wanted, resources(args), args.censored)
    return evaluation_table(trial.judge(args.by or model.subgroups))


def _evaluate_many(args: Namespace, wanted: Wanted) -> pd.DataFrame:
    models = Models(args.model)
    models.check(wanted)
    cohort = cohort_for_many(models, args.source, args)
    with chosen_cluster(args):
        trials = models.trials(cohort, wanted, args, resources(args))
    models.tell()
    results = {name: trial.judge(args.by or models.by_trait[name].subgroups) for name, trial in trials.items()}
    return stacked({name: evaluation_table(own) for name, own in results.items()})


def recalibrate(args: Namespace) -> None:
    check_outputs([args.out], args)
    if Folder.is_at(args.model):
        raise ValueError(f"{args.model} holds many traits. Give the file of one, which its summary.tsv names.")
    if not isinstance(model := read_model(args.model), Distribution):
        raise ValueError(f"{args.model} is not a distribution. Give a model from fsqr fit --distribution.")
    cohort = view(model, cohort_for([model], args.source, args), args)
    with chosen_cluster(args):
        given = Given(args.response, censored=args.censored)
        model = recalibrated(model, cohort, given, args.by, resources(args), args.min_overlap)
    write_model(model, args.out)
    show(model.facts() | {"Saved": args.out})


def cohort_for_many(models: Models, source: Any, args: Namespace) -> Cohort:
    if getattr(args, "response", None):
        raise ValueError("--response applies to one model. Those in a folder are each scored on their own trait.")
    return cohort_for(list(models.by_trait.values()), source, args, [column_of(name, args) for name in models.by_trait])


def cohort_for(models: list[Model], source: Any, args: Namespace, traits: list[str] | None = None) -> Cohort:
    """The source, with the models' covariates and where it is scored the subgroups, and the response or `traits`."""
    fitted, options = models[0].scores, TableOptions(**pick(args, TableOptions))
    codings = list({coding.name: coding for model in models for coding in model.scores.codings}.values())
    names, pheno = [coding.name for coding in codings], getattr(args, "pheno", None)
    labels, trait = getattr(args, "by", None) or [], getattr(args, "response", None)
    if args.covar and not names and not labels:
        raise ValueError("The model has no covariates, so --covar has no use. Leave it out.")
    labelled = [coding.name for coding in codings if coding.categories is not None]
    options = replace(options, categorical=[*options.categorical, *labelled])
    offered = column_names(pheno, options)
    if trait is None and traits is None and fitted.response in offered:
        trait = fitted.response
    named = [getattr(args, "censored", None) or model.censoring_column for model in models]
    labels = [*labels, *dict.fromkeys(filter(None, named if args.command != "predict" else []))]
    responses = traits or [trait or fitted.response or ""]
    aside = [*names, *labels, *filter(None, responses if args.command != "predict" else [])]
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
    patterns = traits and [name for name in traits if name in offered or (pheno and name.startswith("PHENO"))]
    also = aside if traits is None else [*names, *labels]
    cohort = filtered(with_tables(cohort, pheno, args.covar, trait, options, picked, also, patterns), args, options)
    (n, p), used_features = cohort.matrix.shape, np.unique(np.concatenate([model.scores.support for model in models]))
    note(f"X has {n:,} samples and {p:,} features; the model{'s use' if traits else ' uses'} {len(used_features):,}.")
    return cohort
