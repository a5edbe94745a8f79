"""Find a model's features in another cohort."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Indices

SAME, FLIPPED, ABSENT, AMBIGUOUS, OTHER_ALLELES = "matched", "flipped", "absent", "ambiguous", "other alleles"
OTHER_STRAND = "other strand"
_COMPLEMENTS = str.maketrans("ACGT", "TGCA")
_NO_ID, _NO_ALLELE = {".", ""}, {"0", ".", ""}
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_LETTERS = ("X", "Y", "XY", "MT")
_PALINDROMES = ({"A", "T"}, {"C", "G"})


def by_position(trained: pd.DataFrame, given: pd.DataFrame) -> bool:
    """Whether columns correspond one to one: either side has no IDs, or the two lists are the same."""
    if "feature_id" not in trained or "feature_id" not in given:
        return True
    common = [name for name in trained if name in given]
    return len(trained) == len(given) and all(
        (trained[name].to_numpy() == given[name].to_numpy()).all() for name in common
    )


def match_features(trained: pd.DataFrame, wanted: Indices, given: pd.DataFrame) -> pd.DataFrame:
    """For the features `wanted` of `trained`: the `column` of `given` (−1 for none) and the `status` of the match.

    An ID is tried first, then chromosome and position. The alleles must agree, in either order, and exactly one
    variant must fit. An ID or site that stands for several variants of the training data identifies none.
    """
    ours, theirs = _Variants(trained), _Variants(given)
    found = [_match(ours, int(j), theirs) for j in wanted]
    return pd.DataFrame(found, columns=["column", "status"], index=wanted).astype({"column": np.intp})


def is_palindromic(features: pd.DataFrame) -> Any:
    """A/T and C/G variants look the same on the other strand with their alleles swapped."""
    pairs = zip(features["allele"], features["other_allele"], strict=True)
    return np.array([{a.upper(), b.upper()} in _PALINDROMES for a, b in pairs], bool)


class _Variants:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.ids = [None if name in _NO_ID else name for name in frame["feature_id"]]
        self.sites: list[Any] = [None] * len(frame)
        if "position" in frame:
            chromosomes = plink_chromosomes(frame["chromosome"]).replace(_HUMAN_CODES)
            sites = zip(chromosomes, frame["position"], strict=True)
            self.sites = [(name, at) if at > 0 and name != "0" else None for name, at in sites]
        self.alleles = frame[["allele", "other_allele"]].to_numpy() if "allele" in frame else None
        self.by_id, self.by_site = _index(self.ids), _index(self.sites)


def plink_chromosomes(names: pd.Series) -> pd.Series:
    """As plink2 writes them: without "chr", and with letters for the codes 23 to 26 if the genome looks human."""
    bare = {name: name.upper().removeprefix("CHR") for name in names.unique()}
    human = not any(code == "X" or (code.isdecimal() and int(code) > 26) for code in bare.values())
    renamed = {
        name: (_HUMAN_CODES if human else {}).get(code, "MT" if code == "M" else code) for name, code in bare.items()
    }
    return names.map({name: code if code.isdecimal() or code in _LETTERS else name for name, code in renamed.items()})


def _index(keys: Iterable[Hashable]) -> dict[Hashable, list[int]]:
    places = defaultdict(list)
    for place, key in enumerate(keys):
        if key is not None:
            places[key].append(place)
    return places


def _orientation(ours: _Variants, j: int, theirs: _Variants, k: int) -> str | None:
    """A file in which a variant does not vary may not name its second allele."""
    if ours.alleles is None or theirs.alleles is None:
        return SAME
    mine, other = (
        [None if a in _NO_ALLELE else a.upper() for a in pair] for pair in (ours.alleles[j], theirs.alleles[k])
    )
    for status, pair in (SAME, other), (FLIPPED, other[::-1]):
        agreements = [a == b for a, b in zip(mine, pair, strict=True) if a and b]
        if agreements and all(agreements):
            return status
    return SAME if mine == other else None


def _are_complements(ours: _Variants, j: int, theirs: _Variants, k: int) -> bool:
    assert ours.alleles is not None
    assert theirs.alleles is not None
    return {a.upper().translate(_COMPLEMENTS) for a in ours.alleles[j]} == {a.upper() for a in theirs.alleles[k]}


def _match(ours: _Variants, j: int, theirs: _Variants) -> tuple[int, str]:
    name, site = ours.ids[j], ours.sites[j]
    status = AMBIGUOUS if name is None and site is None else ABSENT
    for rivals, candidates in (
        (ours.by_id.get(name, []), theirs.by_id.get(name, [])),
        (ours.by_site.get(site, []), theirs.by_site.get(site, [])),
    ):
        fitting = [(k, way) for k in candidates if (way := _orientation(ours, j, theirs, k))]
        if len(fitting) == 1 and not any(r != j and _orientation(ours, r, theirs, fitting[0][0]) for r in rivals):
            return fitting[0]
        if candidates and status != AMBIGUOUS:
            complementary = not fitting and any(_are_complements(ours, j, theirs, k) for k in candidates)
            status = AMBIGUOUS if fitting else OTHER_STRAND if complementary else OTHER_ALLELES
    return -1, status
