"""Read the scoring files of the PGS Catalog and of plink2."""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Floats, PathLike
from ..data.cohort import FEATURE_FIELDS, examples
from ..disk.guard import record
from .cells import is_numeric
from .text import read_lines

_NO_PLAIN_SUM = {
    "is_dominant": "dominant effects", "is_recessive": "recessive effects", "is_interaction": "interactions",
    "is_haplotype": "haplotypes", "is_diplotype": "diplotypes",
}  # fmt: skip
_RATIOS = ("or", "hr", "odds ratio", "hazard ratio", "rr", "relative risk")
_OTHER_ALLELE = ("other_allele", "a2", "allele2", "omitted")
_NO_WEIGHTS = ("p", "pval", "se", "z", "n", "pos", "bp", "position", "chr", "chrom", "freq", "maf", "af", "info", "or")
_EMPTY = ("", "NA", "nan", "None", ".")


class ScoreFile(NamedTuple):
    path: str
    names: list[str]
    weights: Floats
    """A column for each name."""
    spellings: list[pd.DataFrame]
    """Its variants. A harmonized file has them as the Catalog placed them, and then as their authors did."""


def read_score_file(path: PathLike) -> ScoreFile:
    if not os.path.isfile(path := os.path.expanduser(path)):
        raise FileNotFoundError(f"The scoring file {path} does not exist. Check the path.")
    record(path := os.fspath(path))
    about, lines, last = dict[str, str](), list[str](), ""
    for last in read_lines(path):
        if last.startswith("##") or (last.startswith("#") and "=" in last and not lines):
            key, _, value = last.strip("#\r\n\t ").partition("=")
            about[key] = value
        elif last.strip():
            lines.append(last.rstrip("\r\n").replace('"', ""))
    if len(lines) < 1 + (bool(lines) and "effect_allele" in lines[0]):
        raise ValueError(f"{path} lists no variant. Give a scoring file of the PGS Catalog, or one for plink2 --score.")
    stem = os.path.basename(path).removesuffix(".gz").rpartition(".")[0] or os.path.basename(path)
    is_catalogs = "effect_allele" in lines[0].split() and ("effect_weight" in lines[0] or "format_version" in about)
    if not is_catalogs:
        return _of_plink(path, stem, lines)
    table = _cells(path, lines[0].split("\t" if "\t" in lines[0] else None), lines[1:], "\t" in lines[0])
    if (stated := about.get("variants_number", "")).isdecimal() and int(stated) > len(table):
        raise ValueError(
            f"{path} is truncated: it has {len(table):,} of the {int(stated):,} variants that its header states. Fetch "
            "it again. If you took out the others, correct variants_number."
        )
    return _of_the_catalog(path, about.get("pgs_id") or stem, about, table)


def _cells(path: str, names: list[str], lines: list[str], is_tabbed: bool) -> pd.DataFrame:
    """A row of tabs may lack its last cells if they are empty."""
    rows = [list(map(str.strip, line.split("\t" if is_tabbed else None))) for line in lines]
    for row in rows:
        if len(row) > len(names) or (len(row) < len(names) and not is_tabbed):
            raise ValueError(
                f"{path} is damaged or cut: the row {' '.join(row)[:60]!r} has {len(row)} cells, not {len(names)}."
            )
        row += [""] * (len(names) - len(row))
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has columns of the same name. Rename them.")
    return pd.DataFrame(rows, columns=[name.strip() for name in names], dtype=object)


def _numbers(path: str, column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if len(odd := column[~np.isfinite(values)]):
        raise ValueError(
            f"{path} has {len(odd):,} weights in {column.name!r} that are no numbers ({examples(odd.unique(), 3)}). "
            "It may be truncated. Write weights with a decimal point, and take out rows that have none."
        )
    return values


def _of_the_catalog(path: str, name: str, about: dict[str, str], table: pd.DataFrame) -> ScoreFile:
    def first(*names: str, otherwise: str) -> pd.Series:
        column = pd.Series(otherwise, table.index, dtype=object)
        for own in reversed([own for own in names if own in table]):
            column = column.mask(~table[own].isin(_EMPTY), table[own])
        return column

    def variants(*prefixes: str) -> pd.DataFrame:
        harmonized = "hm_" in prefixes
        ids = first(*["hm_rsID"] * harmonized, "rsID", otherwise=".")
        chromosomes = first("hm_chr" if harmonized else "chr_name", otherwise="0")
        positions = pd.to_numeric(first("hm_pos" if harmonized else "chr_position", otherwise="0"), errors="coerce")
        others = first("other_allele", "reference_allele", "hm_inferOtherAllele", otherwise=".")
        columns = ids, chromosomes, positions.fillna(0).astype(np.int64), table["effect_allele"]
        return pd.DataFrame(
            dict(zip(FEATURE_FIELDS, (*columns, others.mask(others.str.contains("/"), ".")), strict=True))
        )

    kinds = [
        what for own, what in _NO_PLAIN_SUM.items() if first(own, otherwise="").str.lower().isin(["true", "1"]).any()
    ]
    kinds += ["a weight for each genotype"] * bool((first("dosage_1_weight", otherwise="") != "").any())
    kinds += ["ratios, not their logarithms, as weights"] * (about.get("weight_type", "").strip().lower() in _RATIOS)
    if kinds or "effect_weight" not in table:
        raise ValueError(
            f"{path} is not a plain sum of alleles times weights: it has {' and '.join(kinds) or 'no effect_weight'}. "
            "Compute it with the tool that its authors name, and give the result as a covariate."
        )
    if count := (table["effect_allele"] == "").sum():
        raise ValueError(f"{path} has {count} rows without an effect_allele, as a row of totals has. Take them out.")
    spellings = [variants("hm_")] * ("hm_pos" in table or "hm_rsID" in table) + [variants()]
    if all(((own["feature_id"] == ".") & (own["position"] <= 0)).all() for own in spellings):
        raise ValueError(f"{path} has neither rsID nor chr_name with chr_position, so its variants cannot be found.")
    return ScoreFile(path, [name], _numbers(path, table["effect_weight"])[:, None], spellings)


def _of_plink(path: str, stem: str, lines: list[str]) -> ScoreFile:
    """An ID, the allele that is counted, perhaps the other one, and then only weights."""
    cells = lines[0].lstrip("#").split()
    has_header = not is_numeric(cells[-1]) if cells else False
    names = cells if has_header else ["ID", "allele", *(f"{stem}_{k}" for k in range(1, len(cells) - 1))]
    table = _cells(path, names, lines[has_header:], False) if len(cells) > 2 and len(lines) > has_header else None
    if table is None or table.iloc[:, 1].map(is_numeric).any():
        raise ValueError(
            f"{path} is not a scoring file of the PGS Catalog, nor one with a variant's ID, its allele and its weights "
            "in the first columns, with spaces or tabs between them. Cut it to those columns."
        )
    has_other = names[2].lower() in _OTHER_ALLELE or (not has_header and not table.iloc[:, 2].map(is_numeric).any())
    weighted = names[2 + has_other :]
    if not weighted or any(name.lower() in _NO_WEIGHTS for name in weighted):
        raise ValueError(f"{path} has the columns {examples(names, 12)}. Keep only the ID, the allele and the weights.")
    others = table.iloc[:, 2] if has_other else "."
    variants = pd.DataFrame(
        dict(zip(FEATURE_FIELDS, (table.iloc[:, 0], "0", 0, table.iloc[:, 1], others), strict=True))
    )
    weights = np.column_stack([_numbers(path, table[name]) for name in weighted])
    return ScoreFile(path, [stem] if len(weighted) == 1 else weighted, weights, [variants])
