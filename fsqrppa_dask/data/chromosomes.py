"""The names that tools give to chromosomes. PLINK's codes 23 to 26 are X, Y, XY and MT only in humans."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array, Indices, Mask

PSEUDOAUTOSOMAL = ("XY", "PAR1", "PAR2")
"""Tools name these parts of X differently, and all use the positions of X."""
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_LETTERS = ("X", "Y", "XY", "PAR1", "PAR2", "MT")
_NOT_IN_HUMANS = {"25": (5e6, 8e7), "26": (1e5, 1e10)}
"""Positions that lie between the pseudoautosomal regions, or beyond the mitochondrion's end."""
_HUMAN_AUTOSOMES, _MOST_IN_PLINK = 22, 95
_BETWEEN_THE_PARS = (2_781_479, 154_931_044)
"""On the human X, in both GRCh37 and GRCh38."""
_HUMAN_SCAFFOLD = re.compile(r"(chr)?(Un|\w+_(random|alt|fix)|GL\d|KI\d|NC_0000|HLA|EBV).*", re.IGNORECASE)


class Chromosomes(NamedTuple):
    codes: Array
    """For each feature, the place of its chromosome in the lists."""
    names: list[str]
    """As plink2 writes them: without "chr", and with letters for the codes 23 to 26 if the genome looks human."""
    comparable: list[str]
    """One name for each, whichever tool wrote it."""

    @staticmethod
    def of(features: pd.DataFrame, count: int) -> "Chromosomes":
        """Without any, all `count` features are unplaced."""
        if "chromosome" not in features:
            return Chromosomes(np.zeros(count, np.int32), ["0"], ["0"])
        codes, spelt = pd.factorize(features["chromosome"], use_na_sentinel=False)
        names = [_bare(str(name)) for name in spelt]
        if not _has_many_autosomes(features, codes, names):
            names = [_HUMAN_CODES.get(name, name) for name in names]
        plain = [
            "X" if name in PSEUDOAUTOSOMAL else re.sub(r"^chr0*(?=\d)", "", name, flags=re.IGNORECASE) for name in names
        ]
        return Chromosomes(codes.astype(np.int32), names, plain)


def plink_chromosomes(features: pd.DataFrame) -> pd.Series:
    codes, names, _ = Chromosomes.of(features, len(features))
    return pd.Series(names, dtype=str).take(codes).set_axis(features.index)


def comparable_chromosomes(features: pd.DataFrame) -> pd.Series:
    codes, _, names = Chromosomes.of(features, len(features))
    return pd.Series(names, dtype=str).take(codes).set_axis(features.index)


def plink_options(features: pd.DataFrame) -> list[str]:
    """What plink2 must be told before it reads these chromosomes as we do."""
    names = Chromosomes.of(features, 0).names
    last = max((int(name) for name in names if name.isdecimal()), default=0)
    options = ["--chr-set", str(min(last, _MOST_IN_PLINK))] if last > _HUMAN_AUTOSOMES else []
    are_known = last <= _MOST_IN_PLINK and all(name.isdecimal() or name in _LETTERS for name in names)
    return options if are_known else [*options, "--allow-extra-chr"]


def may_be_human(features: pd.DataFrame) -> bool:
    """Unless it has other chromosomes, or all of the first few and none of the last."""
    names = [name for name in Chromosomes.of(features, 0).names if not _HUMAN_SCAFFOLD.fullmatch(name)]
    numbers = {int(name) for name in names if name.isdecimal()} - {0}
    ends_early = 5 <= len(numbers) == max(numbers, default=0) < _HUMAN_AUTOSOMES - 1
    are_known = all(name.isdecimal() or name in _LETTERS for name in names)
    return are_known and not ends_early and max(numbers, default=0) <= _HUMAN_AUTOSOMES


def lies_on(features: pd.DataFrame, chromosome: str, which: Indices) -> Mask:
    """For the features `which`. As in PLINK, X leaves out those that are labelled as pseudoautosomal."""
    if "chromosome" not in features:
        return np.zeros(len(which), bool)
    return (plink_chromosomes(features).iloc[which] == chromosome).to_numpy()


def single_in_men(features: pd.DataFrame, which: Indices) -> Mask:
    """On X, and clear of where the pseudoautosomal regions of humans lie, even if they have no label."""
    on_x = lies_on(features, "X", which)
    return on_x & features["position"].iloc[which].between(*_BETWEEN_THE_PARS).to_numpy() if on_x.any() else on_x


def _bare(name: str) -> str:
    code = name.upper().removeprefix("CHR")
    return str(int(code)) if code.isdecimal() else "MT" if code == "M" else code if code in _LETTERS else name


def _has_many_autosomes(features: pd.DataFrame, codes: Indices, names: list[str]) -> bool:
    """As cattle and sheep do. Where X has its letter, 23 cannot stand for it."""
    present = set(names)
    if {"X", "23"} <= present or {"Y", "24"} <= present or any(name.isdecimal() and int(name) > 26 for name in present):
        return True
    return "position" in features and any(
        features["position"][codes == code].between(*_NOT_IN_HUMANS[name]).any()
        for code, name in enumerate(names)
        if name in _NOT_IN_HUMANS
    )
