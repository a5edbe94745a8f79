"""What each command does, but for those of `scan`. A command returns its exit code, or nothing for success."""

import glob
import os
import zipfile
from argparse import Namespace
from dataclasses import fields

from ..disk.atomic import check_vacant
from ..disk.locations import locate
from ..formats.store import open_zarr
from ..models.base import Wanted
from ..models.exporting import export_model, export_paths, scoring_command
from ..models.files import read_model
from ..models.folder import Folder
from ..opening import convert as converting
from ..opening.filters import Filters
from ..opening.sources import BY_COLUMNS, open_by_columns
from ..simulate import biobank
from ..tables.cells import TableOptions
from ..tables.output import write_text
from ..tables.scan_files import is_scan, read_loci, read_scan
from ..tables.scan_folder import ScanFolder
from .clusters import chosen_cluster
from .common import pick, progress, resources, write_table
from .fit import cv, fit
from .journal import noted
from .many import Models, stacked, view
from .outputs import check_outputs
from .predict import cohort_for, cohort_for_many, evaluate, predict, recalibrate
from .summary import column_table, count_statuses, scans_table, show, store_facts, traits_facts

__all__ = [
    "convert", "cv", "demo", "evaluate", "export", "features", "fit", "info", "predict", "recalibrate", "report",
    "simulate",
]  # fmt: skip
_OF_THE_TEST = ["by", "pheno", "covar", "response", "flip_strand", "keep", "remove", "extract", "exclude"]
_OF_THE_TEST += [field.name for field in fields(TableOptions)]


def convert(args: Namespace) -> None:
    tables = {
        name: getattr(args, name)
        for name in ("pheno", "covar", "response", "covariates", "n_blocks", "overwrite", "round_dosages")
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
    if Folder.is_at(args.path):
        show(*traits_facts(Folder(args.path).summary()))
        return
    if ScanFolder.is_at(args.path):
        show(count_statuses(summary := ScanFolder(args.path).summary()), scans_table(summary))
        return
    is_model = os.path.isfile(args.path) and not args.path.lower().endswith(BY_COLUMNS)
    if is_model and not zipfile.is_zipfile(args.path):
        raise ValueError(
            f"{args.path} is not a model or a store, or is damaged. fsqr convert makes a store of a source."
        )
    if is_model:
        model = read_model(args.path)
        show(model.facts(), model.fit_table())
    else:
        cohort = open_by_columns(args.path)
        show(store_facts(cohort), column_table(cohort))


def features(args: Namespace) -> None:
    check_outputs([args.out], args)
    if Folder.is_at(args.model):
        table = stacked({name: model.selected_features() for name, model in Models(args.model).by_trait.items()})
    else:
        table = read_model(args.model).selected_features()
    write_table(table, args.out)


def export(args: Namespace) -> None:
    if Folder.is_at(args.model):
        Models(args.model).export(args)
        return
    model = read_model(args.model)
    check_outputs(export_paths(model, args.out, args.format), args)
    written = export_model(model, args.out, args.format, args.ids, args.genome_build)
    facts = {"Written": ", ".join(map(str, written))}
    if args.format == "plink" and model.scores.ploidy == 2:
        facts["Score with"] = scoring_command(model.scores, written[0], written[1], args.ids)
    show(facts | model.export_facts(written))


def report(args: Namespace) -> None:
    from .report.html import figures_in

    check_outputs([args.out], args)
    if args.figures:
        os.makedirs(args.figures, exist_ok=True)
    write_text(args.out, page := _page(args))
    for name, svg in figures_in(page).items() if args.figures else ():
        write_text(os.path.join(args.figures, name), svg)


def _page(args: Namespace) -> str:
    from .report import model_page, overview_page, scan_page, scans_page, subgroups_of

    given = [name for name in _OF_THE_TEST if getattr(args, name) not in (None, [], False)]
    is_folder = Folder.is_at(args.model)
    if ScanFolder.is_at(args.model):
        if given or args.test or args.loci or args.scan:
            raise ValueError(
                f"{args.model} is a folder of scans, whose report takes no other options than --out and --figures."
            )
        return scans_page(ScanFolder(args.model))
    if not is_folder and (args.scan or any(map(is_scan, [args.model, *glob.glob(args.model)]))):
        if unused := [name for name in given if name != "response"] + ["test"] * bool(args.test):
            raise ValueError(f"--{unused[0].replace('_', '-')} applies to a model, and {args.model} is a scan.")
        table = read_scan([args.model, *args.scan])
        table.attrs["response"] = args.response or table.attrs.get("response") or noted(args.model, "Response")
        return scan_page(table, args.loci and read_loci(args.loci, table))
    if args.loci or args.scan:
        raise ValueError(f"--loci and further files apply to a scan, and {args.model} is none.")
    if args.test is None and given:
        raise ValueError(f"--{given[0].replace('_', '-')} applies to the cohort of --test. Give that too.")
    if is_folder and args.test is None:
        return overview_page(Folder(args.model), {}, {})
    if is_folder:
        models = Models(args.model)
        test = cohort_for_many(models, args.test, args)
        trials = models.trials(test, Wanted(), args, resources(args))
        models.tell()
        subgroups = {name: args.by or subgroups_of(models.by_trait[name], test) for name in trials}
        return overview_page(models.folder, trials, subgroups)
    model = read_model(args.model)
    cohort = None if args.test is None else view(model, cohort_for([model], args.test, args), args)
    return model_page(model, cohort, args.response, args.by, args.censored)


def demo(args: Namespace) -> None:
    from .demo import run_demo

    run_demo(progress(args))
