"""The command line's options. Nothing heavy is imported here, so help is quick."""

import argparse
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from .._version import __version__
from .parsing import Parser, count, fraction_or_file, list_of, size

_EXIT_CODES = """exit codes:
  0 done; 1 an error; 2 wrong usage; 3 a model was saved but did not converge;
  4 some traits could not be fitted or scanned; 130 interrupted"""
_BY_COLUMNS = "a store, or .bed, .pgen, .bgen or VCF Zarr files"
_MODELS = "a model, or a folder from fit --traits"


class _Command(NamedTuple):
    add: Callable[[Any], None]
    summary: str
    example: str

    @property
    def name(self) -> str:
        return self.add.__name__.lstrip("_")


def _commands_by_job() -> dict[str, list[_Command]]:
    traits = "cohort.bed --pheno traits.tsv --traits '*'"
    return {
        "predict traits": [
            _Command(_fit, "fit one trait or many, and save the models", f"{traits} --distribution --out models"),
            _Command(_predict, "apply a model or a published score", "models new.bed --out predictions.tsv"),
            _Command(_recalibrate, "calibrate a distribution on another cohort", "ldl.fsqr clinic.zarr --out new.fsqr"),
        ],
        "measure accuracy": [
            _Command(_cv, "cross-validate a fit", "cohort.zarr --distribution --folds family_id --out accuracy.tsv"),
            _Command(_evaluate, "score a model on other people", "ldl.fsqr test.zarr --by sex"),
        ],
        "find associations": [
            _Command(_loco, "fit the scores with which a scan allows for relatives", f"{traits} --out step1.loco"),
            _Command(_scan, "test each variant at several quantile levels", f"{traits} --loco step1.loco --out scans"),
            _Command(_loci, "reduce hits to independent signals", "ldl.tsv --genotypes cohort.zarr --out loci.tsv"),
        ],
        "share results": [
            _Command(_report, "write one HTML page about models or scans", "models --out models.html"),
            _Command(_features, "list a model's features and their weights", "ldl.fsqr --out features.tsv"),
            _Command(_export, "write weights for plink2 or the PGS Catalog", "ldl.fsqr --out ldl.weights"),
        ],
        "prepare data": [
            _Command(_convert, "make a store from genotype files or tables", "cohort.vcf.gz cohort.zarr"),
            _Command(_info, "describe genotypes or a model", "cohort.zarr"),
        ],
        "try it out": [
            _Command(_demo, "fit a simulated cohort on a local cluster", ""),
            _Command(_simulate, "write a store of simulated genotypes", "simulated.zarr --samples 5000"),
        ],
    }


def build_parser() -> argparse.ArgumentParser:
    jobs, as_written = _commands_by_job(), argparse.RawDescriptionHelpFormatter
    listed = ["\n".join([f"{job}:", *(f"  {own.name:13}{own.summary}" for own in some)]) for job, some in jobs.items()]
    description = "\n\n".join(["Exact penalized quantile regression for very wide data.", *listed])
    parser = Parser(prog="fsqr", description=description, epilog=_EXIT_CODES, formatter_class=as_written)
    parser.add_argument("--version", action="version", version=f"fsqrppa-dask {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", help="one of those above; add --help for its options"
    )
    for own in chain.from_iterable(jobs.values()):
        command = commands.add_parser(
            own.name,
            description=f"{own.summary[0].upper()}{own.summary[1:]}.",
            epilog=f"example:\n  fsqr {own.name} {own.example}",
            formatter_class=as_written,
        )
        own.add(command)
        command.add_argument(
            "--quiet", "-q", action="store_true", help="no progress bars or notes; warnings still show"
        )
        command.add_argument("--debug", action="store_true", help="log every step, and show a traceback on errors")
    return parser


def _tables(command: Any, response: bool = True) -> None:
    group = command.add_argument_group("phenotype tables")
    if response:
        group.add_argument("--pheno", action="append", metavar="FILE", help="traits, joined by sample ID")
        group.add_argument("--response", metavar="NAME", help="the column to fit")
        group.add_argument(
            "--covariates",
            type=list_of(str),
            action="extend",
            metavar="A,B",
            help="the covariates, such as age,PC1-PC10 ('' for none); added to --covar's if they name none of those",
        )
    group.add_argument(
        "--covar", action="append", metavar="FILE", help="covariates, joined by sample ID; they replace a store's own"
    )
    group.add_argument("--id-column", metavar="NAME", help="the column of sample IDs, where it is not recognised")
    group.add_argument(
        "--categorical",
        type=list_of(str),
        action="extend",
        default=[],
        metavar="A,B",
        help="columns whose numbers are labels",
    )
    group.add_argument(
        "--minus-nine",
        action=argparse.BooleanOptionalAction,
        help="whether -9 is missing (default: in PLINK-style tables)",
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or , where it is ambiguous"
    )
    group.add_argument(
        "--missing", type=list_of(str), action="extend", default=[], metavar="A,B", help="further codes for missing"
    )
    group.add_argument("--repeats", choices=["first", "last", "mean"], help="what to take of a person's several rows")
    group.add_argument("--encoding", help="of tables that are not Unicode (default: Windows-1252)")
    group.add_argument(
        "--sample", metavar="FILE", help="the .sample file of BGEN files, if it is not named as they are"
    )


def _cluster(command: Any, slurm: bool = False) -> None:
    group = command.add_argument_group("where to run (default: on this process's threads)")
    group.add_argument("--threads", type=count, metavar="N", help="threads of this process, or of each worker")
    group.add_argument(
        "--workers", type=count, metavar="N", help="start N worker processes here" + ", or N jobs with --slurm" * slurm
    )
    group.add_argument(
        "--memory", type=size, metavar="SIZE", help="memory of this process, or of each worker, such as 16GiB"
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="use a running Dask scheduler (an address, or a scheduler file)"
    )
    if slurm:
        group.add_argument(
            "--slurm", action="store_true", help="submit workers as SLURM jobs, sized for the store, with TLS"
        )
        for name, meaning in (
            ("queue", "partition"),
            ("account", "account"),
            ("walltime", "time limit, HH:MM:SS (default: the partition's)"),
            ("interface", "network interface"),
        ):
            group.add_argument(f"--{name}", help=f"the jobs' {meaning}")
        group.add_argument(
            "--wait", metavar="TIME", help="how long to wait for jobs, such as 2h or 02:00:00 (default: 30m)"
        )


def _lists(command: Any) -> Any:
    group = command.add_argument_group("filters")
    for name, meaning in (
        ("keep", "samples to take"),
        ("remove", "samples to leave out"),
        ("extract", "variants to take"),
        ("exclude", "variants to leave out"),
    ):
        group.add_argument(f"--{name}", action="append", type=Path, metavar="FILE", help=f"{meaning}, one on each line")
    return group


def _new_store(command: Any) -> None:
    command.add_argument("store", metavar="STORE", help="the store to write: a path or a URL")
    command.add_argument(
        "--n-blocks",
        type=count,
        metavar="N",
        help="chunks of columns (default: 16 or so, or as many as keep each under 32 MiB)",
    )
    command.add_argument("--overwrite", action="store_true", help="replace a store that is there")


def _convert(command: Any) -> None:
    command.add_argument(
        "source",
        nargs="+",
        metavar="SOURCE",
        help=".bed, .pgen, .bgen, VCF, BCF, VCF Zarr, CSV/TSV, Parquet or .npy; several are put side by side",
    )
    _new_store(command)
    command.add_argument(
        "--round-dosages", action="store_true", help="hold those of a .pgen or a table in a byte each, as BGEN's are"
    )
    _tables(command)
    _frequencies(_lists(command))
    _cluster(command)


def _frequencies(group: Any) -> None:
    group.add_argument("--maf", type=float, metavar="F", help="leave out variants with a rarer minor allele")
    group.add_argument(
        "--max-missing", type=float, metavar="F", help="leave out variants with a greater share of missing calls"
    )


def _fit(command: Any) -> None:
    command.add_argument("store", nargs="+", metavar="STORE", help=_BY_COLUMNS)
    command.add_argument(
        "--out", required=True, metavar="MODEL", help="the model file to write, or a folder with --traits"
    )
    _of_a_fit(command)


def _cv(command: Any) -> None:
    command.add_argument("store", nargs="+", metavar="STORE", help=_BY_COLUMNS)
    command.add_argument("--out", required=True, metavar="TABLE", help="the accuracy, as from evaluate")
    command.add_argument("--predictions", metavar="TABLE", help="also write each person's prediction")
    command.add_argument("--outer-folds", type=count, default=5, metavar="K", help="whole fits to make (default: 5)")
    _of_a_fit(command)


def _recalibrate(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help="from fit --distribution")
    command.add_argument("--out", required=True, metavar="MODEL", help="the new model")
    _overlap(command)
    _of_other_people(command, "columns whose subgroups are to get a shape of their own")


def _of_a_fit(command: Any) -> None:
    _traits(command, "fit")
    _tables(command)
    _lists(command)
    for add in _distribution, _model, _choice_of_alpha, _intervals, _solver:
        add(command)
    _cluster(command, slurm=True)


def _traits(command: Any, verb: str) -> None:
    meaning = f"{verb} each of these columns, such as 'ldl,protein_*' or '*'; the same command resumes"
    command.add_argument("--traits", type=list_of(str), action="extend", metavar="A,B", help=meaning)


def _distribution(command: Any) -> None:
    group = command.add_argument_group("a predictive distribution (the sharpest intervals)")
    group.add_argument(
        "--distribution", action="store_true", help="fit a whole calibrated distribution for each person"
    )
    _by(group, "columns within whose subgroups it must hold, such as sex or age")
    group.add_argument(
        "--ridge",
        action=argparse.BooleanOptionalAction,
        help="whether a ridge joins the lasso (default: if affordable)",
    )
    group.add_argument(
        "--scale",
        choices=("auto", "identity", "log", "rank"),
        help="the working scale (default: auto, by left-out rows)",
    )
    _censored(group)
    group.add_argument("--score", action="append", metavar="FILE", help="a published scoring file to build on")
    group.add_argument("--borrow", action="store_true", help="let each of --traits use the others' genetic scores")


def _censored(group: Any) -> None:
    meaning = "a column with 1 where the true value is at least the one given, -1 where it is at most that, else 0"
    group.add_argument("--censored", metavar="COLUMN", help=meaning)


def _by(group: Any, meaning: str) -> None:
    group.add_argument("--by", type=list_of(str), action="extend", metavar="A,B", help=meaning)


def _levels_of_a_distribution(command: Any, default: str) -> Any:
    group = command.add_argument_group(f"for a model from fit --distribution (default: {default})")
    group.add_argument("--tau", type=list_of(float), action="extend", metavar="T,T", help="quantile levels")
    group.add_argument("--coverage", type=float, metavar="C", help="the share of people that the interval holds")
    return group


def _model(command: Any) -> None:
    model = command.add_argument_group("model")
    model.add_argument(
        "--tau", type=list_of(float), action="extend", metavar="T,T", help="quantile levels (default: 0.5)"
    )
    model.add_argument("--shared", action="store_true", default=None, help="one set of effects for all the levels")
    model.add_argument(
        "--penalty",
        choices=["lasso", "elasticnet", "scad", "mcp", "group", "sparse-group"],
        help="default: lasso, or group with --groups",
    )
    model.add_argument(
        "--l1-ratio", type=float, metavar="R", help="the lasso's share of elasticnet or sparse-group (default: 0.5)"
    )
    model.add_argument("--a", type=float, metavar="A", help="concavity of scad (default: 3.7) or mcp (3)")
    model.add_argument("--lla-steps", type=count, metavar="N", help="reweightings for scad and mcp (default: 1)")
    model.add_argument("--groups", metavar="FILE", help="a table of variant ID and group; other variants stand alone")
    model.add_argument(
        "--penalty-factor", metavar="FILE", help="a table of variant ID and factor; other variants have 1"
    )
    model.add_argument("--sample-weight", metavar="NAME", help="a column of weights")
    model.add_argument("--relax", action="store_true", default=None, help="refit each support without penalty")
    model.add_argument(
        "--no-standardize", dest="standardize", action="store_false", default=None, help="penalize raw coefficients"
    )
    model.add_argument(
        "--no-intercept", dest="fit_intercept", action="store_false", default=None, help="fit no intercept"
    )


def _choice_of_alpha(command: Any) -> None:
    choice = command.add_argument_group("choice of alpha (default: an automatic grid, and HBIC)")
    choice.add_argument(
        "--alpha", type=list_of(float), action="extend", metavar="A,A", help="one value, or a path to select from"
    )
    choice.add_argument("--n-alphas", type=count, metavar="N", help="length of the automatic grid (default: 50)")
    choice.add_argument(
        "--selection", choices=["auto", "hbic", "validation", "cv"], help="default: by the options below"
    )
    choice.add_argument(
        "--validation", type=fraction_or_file, metavar="F|FILE", help="hold out a fraction, or the samples in a file"
    )
    choice.add_argument("--cv", dest="n_folds", type=count, metavar="K", help="K-fold cross-validation")
    choice.add_argument(
        "--folds", metavar="NAME", help="a column of folds or families (or family_id) for cross-validation"
    )
    choice.add_argument("--random-state", "--seed", type=int, metavar="SEED", help="for drawing rows (default: 0)")


def _intervals(command: Any) -> None:
    interval = command.add_argument_group("conformal prediction intervals")
    interval.add_argument(
        "--coverage", type=float, metavar="C", help="fit an interval that covers this share of people"
    )
    interval.add_argument(
        "--calibration", type=fraction_or_file, metavar="F|FILE", help="rows to calibrate on (default: 0.2)"
    )


def _solver(command: Any) -> None:
    solver = command.add_argument_group("solver")
    solver.add_argument("--solver", choices=["auto", "ppa", "ppa-plain"], help="default: auto")
    solver.add_argument("--mu", type=float, help="the augmentation parameter of ppa-plain")
    solver.add_argument("--tol", type=float, help="bound on the relative duality gap (default: 1e-4)")
    solver.add_argument("--max-iter", type=count, metavar="N", help="iterations for one alpha (default: 100000)")
    solver.add_argument("--n-blocks", type=count, metavar="N", help="blocks of columns (default: the store's chunks)")
    solver.add_argument("--checkpoint", metavar="FOLDER", help="keep the state here; the same command resumes from it")


def _predict(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help=f"{_MODELS}; or a scoring file")
    command.add_argument("source", nargs="+", metavar="STORE", help="a store, or any source that convert reads")
    command.add_argument(
        "--out",
        metavar="FILE",
        help="sample ID, a column per level, and any interval; commas if named .csv (default: standard output)",
    )
    command.add_argument(
        "--no-rearrange", dest="rearrange", action="store_false", help="leave quantiles as fitted, even if they cross"
    )
    _overlap(command)
    _strand(command)
    command.add_argument("--matches", metavar="FILE", help="also write how each feature was matched")
    _tables(command, response=False)
    _lists(command)
    _cluster(command)
    group = _levels_of_a_distribution(command, "the median and the 80% interval")
    for side in "above", "below":
        meaning = f"the probability of lying {side} each value"
        group.add_argument(f"--{side}", type=list_of(float), action="extend", metavar="V,V", help=meaning)


def _overlap(command: Any) -> None:
    meaning = "least share of the model's features to find (default: 0.5)"
    command.add_argument("--min-overlap", type=float, default=0.5, metavar="F", help=meaning)


def _strand(command: Any) -> None:
    command.add_argument("--flip-strand", action="store_true", help="use variants that are clearly on the other strand")


def _evaluate(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help=_MODELS)
    command.add_argument("--out", metavar="FILE", help="default: standard output")
    by = "also report the subgroups of these columns (default: those that a distribution was fitted by)"
    _of_other_people(command, by)
    _levels_of_a_distribution(command, "the 80% interval")


def _of_other_people(command: Any, by: str) -> None:
    command.add_argument("source", nargs="+", metavar="SOURCE", help="a store, or any source that convert reads")
    _by(command, by)
    command.add_argument("--pheno", action="append", metavar="FILE", help="traits, joined by sample ID")
    command.add_argument("--response", metavar="NAME", help="the column to score (default: the one that was fitted)")
    _censored(command)
    _strand(command)
    _tables(command, response=False)
    _lists(command)
    _cluster(command)


def _scan(command: Any) -> None:
    command.add_argument("store", nargs="+", metavar="SOURCE", help=_BY_COLUMNS)
    command.add_argument(
        "--out", required=True, metavar="TABLE", help="the results, with GWAS-SSF column names; a folder with --traits"
    )
    command.add_argument(
        "--tau", type=list_of(float), action="extend", metavar="T,T", help="quantile levels (default: 0.1 to 0.9)"
    )
    command.add_argument(
        "--condition", type=list_of(str), action="extend", metavar="ID,ID", help="variants to take as covariates"
    )
    _of_a_scan(command, "identity")
    _cluster(command, slurm=True)
    command.add_argument(
        "--gwas-ssf", action="store_true", help="for the GWAS Catalog: only tested variants, named by site, and sorted"
    )
    _traits(command, "scan")
    command.add_argument("--gzip", action="store_true", help="compress the files of --traits")
    command.add_argument("--min-mac", type=float, metavar="N", help="leave out variants with fewer minor alleles")
    command.add_argument("--min-info", type=float, metavar="R", help="leave out dosages of a lower imputation quality")
    command.epilog += "\n\nGive shift_p, not p_value, to tools that make a z of a p-value, such as METAL and LDSC."


def _loco(command: Any) -> None:
    command.add_argument("store", nargs="+", metavar="SOURCE", help=f"variants of the whole genome: {_BY_COLUMNS}")
    command.add_argument("--out", required=True, metavar="FILE", help="the scores, for scan --loco")
    _traits(command, "fit")
    _of_a_trait(command, "identity")
    _cluster(command, slurm=True)


def _loci(command: Any) -> None:
    command.add_argument("scan", nargs="+", metavar="SCAN", help="the files of a scan")
    command.add_argument(
        "--genotypes", dest="store", nargs="+", required=True, metavar="SOURCE", help="what was scanned"
    )
    command.add_argument("--out", required=True, metavar="TABLE", help="a row for each signal")
    command.add_argument("--threshold", type=float, metavar="P", help="the p that a signal needs (default: 5e-8)")
    command.add_argument("--window", type=int, metavar="BP", help="to search beside each hit (default: 1000000)")
    _of_a_scan(command, "the scan's")
    command.add_argument("--threads", type=count, metavar="N", help="default: all cores")


def _of_a_scan(command: Any, usual_scale: str) -> None:
    command.add_argument(
        "--loco",
        nargs="*",
        action="extend",
        metavar="SOURCE",
        help="allow for relatives with polygenic scores of the other chromosomes: the file of fsqr loco, REGENIE's "
        "_pred.list, genotype files to fit them on, or nothing to fit them on X",
    )
    _of_a_trait(command, usual_scale)


def _of_a_trait(command: Any, usual_scale: str) -> None:
    command.add_argument("--scale", choices=("identity", "log", "rank"), help=f"of the trait (default: {usual_scale})")
    _censored(command)
    command.add_argument("--sample-weight", metavar="NAME", help="a column of sampling weights")
    command.add_argument(
        "--random-state", "--seed", type=int, metavar="SEED", help="for the scores' folds (default: 0)"
    )
    command.set_defaults(folds=None)
    _tables(command)
    _frequencies(_lists(command))


def _features(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help=_MODELS)
    command.add_argument("--out", metavar="FILE", help="default: standard output")


def _export(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help=_MODELS)
    command.add_argument("--format", choices=["plink", "pgs"], default="plink", help="default: plink")
    command.add_argument(
        "--out", required=True, metavar="FILE", help="the weights, with other files beside it; a folder for many traits"
    )
    command.add_argument(
        "--ids",
        choices=["name", "position"],
        default="name",
        help="call variants by their IDs, or as chr:pos:allele:allele",
    )
    command.add_argument("--genome-build", default="NR", metavar="BUILD", help="for the header of a PGS Catalog file")


def _report(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help=f"{_MODELS}; the table of a scan, or a folder of them")
    command.add_argument("scan", nargs="*", metavar="SCAN", help="further files of that scan")
    command.add_argument("--loci", metavar="TABLE", help="the scan's signals, from the command loci")
    command.add_argument("--out", required=True, metavar="FILE", help="the HTML page to write")
    command.add_argument("--figures", metavar="FOLDER", help="also write each figure there, as SVG")
    command.add_argument("--test", metavar="STORE", help="other people with the response, on whom to check the model")
    _lists(command)
    _by(command, "check the subgroups of these columns (default: the covariates that have a few values)")
    command.add_argument("--pheno", action="append", metavar="FILE", help="traits, joined by sample ID")
    command.add_argument("--response", metavar="NAME", help="the column to score, or the name of a scan's trait")
    _censored(command)
    _strand(command)
    _tables(command, response=False)


def _info(command: Any) -> None:
    command.add_argument("path", metavar="STORE|MODEL")


def _simulate(command: Any) -> None:
    _new_store(command)
    command.add_argument("--samples", type=count, default=5000, metavar="N", help="default: 5000")
    command.add_argument("--variants", type=count, default=20_000, metavar="P", help="default: 20000")
    command.add_argument("--causal", type=count, metavar="K", help="causal variants (default: 1%% of all)")
    command.add_argument("--heritability", type=float, default=0.5, metavar="H", help="default: 0.5")
    command.add_argument(
        "--missing", type=float, default=0.01, metavar="F", help="share of missing calls (default: 0.01)"
    )
    command.add_argument("--seed", type=int, default=0, help="default: 0")
    command.add_argument("--truth", metavar="FILE", help="also write the causal variants and their effects")
    _cluster(command)


def _demo(command: Any) -> None:
    """It has no options of its own."""
