"""A model's weights as scoring files."""

from pathlib import Path

from .._runtime import warn
from .._types import PathLike
from ..data.chromosomes import PSEUDOAUTOSOMAL, plink_chromosomes
from ..persist import export
from ..tables.output import table_text, write_text
from .scores import Scores

_CATALOG_BUILDS = ("NR", "GRCh37", "GRCh38", "NCBI36", "hg18", "hg19", "hg38")


def export_model(model: Scores, path: PathLike, format: str, ids: str, genome_build: str) -> list[Path]:
    _check(model, format, ids, genome_build)
    variants = model.selected_features()
    variants["chromosome"] = plink_chromosomes(model.features).iloc[model.support]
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
    if not model.converged:
        warn("This model did not converge, so these are not the weights of the optimum.")
    if not len(model.support):
        warn("The model has no features, so the scoring file has no rows.")
