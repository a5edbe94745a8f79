"""The names that tools give to chromosomes. PLINK's codes 23 to 26 are X, Y, XY and MT only in humans."""

import re

import numpy as np
import pandas as pd

from .._types import Indices, Mask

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


def plink_chromosomes(features: pd.DataFrame) -> pd.Series:
    """As plink2 writes them: without "chr", and with letters for the codes 23 to 26 if the genome looks human."""
    names = _bare(features)
    return names if _has_many_autosomes(features, names) else names.replace(_HUMAN_CODES)


def comparable_chromosomes(features: pd.DataFrame) -> pd.Series:
    """One name for each, whichever tool wrote it."""
    names = plink_chromosomes(features)
    plain = {name: re.sub(r"^chr0*(?=\d)", "", name, flags=re.IGNORECASE) for name in names.unique()}
    return names.map(plain | dict.fromkeys(PSEUDOAUTOSOMAL, "X"))


def plink_options(features: pd.DataFrame) -> list[str]:
    """What plink2 must be told before it reads these chromosomes as we do."""
    names = plink_chromosomes(features).unique()
    last = max((int(name) for name in names if name.isdecimal()), default=0)
    options = ["--chr-set", str(min(last, _MOST_IN_PLINK))] if last > _HUMAN_AUTOSOMES else []
    are_known = last <= _MOST_IN_PLINK and all(name.isdecimal() or name in _LETTERS for name in names)
    return options if are_known else [*options, "--allow-extra-chr"]


def may_be_human(features: pd.DataFrame) -> bool:
    """Unless it has other chromosomes, or all of the first few and none of the last."""
    names = [name for name in plink_chromosomes(features).unique() if not _HUMAN_SCAFFOLD.fullmatch(name)]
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


def _bare(features: pd.DataFrame) -> pd.Series:
    def bare(name: str) -> str:
        code = name.upper().removeprefix("CHR")
        return str(int(code)) if code.isdecimal() else "MT" if code == "M" else code if code in _LETTERS else name

    names = features["chromosome"].astype(str)
    return names.map({name: bare(name) for name in names.unique()})


def _has_many_autosomes(features: pd.DataFrame, names: pd.Series) -> bool:
    """As cattle and sheep do. Where X has its letter, 23 cannot stand for it."""
    present = set(names.unique())
    if {"X", "23"} <= present or {"Y", "24"} <= present or any(name.isdecimal() and int(name) > 26 for name in present):
        return True
    positions = features.get("position", pd.Series(0, names.index))
    return any(positions[names == name].between(*span).any() for name, span in _NOT_IN_HUMANS.items())
