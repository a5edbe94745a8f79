"""Scoring files for plink2 and the PGS Catalog."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._runtime import warn
from .._types import PathLike
from ..data.cohort import examples


def _columns(columns: dict[str, object]) -> str:
    """For programs that split on white space and know no quotes."""
    frame = pd.DataFrame(columns)
    for name in frame:
        if frame[name].dtype.kind in "biuf":
            continue
        if len(odd := frame[name][~frame[name].str.fullmatch(r'[^\s"]+').astype(bool)]):
            raise ValueError(
                f"A scoring file cannot hold {examples(odd)} as its {name}. Rename these variants, "
                "or export with ids='position'."
            )
    return frame.to_csv(sep="\t", index=False, lineterminator="\n")


def scoring_ids(variants: pd.DataFrame, all_ids: pd.Series, ids: str) -> pd.Series:
    if ids == "position":
        fields = variants[["chromosome", "position", "allele", "other_allele"]].to_numpy()
        sites = [":".join([name, str(at), *sorted(alleles)]) for name, at, *alleles in fields]
        names = pd.Series(sites, variants.index, dtype=object)
        if len(unclear := variants["feature_id"][(variants["position"] <= 0) | names.duplicated(keep=False)]):
            raise ValueError(
                f"{examples(unclear)} have no position, or share one. Export with ids='name' (--ids name)."
            )
        return names
    names = variants["feature_id"]
    if len(unclear := names[names.isin([".", *all_ids[all_ids.duplicated()]]) | names.str.match(r"[=@#]")]):
        raise ValueError(
            f"The IDs {examples(unclear.unique())} do not name one variant each in a scoring file. "
            "Export with ids='position' (--ids position), and score with plink2 --set-all-var-ids '@:#:$1:$2'."
        )
    return names


def for_plink(variants: pd.DataFrame, ids: pd.Series, levels: Sequence[str], n_samples: int) -> list[str]:
    """Weights for plink2 --score, and the training frequencies for --read-freq."""
    if len(haploid := ids[variants["chromosome"].isin(["Y", "MT"])]):
        warn(
            f"{len(haploid)} variants ({examples(haploid)}) are on Y or MT, where plink2 --score counts 0 to 1 and "
            "this model 0 to 2. Double their weights for plink2, or fit without them."
        )
    if len(unnamed := ids[variants["other_allele"].isin([".", "0"])]):
        warn(
            f"{len(unnamed)} variants ({examples(unnamed)}) have no known second allele, so plink2 misreads their "
            "frequencies. Score without --read-freq, or write a .raw table with include-alt."
        )
    if len(skipped := ids[variants["position"] < 0]):
        warn(
            f"{len(skipped)} variants ({examples(skipped)}) had a negative position. plink2 skips those, so set them "
            "to 0 in the .bim that you score."
        )
    frequencies = {
        "#CHROM": variants["chromosome"], "ID": ids, "REF": variants["other_allele"], "ALT": variants["allele"],
        "ALT_FREQS": variants["frequency"], "OBS_CT": 2 * n_samples,
    }  # fmt: skip
    return [_columns({"ID": ids, "allele": variants["allele"], **variants[levels]}), _columns(frequencies)]


def for_the_catalog(
    variants: pd.DataFrame, ids: pd.Series, level: str, trait: str, build: str, intercept: float
) -> str:
    """A PGS Catalog scoring file, format 2.0, for one level."""
    variants, ids = variants[variants[level] != 0], ids[variants[level] != 0]
    name = re.sub(r"[^A-Za-z0-9]+", "_", f"{trait}_{level}").strip("_")
    about = {
        "pgs_id": name, "pgs_name": name, "trait_reported": trait, "weight_type": "beta", "genome_build": build,
        "variants_number": len(variants),
    }  # fmt: skip
    header = ["###PGS CATALOG SCORING FILE", "#format_version=2.0", "##POLYGENIC SCORE (PGS) INFORMATION"]
    header += [f"#{key}={' '.join(str(value).split())}" for key, value in about.items()]
    what = f"Conditional quantile at {level}" if level.startswith("tau_") else f"The {level} of a distribution"
    header += [f"##{what}: add the intercept {intercept!r} and any covariate effects"]
    columns = {
        "rsID": ids,
        "chr_name": variants["chromosome"],
        "chr_position": variants["position"].astype("Int64").where(variants["position"] > 0),
        "effect_allele": variants["allele"],
        "other_allele": variants["other_allele"],
        "effect_weight": variants[level],
        "allelefrequency_effect": variants["frequency"],
    }
    return "\n".join(header) + "\n" + _columns(columns)


def beside(path: PathLike, suffix: str) -> Path:
    return Path(os.fspath(path).removesuffix(".gz") + suffix)


def split_suffix(path: PathLike) -> tuple[str, str]:
    """A final .gz counts with the suffix before it."""
    name = os.fspath(path)
    stem = os.path.splitext(name.removesuffix(".gz"))[0]
    return stem, name[len(stem) :]
