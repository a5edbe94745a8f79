"""A model's weights as scoring files."""

import shlex
from pathlib import Path

import numpy as np

from .._runtime import log, warn
from .._types import PathLike
from ..data.chromosomes import PSEUDOAUTOSOMAL, plink_chromosomes, plink_options
from ..disk.atomic import all_or_none, withdraw
from ..tables.output import table_text, write_text
from . import scoring_files
from .base import Model
from .scores import Scores

_CATALOG_BUILDS = ("NR", "GRCh37", "GRCh38", "NCBI36", "hg18", "hg19", "hg38")


def export_paths(model: Model, path: PathLike, format: str) -> list[Path]:
    """The weights come first, and the tables that go with them last."""
    (stem, suffix), names = scoring_files.split_suffix(path), model.scores.names
    if format == "plink":
        weights = [Path(path), scoring_files.beside(path, ".afreq")]
    else:
        weights = [Path(f"{stem}.{name}{suffix}") for name in names] if len(names) > 1 else [Path(path)]
    return [*weights, *(scoring_files.beside(path, ending) for ending in (".effects.tsv", *model.for_export()[1]))]


def export_model(model: Model, path: PathLike, format: str, ids: str, genome_build: str) -> list[Path]:
    scores, tables = model.for_export()
    _check(scores, format, ids, genome_build)
    if not model.converged:
        warn("This model did not converge, so these are not the weights of the optimum.")
    if ".scale.tsv" in tables:
        warn(
            "The exported scores are on a working scale, or lack the trait's rounding. Look each quantile up in "
            "the .scale.tsv file, by linear interpolation. A fit with scale='identity' (--scale identity) needs none."
        )
    variants, written = scores.selected_features(), export_paths(model, path, format)
    variants["chromosome"] = plink_chromosomes(scores.features).iloc[scores.support]
    variants["frequency"] = np.clip(variants["mean"] / scores.ploidy, 0, 1)
    names = scoring_files.scoring_ids(variants, scores.features["feature_id"], ids)
    if ids == "position" and (count := variants["chromosome"].isin(PSEUDOAUTOSOMAL).sum()):
        warn(
            f"{count} variants are pseudoautosomal. Tools call that region XY, PAR1, PAR2 or X, and plink2 skips "
            "them unless the cohort's files use the same name as these IDs."
        )
    if format == "plink":
        texts = scoring_files.for_plink(variants, names, scores.names, scores.n_samples)
    else:
        texts = [
            scoring_files.for_the_catalog(variants, names, name, scores.response or "NR", genome_build, intercept)
            for name, intercept in zip(scores.names, scores.effects[0].tolist(), strict=True)
        ]
    texts += map(table_text, [scores.unpenalized_effects(), *tables.values()])
    with all_or_none():
        for target, text in zip(written, texts, strict=True):
            write_text(target, text)
        for ending in {".quantiles.tsv", ".scale.tsv"} - set(tables):
            withdraw(scoring_files.beside(path, ending))
    return written


def _check(model: Scores, format: str, ids: str, genome_build: str) -> None:
    if format not in ("plink", "pgs") or ids not in ("name", "position"):
        raise ValueError(f"format must be 'plink' or 'pgs', and ids 'name' or 'position', not {format!r} and {ids!r}.")
    if "allele" not in model.features:
        raise ValueError(
            "A scoring file needs alleles, and this model's X had none. Use selected_features() (fsqr features)."
        )
    if format == "plink" and genome_build != "NR":
        warn(f"genome_build={genome_build!r} has no effect: it applies only with format='pgs'.")
    elif genome_build not in _CATALOG_BUILDS:
        warn(f"The PGS Catalog's tools know the builds {', '.join(_CATALOG_BUILDS)}, and not {genome_build!r}.")
    elif format == "pgs" and genome_build == "NR":
        log.warning(
            "The PGS Catalog's tools refuse a file without a build. Name it with genome_build= (--genome-build)."
        )
    if model.ploidy > 2:
        warn(f"The weights are for up to {model.ploidy} copies of an allele, and plink2 reads only diploid calls.")
    if not len(model.support):
        warn("The model has no features, so the scoring file has no rows.")
    elif format == "pgs" and (
        empty := [name for name, own in zip(model.names, model.weights.T, strict=True) if not own.any()]
    ):
        warn(
            f"No variant has a weight in {', '.join(empty)}, so that file has no rows, and the PGS Catalog's tools "
            "stop at it. Score only the others, and take 0 for this one."
        )


def scoring_command(model: Scores, weights: Path, frequencies: Path, ids: str) -> str:
    """plink2 refuses to put an allele of over 23 letters in an ID, even that of a variant which is not scored."""
    words = ["plink2", "--bfile", "COHORT", *plink_options(model.features)]
    if ids == "position":
        alleles = model.selected_features()[["allele", "other_allele"]].to_numpy().ravel()
        longest = max([23, *map(len, alleles)])
        words += ["--set-all-var-ids", "@:#:$1:$2", "--new-id-max-allele-len", str(longest), "missing"]
    weights_at, frequencies_at = ("./" * str(path).startswith("-") + str(path) for path in (weights, frequencies))
    words += ["--read-freq", frequencies_at, "--score", weights_at, "1", "2", "header-read", "cols=+scoresums"]
    return shlex.join([*words, "--score-col-nums", f"3-{2 + len(model.names)}".removesuffix("-3")])
