"""A model's weights as scoring files."""

import shlex
from pathlib import Path

import numpy as np

from .._runtime import log, warn
from .._types import PathLike
from ..data.chromosomes import PSEUDOAUTOSOMAL, plink_chromosomes, plink_options
from ..persist import export
from ..tables.output import table_text, write_text
from .scores import Scores

_CATALOG_BUILDS = ("NR", "GRCh37", "GRCh38", "NCBI36", "hg18", "hg19", "hg38")


def export_model(model: Scores, path: PathLike, format: str, ids: str, genome_build: str) -> list[Path]:
    _check(model, format, ids, genome_build)
    variants = model.selected_features()
    variants["chromosome"] = plink_chromosomes(model.features).iloc[model.support]
    variants["frequency"] = np.clip(variants["mean"] / model.ploidy, 0, 1)
    names = export.scoring_ids(variants, model.features["feature_id"], ids)
    if ids == "position" and (count := variants["chromosome"].isin(PSEUDOAUTOSOMAL).sum()):
        warn(
            f"{count} variants are pseudoautosomal. Tools call that region XY, PAR1, PAR2 or X, and plink2 skips "
            "them unless the cohort's files use the same name as these IDs."
        )
    if format == "plink":
        written = export.write_plink(path, variants, names, model.names, model.n_samples)
    else:
        stem, suffix = export.split_suffix(path)
        written = [Path(f"{stem}.{name}{suffix}") for name in model.names] if len(model.names) > 1 else [Path(path)]
        for target, name, intercept in zip(written, model.names, model.effects[0].tolist(), strict=True):
            export.write_pgs(target, variants, names, name, model.response or "NR", genome_build, intercept)
    write_text(effects := export.beside(path, ".effects.tsv"), table_text(model.unpenalized_effects()))
    return [*written, effects]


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
    if not model.converged:
        warn("This model did not converge, so these are not the weights of the optimum.")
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
