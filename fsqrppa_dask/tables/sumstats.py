"""A scan as a file, with the column names of the GWAS Catalog's summary statistics format (GWAS-SSF)."""

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Indices
from ..data.chromosomes import PSEUDOAUTOSOMAL, comparable_chromosomes, may_be_human, plink_chromosomes
from ..data.cohort import examples

STANDARD = {
    "chromosome": "chromosome", "position": "base_pair_location", "allele": "effect_allele",
    "other_allele": "other_allele", "beta": "beta", "se": "standard_error", "frequency": "effect_allele_frequency",
    "p": "p_value", "feature": "variant_id", "rsid": "rsid", "n": "n", "neg_log10_p": "neg_log_10_p_value",
}  # fmt: skip
WORDS = ("reason", "flattest_scale")
"""The columns that are empty for most rows."""
_NUMBERS = {"X": "23", "Y": "24", "MT": "25"}


def as_sumstats(scan: pd.DataFrame, strict: bool = False) -> pd.DataFrame:
    """The standard columns in their order, as far as X had them, and then ours. `strict` keeps to the standard where
    that costs the untested rows or the user's own IDs; otherwise a warning says so."""
    table = scan
    if "allele" in scan:
        names, ids = comparable_chromosomes(scan), scan["feature"]
        are_human = not names.isin(["23", "24", "25"]).any()
        is_implied = np.allclose(scan["mean"], 2 * scan["frequency"], equal_nan=True)
        table = scan.drop(columns=["mean"] * is_implied).assign(
            chromosome=names.replace(_NUMBERS if are_human else {}),
            position=scan["position"].astype("Int64").where(scan["position"] > 0),
            rsid=ids.where(ids.str.fullmatch(r"rs\d+")),
        )
        table = table.iloc[_with_x_in_one_piece(scan, names)]
        if strict:
            table = _for_the_catalog(table)
        elif may_be_human(scan):
            _warn_of_departures(table)
    order = [name for name in STANDARD if name in table] + [name for name in table if name not in STANDARD]
    words = {name: table[name].replace("", None).str.replace(" ", "_") for name in WORDS}
    return table[order].assign(**words).rename(columns=STANDARD)


def _with_x_in_one_piece(scan: pd.DataFrame, names: pd.Series) -> Indices:
    """An order of the rows. PLINK lists the pseudoautosomal variants apart, and the standard has them within X."""
    order, on_x = np.arange(len(scan)), np.flatnonzero(names == "X")
    if not plink_chromosomes(scan).isin(PSEUDOAUTOSOMAL).any():
        return order
    by_position = on_x[np.argsort(scan["position"].to_numpy()[on_x], kind="stable")]
    return np.insert(np.delete(order, on_x), on_x[0], by_position)


def _departures(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The rows that the GWAS Catalog's validator refuses, and the IDs that it does."""
    lacking = table[["position", "beta", "se", "p"]].isna().any(axis=1)
    spelt = table["allele"].str.fullmatch("[ACGTacgt]+") & table["other_allele"].str.fullmatch("[ACGTacgt]+")
    placed = table["chromosome"].isin([str(number) for number in range(1, 26)])
    return lacking | ~spelt | ~placed, ~table["feature"].str.fullmatch("[A-Za-z0-9_]+")


def _for_the_catalog(table: pd.DataFrame) -> pd.DataFrame:
    refused, _ = _departures(table)
    if refused.any():
        log.warning("%d variants without a test, a human site or spelt-out alleles are left out.", refused.sum())
    table = table[~refused].assign(allele=table["allele"].str.upper(), other_allele=table["other_allele"].str.upper())
    table = table.iloc[np.lexsort((table["position"], table["chromosome"].astype(int)))]
    site = [table[name].astype(str) for name in ("position", "other_allele", "allele")]
    return table.assign(feature=table["chromosome"].str.cat(site, sep="_"), original_id=table["feature"])


def _warn_of_departures(table: pd.DataFrame) -> None:
    refused, misnamed = _departures(table)
    faults = [f"{refused.sum()} rows without a test, a site or spelt-out alleles"] * bool(refused.any())
    faults += [f"{misnamed.sum()} IDs such as {examples(table['feature'][misnamed], 1)}"] * bool(misnamed.any())
    if faults:
        warn(f"The GWAS Catalog would refuse this file for {' and '.join(faults)}. To submit it, scan with --gwas-ssf.")
