"""The command `scan`."""

import time
from argparse import Namespace

from ..data.aligning import as_covariates, as_response
from ..fitting.trait import sample_weights, usable_rows
from ..stats.scan.scanning import DECILES, quantile_scan
from ..tables.cells import TableOptions
from ..tables.sumstats import as_sumstats
from .clusters import chosen_cluster
from .common import pick, progress, write_table
from .fit import training_cohort
from .outputs import check_outputs
from .summary import scan_facts, scan_hits, show


def scan(args: Namespace) -> None:
    check_outputs([args.out], args)
    if args.random_state is not None and args.loco is None:
        raise ValueError("--seed applies only with --loco. Nothing else in a scan is random.")
    cohort, began = training_cohort(args, TableOptions(**pick(args, TableOptions))), time.perf_counter()
    weights = sample_weights(cohort, args.sample_weight)  # a wrong name must fail before any job is submitted
    usable_rows(as_response(cohort, None), as_covariates(cohort, None), weights)
    if args.gwas_ssf and "allele" not in cohort.features:
        raise ValueError("--gwas-ssf needs the variants' positions and alleles, and X has none. Leave it out.")
    with chosen_cluster(args, cohort):
        table = quantile_scan(
            cohort,
            tau=args.tau or DECILES,
            sample_weight=args.sample_weight,
            loco=args.loco is not None and (args.loco or True),
            n_threads=args.threads,
            progress=progress(args),
            random_state=args.random_state or 0,
        )
    write_table(as_sumstats(table, args.gwas_ssf), args.out, digits=6)
    if args.out != "-":
        saved = {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}
        show(scan_facts(table) | saved, scan_hits(table, 5))
