"""Find a model's features in another cohort."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Indices
from .chromosomes import comparable_chromosomes
from .cohort import N_ALLELES, examples

SAME, FLIPPED, ABSENT, AMBIGUOUS, OTHER_ALLELES = "matched", "flipped", "absent", "ambiguous", "other alleles"
OTHER_STRAND, ELSEWHERE, SEVERAL_ALTS = "other strand", "elsewhere", "several ALT alleles"
_COMPLEMENTS = str.maketrans("ACGT", "TGCA")
_NO_ID, _NO_ALLELE = {".", ""}, {"0", ".", ""}
_ONLY_A_SITE = re.compile(r"(chr)?(\d+|X|Y|XY|MT?|PAR[12])[:_-]\d+", re.IGNORECASE)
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
    ids_mislead = _ids_mislead(ours, wanted, theirs)
    found = [_match(ours, int(j), theirs, ids_mislead) for j in wanted]
    return pd.DataFrame(found, columns=["column", "status"], index=wanted).astype({"column": np.intp})


def review_positions(trained: pd.DataFrame, matches: pd.DataFrame, given: pd.DataFrame) -> str | None:
    """A finding about variants that were matched by IDs which may be mere numbers, and lie at other positions."""
    if "position" not in trained or "position" not in given:
        return None
    found = matches[matches["column"] >= 0]
    then, now = trained["position"].to_numpy()[found.index], given["position"].to_numpy()[found["column"]]
    if not len(moved := trained["feature_id"].iloc[found.index[(then > 0) & (now > 0) & (then != now)]]):
        return None
    what = f"{len(moved)} of the model's variants ({examples(moved)}) have other positions in X"
    if not _merely_number(trained["feature_id"]):
        log.info("%s, as in another genome build. They are matched by ID.", what)
        return None
    return (
        f"{what}, and their IDs only number the variants of a file. If X is not the same list on another genome "
        "build, these are other variants. Name the variants of both cohorts by position."
    )


def _merely_number(ids: pd.Series) -> bool:
    """As v0, v1, v2 do, even after some have been filtered out."""
    parts = ids.str.extract(r"^(\D*)(\d{1,9})$")
    if parts[1].isna().any() or parts[0].nunique() > 1 or parts[0].iloc[0].lower() in ("rs", "ss"):
        return False
    numbers = parts[1].astype(int)
    return bool(numbers.is_monotonic_increasing and numbers.iloc[-1] < 100 * len(ids))


def on_our_strand(trained: pd.DataFrame, wanted: Indices, given: pd.DataFrame) -> pd.DataFrame:
    """`given`, with the complementary alleles for those of the `wanted` variants that it has on the other strand."""
    if "allele" not in trained or "allele" not in given:
        raise ValueError("flip_strand (--flip-strand) needs the alleles of both the model and X. Leave it out.")
    ours, theirs, turned = _Variants(trained), _Variants(given), set()
    for j in wanted.tolist():
        if _match(ours, j, theirs)[1] == OTHER_STRAND:
            candidates = theirs.by_id.get(ours.ids[j], []) + theirs.by_site.get(ours.sites[j], [])
            turned |= {k for k in candidates if _are_complements(ours, j, theirs, k)}
    log.info("%d of the model's %d variants are on the other strand in X.", len(turned), len(wanted))
    if turned and (count := is_palindromic(trained.iloc[wanted]).sum()):
        warn(
            f"X has {len(turned)} of the model's variants on the other strand, which are turned. The strand of "
            f"{count} A/T and C/G variants cannot be seen, so some may be wrong. Fit without those (--exclude)."
        )
    given = given.copy()
    for name in "allele", "other_allele":
        given.loc[given.index[sorted(turned)], name] = [_complement(a) for a in given[name].iloc[sorted(turned)]]
    return given


def is_palindromic(features: pd.DataFrame) -> Any:
    """A/T and C/G variants look the same on the other strand with their alleles swapped."""
    pairs = zip(features["allele"], features["other_allele"], strict=True)
    return np.array([{a.upper(), b.upper()} in _PALINDROMES for a, b in pairs], bool)


class _Variants:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.ids = [None if name in _NO_ID else name for name in frame["feature_id"]]
        self.sites: list[Any] = [None] * len(frame)
        if "position" in frame:
            chromosomes = comparable_chromosomes(frame)
            sites = zip(chromosomes, frame["position"], strict=True)
            self.sites = [(name, at) if at > 0 and name != "0" else None for name, at in sites]
        self.alleles = frame[["allele", "other_allele"]].to_numpy() if "allele" in frame else None
        self.by_id, self.by_site = _index(self.ids), _index(self.sites)
        self.chromosomes = {name for name, _ in self.by_site}
        self.has_several_alts = np.asarray(frame.get(N_ALLELES, np.zeros(len(frame)))) > 2


def _index(keys: Iterable[Hashable]) -> dict[Any, list[int]]:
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
    if any(set(pair) == {"I", "D"} or "-" in pair for pair in (mine, other)):
        mine, other = _as_lengths(mine), _as_lengths(other)
    for status, pair in (SAME, other), (FLIPPED, other[::-1]):
        agreements = [a == b for a, b in zip(mine, pair, strict=True) if a and b]
        if agreements and all(agreements):
            return status
    return SAME if mine == other else None


def _as_lengths(pair: list[Any]) -> list[Any]:
    """An indel as arrays name it: I for the longer allele, and D for the shorter."""
    if None in pair or len(pair[0].strip("-")) == len(pair[1].strip("-")):
        return pair
    return ["I", "D"] if len(pair[0].strip("-")) > len(pair[1].strip("-")) else ["D", "I"]


def _complement(allele: str) -> str:
    return allele.upper().translate(_COMPLEMENTS)[::-1]


def _are_complements(ours: _Variants, j: int, theirs: _Variants, k: int) -> bool:
    """An indel on the other strand would begin elsewhere."""
    assert ours.alleles is not None
    assert theirs.alleles is not None
    same_length = len(set(map(len, ours.alleles[j]))) == 1
    return same_length and set(map(_complement, ours.alleles[j])) == {a.upper() for a in theirs.alleles[k]}


def _is_certain(ours: _Variants, j: int, theirs: _Variants, k: int, way: str) -> bool:
    """C>CT and CT>C are two variants with one site and the same alleles. Only an ID tells a swap from the other one."""
    if ours.alleles is None or theirs.alleles is None:
        return True
    pairs = [sorted((a.upper() for a in pair), key=len) for pair in (ours.alleles[j], theirs.alleles[k])]
    if not any((short != long and long.startswith(short)) or {short, long} == {"I", "D"} for short, long in pairs):
        return True
    name, other = ours.ids[j] or "", theirs.ids[k] or ""
    if name and name == other and not _ONLY_A_SITE.fullmatch(name):
        return True
    spelt = [re.split(r"[:_/>-]", text.upper())[-2:] for text in (name, other)]
    if all(sorted(alleles, key=len) == pairs[0] for alleles in spelt):
        return spelt[0] == spelt[1]
    return way == SAME


def _has_moved(ours: _Variants, j: int, theirs: _Variants, k: int) -> bool:
    here, there = ours.sites[j], theirs.sites[k]
    return bool(here and there) and (here[1] != there[1] or _on_another_chromosome(ours, j, theirs, k))


def _on_another_chromosome(ours: _Variants, j: int, theirs: _Variants, k: int) -> bool:
    """Two names may also mean one chromosome, as 1 and Gm01 do, or 27 and X in sheep."""
    (mine, at), (other, there) = ours.sites[j], theirs.sites[k]
    are_comparable = at != there and (mine in theirs.chromosomes or other in ours.chromosomes)
    return mine != other and (are_comparable or (mine + other).isdecimal())


def _ids_mislead(ours: _Variants, wanted: Indices, theirs: _Variants) -> bool:
    """Whether the same IDs name other variants. Another genome build moves a variant too, but seldom to another
    chromosome, and seldom puts one with the same alleles in its place."""
    named = [(j, k) for j in wanted.tolist() for k in theirs.by_id.get(ours.ids[j], [])[:1]]
    contradicted = [
        _on_another_chromosome(ours, j, theirs, k)
        or any(_orientation(ours, j, theirs, rival) for rival in theirs.by_site.get(ours.sites[j], []))
        for j, k in named
        if _has_moved(ours, j, theirs, k)
    ]
    return 2 * sum(contradicted) >= len(contradicted) > 0


def _match(ours: _Variants, j: int, theirs: _Variants, ids_mislead: bool = False) -> tuple[int, str]:
    name, site = ours.ids[j], ours.sites[j]
    status, namesakes = AMBIGUOUS if name is None and site is None else ABSENT, theirs.by_id.get(name, [])
    if ids_mislead and namesakes:
        namesakes, status = [k for k in namesakes if not _has_moved(ours, j, theirs, k)], ELSEWHERE
    for rivals, candidates in (
        (ours.by_id.get(name, []), namesakes),
        (ours.by_site.get(site, []), theirs.by_site.get(site, [])),
    ):
        fitting = [(k, way) for k in candidates if (way := _orientation(ours, j, theirs, k))]
        certain = [(k, way) for k, way in fitting if _is_certain(ours, j, theirs, k, way)]
        if len(certain) == 1 and not any(r != j and _claims(ours, r, theirs, certain[0][0]) for r in rivals):
            k, way = certain[0]
            return (-1, SEVERAL_ALTS) if way == FLIPPED and theirs.has_several_alts[k] else (k, way)
        if candidates and status != AMBIGUOUS:
            complementary = not fitting and any(_are_complements(ours, j, theirs, k) for k in candidates)
            status = AMBIGUOUS if fitting else OTHER_STRAND if complementary else OTHER_ALLELES
    return -1, status


def _claims(ours: _Variants, j: int, theirs: _Variants, k: int) -> bool:
    way = _orientation(ours, j, theirs, k)
    return way is not None and _is_certain(ours, j, theirs, k, way)
