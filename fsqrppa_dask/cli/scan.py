"""The commands `scan`, `loco` and `loci`."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Indices
from ..data.aligning import as_covariates, as_response, response_name
from ..data.cohort import Cohort
from ..disk.guard import sparing
from ..engine.base import Resources
from ..fitting.trait import Given, sample_weights, usable_rows
from ..opening.files import source_files
from ..opening.filters import Filters, apply_filters
from ..stats.scan.first_step import FirstStep
from ..stats.scan.many import ScanCampaign
from ..stats.scan.results import GENOME_WIDE
from ..stats.scan.scan import DECILES, Options, Scan
from ..stats.scan.scan_file import ScanFile
from ..stats.scan.writing import Layout, Writer
from ..tables.cells import TableOptions
from ..tables.scan_files import notes_of, read_scan
from .clusters import chosen_cluster
from .common import SOME_FAILED, pick, progress, resources, unfiltered_cohort, write_table
from .journal import log_of, note
from .outputs import check_outputs
from .summary import count_statuses, hits_table, if_short, scan_facts, scans_table, show

_FEW_EXTRACTED = 0.5
"""With a smaller share of the variants, --extract is taken to choose what is tested, and not to drop bad ones."""


def scan(args: Namespace) -> int:
    check_outputs([] if args.traits else [args.out, log_of(args) and notes_of(args.out)], args)
    if args.gzip and not args.traits:
        raise ValueError("--gzip applies only with --traits. One trait's file is gzipped if its name ends in .gz.")
    (cohort, genome), began = _cohorts(args, args.loco == []), time.perf_counter()
    if args.gwas_ssf and "allele" not in cohort.features:
        raise ValueError("--gwas-ssf needs the variants' positions and alleles, and X has none. Leave it out.")
    loco, scale, filters = (
        args.loco is not None and (args.loco or genome),
        args.scale or "identity",
        (args.min_mac, args.min_info),
    )
    options = Options(args.tau or DECILES, scale, _condition(args, cohort), *filters, loco, args.random_state or 0)
    planned = Scan(cohort, options, _resources(args))
    if args.random_state is not None and planned.relatives.source is None:
        raise ValueError("--seed applies only with --loco, where it fits the scores. Nothing else in a scan is random.")
    facts, table, code = (_scan_many if args.traits else _scan_one)(args, planned)
    if args.out != "-":
        advice = {"For METAL, LDSC": "use shift_p, which goes with beta; p_value also tests other effects"}
        show(facts | advice | {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}, table)
    return code


def _scan_one(args: Namespace, planned: Scan) -> tuple[dict[str, str], pd.DataFrame | None, int]:
    separator = "," if args.out.lower().endswith((".csv", ".csv.gz")) else "\t"
    writer = Writer(planned, Layout(separator, args.out.endswith(".gz"), args.gwas_ssf))
    subject = planned.subject(_given(args))  # a wrong name must fail before any job is submitted
    file = ScanFile(args.out, partial(writer.identity, subject))
    with chosen_cluster(args, planned.tested.cohort):
        planned.use_active_client()
        planned.relatives.allow_for_one(subject.scanner, planned.resources)
        (error,) = writer.write([subject], [file])
    if error is not None:
        file.discard()
        raise error
    summary, done, regions = writer.finish(subject, file, with_notes=bool(log_of(args)))
    note(f"Wrote {file.n_rows:,} rows to {args.out}.")
    return scan_facts(summary, done), hits_table(regions[:5]), 0


def _scan_many(args: Namespace, planned: Scan) -> tuple[dict[str, str], pd.DataFrame | None, int]:
    campaign = ScanCampaign(planned, None, _given(args), args.out, Layout("\t", args.gzip, args.gwas_ssf))
    scans = campaign.run(partial(chosen_cluster, args, planned.tested.cohort))
    summary = scans.summary().reset_index()
    return count_statuses(summary), if_short(scans_table(summary)), SOME_FAILED * bool(scans.failed)


def loco(args: Namespace) -> int:
    check_outputs([args.out], args)
    (cohort, _), began = _cohorts(args, False), time.perf_counter()
    traits = None if args.traits else pd.DataFrame({response_name(cohort, None): as_response(cohort, None)})
    step = FirstStep(cohort, traits, _given(args), args.scale or "identity", args.random_state or 0, args.out)

    @contextmanager
    def cluster() -> Iterator[Resources]:
        with chosen_cluster(args, cohort, len(step.waiting)):
            yield _resources(args)

    table = step.run(cluster)
    saved = {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s", "Next": f"fsqr scan --loco {args.out}"}
    shown = table.assign(absorbed=table["absorbed"].map("{:.0%}".format, "ignore").fillna(""))
    show(count_statuses(table) | saved, if_short(shown))
    return SOME_FAILED * bool((table["status"] == "failed").any())


def loci(args: Namespace) -> None:
    from ..stats.scan.loci import as_scanned, find_loci

    table = read_scan(args.scan)
    loco = table.attrs.get("loco", False) if args.loco is None else args.loco or True
    with sparing(source_files(loco)):
        check_outputs([args.out], args)
    whole = unfiltered_cohort(args, TableOptions(**pick(args, TableOptions)))
    for name in "response", "covariates":
        if getattr(args, name) is not None:
            table.attrs.pop(name, None)
    cohort, genome = _narrowed(as_scanned(whole, table), args, loco is True)
    found = find_loci(
        table,
        cohort,
        threshold=GENOME_WIDE if args.threshold is None else args.threshold,
        scale=args.scale,
        loco=genome if loco is True else loco,
        sample_weight=args.sample_weight,
        censored=args.censored,
        n_threads=args.threads,
        progress=progress(args),
        random_state=args.random_state or 0,
        **({} if args.window is None else {"window": args.window}),
    )
    write_table(found.replace({"flattest_scale": {"": None}}), args.out, digits=6)
    if args.out != "-":
        facts = {"Signals": f"{len(found):,} in {found['locus'].nunique():,} loci", "Saved": args.out}
        show(facts, hits_table(found.nlargest(10, "neg_log10_p")) if len(found) else None)


def _given(args: Namespace) -> Given:
    return Given(sample_weight=args.sample_weight, censored=args.censored)


def _resources(args: Namespace) -> Resources:
    return resources(args)._replace(progress=progress(args))


def _condition(args: Namespace, cohort: Cohort) -> Any:
    if args.condition and "feature_id" not in cohort.features:
        return pd.to_numeric(args.condition, errors="coerce")
    return args.condition


def _tested_rows(args: Namespace, cohort: Cohort) -> Indices:
    """Of many traits, those with a value of any."""
    weights, traits = sample_weights(cohort, args.sample_weight), cohort.phenotypes.filter(list(cohort.traits))
    y = np.where(traits.notna().any(axis=1), 0.0, np.nan) if cohort.traits else as_response(cohort, None)
    return usable_rows(y, as_covariates(cohort, None), weights)[0]


def _cohorts(args: Namespace, is_own_genome: bool) -> tuple[Cohort, Cohort | bool]:
    return _narrowed(unfiltered_cohort(args, TableOptions(**pick(args, TableOptions))), args, is_own_genome)


def _narrowed(whole: Cohort, args: Namespace, is_own_genome: bool) -> tuple[Cohort, Cohort | bool]:
    """What is tested; and what its polygenic scores are fitted on, or True for the same."""
    options, filters = TableOptions(**pick(args, TableOptions)), Filters(**pick(args, Filters))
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
