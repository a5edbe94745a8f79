"""What each command does. A command returns its exit code, or nothing for success."""

import os
import zipfile
from argparse import Namespace
from dataclasses import fields

from ..disk.atomic import check_vacant
from ..disk.locations import locate
from ..estimator.exporting import scoring_command
from ..loading import load_model, scores_of
from ..opening import convert as converting
from ..opening.sources import BY_COLUMNS, open_by_columns
from ..persist.store import open_zarr
from ..simulate import biobank
from ..stats.conformal import ConformalInterval
from ..stats.distribution import CalibratedQuantiles
from ..tables.cells import TableOptions
from ..tables.filters import Filters
from ..tables.output import write_text
from ..tables.sumstats import is_sumstats, read_sumstats
from .clusters import chosen_cluster
from .common import applied, pick, progress, write_table
from .fit import fit
from .journal import noted
from .outputs import check_outputs, exported_files
from .predict import cohort_for, evaluate, predict
from .scan import scan
from .summary import column_table, fit_table, model_facts, show, store_facts

__all__ = ["convert", "demo", "evaluate", "export", "features", "fit", "info", "predict", "report", "scan", "simulate"]
_OF_THE_TEST = ["by", "pheno", "covar", "response", "flip_strand", "keep", "remove", "extract", "exclude"]
_OF_THE_TEST += [field.name for field in fields(TableOptions)]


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
            **pick(args, TableOptions),
            **pick(args, Filters),
            progress=progress(args),
        )
    show(store_facts(open_zarr(args.store)))


def simulate(args: Namespace) -> None:
    check_vacant(locate(args.store), args.overwrite)
    check_outputs([args.truth], args)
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
            args.store, made.cohort, n_blocks=args.n_blocks, overwrite=args.overwrite, progress=progress(args)
        )
    if args.truth:
        write_table(made.truth, args.truth)
    show(store_facts(open_zarr(args.store)))


def info(args: Namespace) -> None:
    is_model = os.path.isfile(args.path) and not args.path.lower().endswith(BY_COLUMNS)
    if is_model and not zipfile.is_zipfile(args.path):
        raise ValueError(
            f"{args.path} is not a model or a store, or is damaged. fsqr convert makes a store of a source."
        )
    if is_model:
        model = load_model(args.path)
        show(model_facts(model), fit_table(model))
    else:
        cohort = open_by_columns(args.path)
        show(store_facts(cohort), column_table(cohort))


def features(args: Namespace) -> None:
    check_outputs([args.out], args)
    write_table(applied(load_model(args.model)).selected_features(), args.out)


def export(args: Namespace) -> None:
    model = load_model(args.model)
    check_outputs(exported_files(model, args), args)
    written = applied(model).export(args.out, args.format, ids=args.ids, genome_build=args.genome_build)
    facts = {"Written": ", ".join(map(str, written))}
    if args.format == "plink" and scores_of(model).ploidy == 2:
        facts["Score with"] = scoring_command(scores_of(model), written[0], written[1], args.ids)
    if isinstance(model, ConformalInterval):
        facts["Interval"] = (
            f"add {model.corrections_[0]:+.10g} to the lowest level's prediction and "
            f"{model.corrections_[1]:+.10g} to the highest's"
        )
    if isinstance(model, CalibratedQuantiles):
        facts["Quantiles"] = (
            f"add the effects in {written[-2]} to each score; then location + z * (spread + sqrt(spread^2 + 1)), "
            f"with z from {written[-1]}"
        )
    show(facts)


def report(args: Namespace) -> None:
    from .report import model_page, scan_page

    check_outputs([args.out], args)
    given = [name for name in _OF_THE_TEST if getattr(args, name) not in (None, [], False)]
    if is_sumstats(args.model):
        if unused := [name for name in given if name != "response"] + ["test"] * bool(args.test):
            raise ValueError(f"--{unused[0].replace('_', '-')} applies to a model, and {args.model} is a scan.")
        scan = read_sumstats(args.model)
        scan.attrs["response"] = args.response or noted(args.model, "Response")
        return write_text(args.out, scan_page(scan))
    if args.test is None and given:
        raise ValueError(f"--{given[0].replace('_', '-')} applies to the cohort of --test. Give that too.")
    model = load_model(args.model)
    cohort = None if args.test is None else cohort_for(model, args.test, args)
    return write_text(args.out, model_page(model, cohort, args.response, args.by))


def demo(args: Namespace) -> None:
    from .demo import run_demo

    run_demo(progress(args))
