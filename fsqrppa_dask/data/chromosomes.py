"""The names that tools give to chromosomes. PLINK's codes 23 to 26 are X, Y, XY and MT only in humans."""

import pandas as pd

PSEUDOAUTOSOMAL = ("XY", "PAR1", "PAR2")
"""Tools name these parts of X differently, and all use the positions of X."""
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_LETTERS = ("X", "Y", "XY", "PAR1", "PAR2", "MT")
_NOT_IN_HUMANS = {"25": (5e6, 8e7), "26": (1e5, 1e10)}
"""Positions that lie between the pseudoautosomal regions, or beyond the mitochondrion's end."""


def plink_chromosomes(features: pd.DataFrame) -> pd.Series:
    """As plink2 writes them: without "chr", and with letters for the codes 23 to 26 if the genome looks human."""
    names = _bare(features)
    return names if (names == "X").any() or _has_many_autosomes(features, names) else names.replace(_HUMAN_CODES)


def comparable_chromosomes(features: pd.DataFrame) -> pd.Series:
    """One name for each, whichever tool wrote it."""
    names = _bare(features)
    names = names if _has_many_autosomes(features, names) else names.replace(_HUMAN_CODES)
    return names.replace(dict.fromkeys(PSEUDOAUTOSOMAL, "X"))


def _bare(features: pd.DataFrame) -> pd.Series:
    def bare(name: str) -> str:
        code = name.upper().removeprefix("CHR")
        return str(int(code)) if code.isdecimal() else "MT" if code == "M" else code if code in _LETTERS else name

    names = features["chromosome"].astype(str)
    return names.map({name: bare(name) for name in names.unique()})


def _has_many_autosomes(features: pd.DataFrame, names: pd.Series) -> bool:
    """As cattle and sheep do."""
    if any(name.isdecimal() and int(name) > 26 for name in names.unique()):
        return True
    positions = features.get("position", pd.Series(0, names.index))
    return any(positions[names == name].between(*span).any() for name, span in _NOT_IN_HUMANS.items())
