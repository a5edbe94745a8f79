"""The commands `scan` and `loci`."""

import os
import time
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from .._runtime import log
from .._types import Indices
from ..data.aligning import as_covariates, as_response
from ..data.cohort import Cohort
from ..disk.guard import sparing
from ..fitting.trait import sample_weights, usable_rows
from ..opening.files import source_files
from ..opening.filters import Filters, apply_filters
from ..stats.scan import find_loci, quantile_scan
from ..stats.scan.results import GENOME_WIDE
from ..stats.scan.scanning import DECILES
from ..tables.cells import TableOptions
from ..tables.scan_files import notes_of, read_scan, write_notes
from ..tables.sumstats import as_sumstats
from .clusters import chosen_cluster
from .common import pick, progress, write_table
from .fit import unfiltered_cohort
from .journal import log_of
from .outputs import check_outputs
from .summary import hits_table, scan_facts, scan_hits, show

_FEW_EXTRACTED = 0.5
"""With a smaller share of the variants, --extract is taken to choose what is tested, and not to drop bad ones."""


def scan(args: Namespace) -> None:
    check_outputs([args.out, log_of(args) and notes_of(args.out)], args)
    if args.random_state is not None and args.loco is None:
        raise ValueError("--seed applies only with --loco. Nothing else in a scan is random.")
    (cohort, genome), began = _cohorts(args, args.loco == []), time.perf_counter()
    _tested_rows(args, cohort)  # a wrong name must fail before any job is submitted
    if args.gwas_ssf and "allele" not in cohort.features:
        raise ValueError("--gwas-ssf needs the variants' positions and alleles, and X has none. Leave it out.")
    loco = args.loco is not None and (args.loco or genome)
    with chosen_cluster(args, cohort):
        table = quantile_scan(
            cohort,
            tau=args.tau or DECILES,
            loco=loco,
            scale=args.scale or "identity",
            condition=_condition(args, cohort),
            **_options(args),
        )
    table.attrs["loco"] = args.loco is not None and ([os.path.abspath(path) for path in args.loco] or True)
    write_table(written := as_sumstats(table, args.gwas_ssf), args.out, digits=6)
    if log_of(args):
        write_notes(args.out, table, len(written))
    if args.out != "-":
        advice = {"For METAL, LDSC": "use shift_p, which goes with beta; p_value also tests other effects"}
        saved = {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}
        show(scan_facts(table) | advice | saved, scan_hits(table, 5))


def loci(args: Namespace) -> None:
    table = read_scan(args.scan)
    loco = table.attrs.get("loco", False) if args.loco is None else args.loco or True
    with sparing(source_files(loco)):
        check_outputs([args.out], args)
    cohort, genome = _cohorts(args, loco is True)
    found = find_loci(
        table,
        cohort,
        threshold=GENOME_WIDE if args.threshold is None else args.threshold,
        scale=args.scale,
        loco=genome if loco is True else loco,
        **_options(args),
        **({} if args.window is None else {"window": args.window}),
    )
    write_table(found.replace({"flattest_scale": {"": None}}), args.out, digits=6)
    if args.out != "-":
        facts = {"Signals": f"{len(found):,} in {found['locus'].nunique():,} loci", "Saved": args.out}
        show(facts, hits_table(found.nlargest(10, "neg_log10_p")) if len(found) else None)


def _options(args: Namespace) -> dict[str, Any]:
    return {
        "sample_weight": args.sample_weight,
        "censored": args.censored,
        "n_threads": args.threads,
        "progress": progress(args),
        "random_state": args.random_state or 0,
    }


def _condition(args: Namespace, cohort: Cohort) -> Any:
    if args.condition and "feature_id" not in cohort.features:
        return pd.to_numeric(args.condition, errors="coerce")
    return args.condition


def _tested_rows(args: Namespace, cohort: Cohort) -> Indices:
    weights = sample_weights(cohort, args.sample_weight)
    return usable_rows(as_response(cohort, None), as_covariates(cohort, None), weights)[0]


def _cohorts(args: Namespace, is_own_genome: bool) -> tuple[Cohort, Cohort | bool]:
    """What is tested; and what its polygenic scores are fitted on, or True for the same."""
    options, filters = TableOptions(**pick(args, TableOptions)), Filters(**pick(args, Filters))
    whole = unfiltered_cohort(args, options)
    narrowed = partial(
        apply_filters, whole, options=options, progress=progress(args), counted=partial(_tested_rows, args)
    )
    cohort = narrowed(filters)
    if is_own_genome and filters.extract is not None:
        genome = narrowed(replace(filters, extract=None))
        if cohort.matrix.shape[1] < _FEW_EXTRACTED * genome.matrix.shape[1]:
            log.info(
                "The polygenic scores of --loco use all %d variants, whatever --extract takes.", genome.matrix.shape[1]
            )
            return cohort, genome
    return cohort, True
