"""A scan as a file, with the column names of the GWAS Catalog's summary statistics format (GWAS-SSF)."""

import re
from functools import cached_property
from itertools import filterfalse

import numpy as np
import pandas as pd

from .._types import Array, Indices, Mask
from ..data.chromosomes import PSEUDOAUTOSOMAL, Chromosomes, may_be_human
from ..data.cohort import examples

STANDARD = {
    "chromosome": "chromosome", "position": "base_pair_location", "allele": "effect_allele",
    "other_allele": "other_allele", "beta": "beta", "se": "standard_error", "frequency": "effect_allele_frequency",
    "p": "p_value", "feature": "variant_id", "rsid": "rsid", "n": "n", "neg_log10_p": "neg_log_10_p_value",
}  # fmt: skip
WORDS = ("reason", "flattest_scale")
"""The columns that are empty for most rows."""
_NUMBERS = {"X": "23", "Y": "24", "MT": "25"}
_HUMAN = [str(number) for number in range(1, 26)]
_SPELT, _PLAIN_ID, _RSID = re.compile("[ACGTacgt]+"), re.compile("[A-Za-z0-9_]+"), re.compile(r"rs\d+")


def in_file_order(sites: list[str], results: list[str]) -> list[str]:
    """The standard columns in their order, as far as there are any, and then ours."""
    names = sorted([*sites, *results], key="original_id".__eq__)
    return [name for name in STANDARD if name in names] + [name for name in names if name not in STANDARD]


class Sites:
    """The columns that describe the features. `strict` keeps to the standard where that costs the user's own IDs."""

    def __init__(self, features: pd.DataFrame, chromosomes: Chromosomes, strict: bool) -> None:
        self._features, self._codes, self._strict = features, chromosomes.codes, strict
        self._columns = {
            "feature" if name == "feature_id" else str(name): own.to_numpy() for name, own in features.items()
        }
        self.order = np.arange(len(self._codes))
        """The features that the file may have, in its order."""
        if "allele" not in features:
            return
        numbers = _NUMBERS if not {"23", "24", "25"} & set(chromosomes.comparable) else {}
        self._names = np.array([numbers.get(name, name) for name in chromosomes.comparable], object)
        self._is_fit = np.isin(self._names, _HUMAN)[self._codes] & (self._columns["position"] > 0)
        for name in "allele", "other_allele":
            self._is_fit &= (
                ~features[name].isin(list(filterfalse(_SPELT.fullmatch, features[name].unique()))).to_numpy()
            )
        if strict:
            self.order = self.order[self._is_fit]
            rank = np.array([_HUMAN.index(name) if name in _HUMAN else 0 for name in self._names])
            self.order = self.order[np.lexsort((self._columns["position"][self.order], rank[self._codes[self.order]]))]
        elif set(chromosomes.names) & set(PSEUDOAUTOSOMAL):
            self.order = self._with_x_in_one_piece(
                np.flatnonzero((np.array(chromosomes.comparable) == "X")[self._codes])
            )

    def of(self, features: Indices) -> tuple[dict[str, Array], Mask]:
        """With whether the Catalog would take each of these, once it has a test."""
        sites = {"feature": features} | {name: column[features] for name, column in self._columns.items()}
        if "allele" not in sites:
            return sites, np.ones(len(features), bool)
        ids, positions = sites["feature"], sites["position"]
        sites["chromosome"] = self._names[self._codes[features]]
        sites["position"] = (
            positions if (positions > 0).all() else np.where(positions > 0, positions.astype(object), "NA")
        )
        sites["rsid"] = np.where(np.array(list(map(_RSID.fullmatch, ids)), bool), ids, "NA")
        if self._strict:
            sites |= {name: np.array(list(map(str.upper, sites[name])), object) for name in ("allele", "other_allele")}
            parts = zip(
                *(map(str, sites[name]) for name in ("chromosome", "position", "other_allele", "allele")), strict=True
            )
            sites |= {"feature": np.array(list(map("_".join, parts)), object), "original_id": ids}
        return sites, self._is_fit[features]

    def departures(self, n_unfit: int) -> str:
        """Why the Catalog's validator would refuse a file with so many unfit rows. It is empty if nothing says so."""
        if self._strict or self._misnamed is None:
            return ""
        faults = [f"{n_unfit} rows without a test, a site or spelt-out alleles"] * bool(n_unfit)
        return " and ".join(faults + [self._misnamed] * bool(self._misnamed))

    @cached_property
    def _misnamed(self) -> str | None:
        """None where the Catalog is no concern."""
        if "allele" not in self._columns or not may_be_human(self._features):
            return None
        odd = list(filterfalse(_PLAIN_ID.fullmatch, self._columns["feature"]))
        return f"{len(odd)} IDs such as {examples(odd, 1)}" * bool(odd)

    def _with_x_in_one_piece(self, on_x: Indices) -> Indices:
        """PLINK lists the pseudoautosomal variants apart, and the standard has them within X."""
        by_position = on_x[np.argsort(self._columns["position"][on_x], kind="stable")]
        return np.insert(np.delete(self.order, on_x), on_x[0], by_position)
