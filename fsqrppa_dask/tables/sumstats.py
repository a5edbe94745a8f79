"""A scan as a file, with the column names of the GWAS Catalog's summary statistics format (GWAS-SSF)."""

import re
from contextlib import closing, suppress

import numpy as np
import pandas as pd

from .._types import PathLike
from ..data.chromosomes import comparable_chromosomes
from .text import read_lines

_STANDARD = {
    "chromosome": "chromosome", "position": "base_pair_location", "allele": "effect_allele",
    "other_allele": "other_allele", "beta": "beta", "se": "standard_error", "frequency": "effect_allele_frequency",
    "p": "p_value", "feature": "variant_id", "rsid": "rsid", "n": "n", "neg_log10_p": "neg_log_10_p_value",
}  # fmt: skip
_NUMBERS = {"X": "23", "Y": "24", "MT": "25"}


def as_sumstats(scan: pd.DataFrame) -> pd.DataFrame:
    """The standard columns in their order, as far as X had them, and then ours."""
    table = scan
    if "allele" in scan:
        names, ids = comparable_chromosomes(scan), scan["feature"]
        table = scan.drop(columns="mean").assign(
            chromosome=names.replace({} if names.isin(_NUMBERS.values()).any() else _NUMBERS),
            position=scan["position"].astype("Int64").where(scan["position"] > 0),
            frequency=scan["mean"] / 2,
            rsid=ids.where(ids.str.fullmatch(r"rs\d+")),
        )
    order = [name for name in _STANDARD if name in table] + [name for name in table if name not in _STANDARD]
    return table[order].assign(reason=table["reason"].replace("", None).str.replace(" ", "_")).rename(columns=_STANDARD)


def is_sumstats(path: PathLike) -> bool:
    with suppress(ValueError, OSError), closing(read_lines(path)) as lines:  # type: ignore[type-var]
        return "heterogeneity_p" in re.split(r"[\t,]", next(lines, ""))
    return False


def read_sumstats(path: PathLike) -> pd.DataFrame:
    """The scan again, without its `attrs`."""
    texts = dict.fromkeys(["chromosome", "variant_id", "effect_allele", "other_allele", "rsid", "reason"], str)
    separator = "," if str(path).lower().endswith((".csv", ".csv.gz")) else "\t"
    table = pd.read_csv(path, sep=separator, dtype=texts, na_values=["NA"], keep_default_na=False)
    table = table.rename(columns={theirs: ours for ours, theirs in _STANDARD.items()})
    if "frequency" in table:
        table = table.assign(mean=2 * table["frequency"], position=table["position"].fillna(0).astype(np.int64))
    return table.assign(reason=table["reason"].fillna("").astype(str).str.replace("_", " "))
