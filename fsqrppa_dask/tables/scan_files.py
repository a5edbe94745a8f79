"""Read the files of scans again, each with the note beside it that says what was done."""

import glob
import io
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import PathLike
from ..data.chromosomes import comparable_chromosomes
from ..data.cohort import examples
from .output import as_it_was, write_text
from .sumstats import STANDARD, WORDS
from .text import read_lines

_KIND, _VERSION = "fsqrppa-dask scan", 1
_NUMBER = re.compile(
    r"base_pair_location|standard_error|effect_allele_frequency|(neg_log_10_)?p_value|n|mac|info|mean"
    r"|(shift_|heterogeneity_|flattest_heterogeneity_)?(z|p|beta|se|neg_log10_p)(_[\d.e-]+)?"
)
_NEEDED = ("feature", "p", "neg_log10_p", "beta", "se", "n", "heterogeneity_p", "reason")
_OF_ONE_PART = ("findings", "loco", "n_rows", "has_ids")
_LINES_AT_ONCE = 100_000


def notes_of(path: PathLike) -> str:
    return f"{os.fspath(path)}.json"


class Findings(NamedTuple):
    """What the notes say of a file's rows, so that a folder of scans is surveyed without reading them."""

    summary: dict[str, Any]
    regions: dict[str, list[Any]]
    """The columns of a table."""
    identity: dict[str, Any]
    n_samples: int


def write_notes(path: PathLike, done: dict[str, Any], n_rows: int, has_ids: bool, findings: Findings) -> None:
    """Beside the file `path` of a scan, which has so many rows."""
    header = {"format": _KIND, "format_version": _VERSION, "n_rows": n_rows, "has_ids": has_ids}
    text = json.dumps(header | done | {"findings": findings._asdict()})
    without_nan = json.loads(text, parse_constant=lambda _: None)  # JSON has none
    write_text(notes_of(path), json.dumps(without_nan, indent=1) + "\n")


def read_findings(path: PathLike) -> Findings | None:
    return Findings(**notes["findings"]) if "findings" in (notes := _notes(os.fspath(path), 0)) else None


def is_scan(path: PathLike) -> bool:
    with suppress(ValueError, OSError), closing(read_lines(path)) as lines:  # type: ignore[type-var]
        return "heterogeneity_p" in re.split(r'[\t,"]', next(lines, "").rstrip())
    return False


def scan_paths(paths: PathLike | Sequence[PathLike]) -> list[str]:
    """A pattern stands for the scans that match it, in the order of the numbers in their names."""
    found = []
    for given in map(os.path.expanduser, [paths] if isinstance(paths, str | os.PathLike) else paths):
        matches = [given] if os.path.exists(given := os.fspath(given)) else list(filter(is_scan, glob.glob(given)))
        if not matches:
            raise FileNotFoundError(f"There is no scan at {given}.")
        if os.path.isdir(given):
            raise IsADirectoryError(f"{given} is a folder. Give the file of one trait, which its summary.tsv names.")
        found += sorted(matches, key=lambda name: [part.zfill(12) for part in re.split(r"(\d+)", name)])
    return list(dict.fromkeys(found))


def read_scan(path: PathLike | Sequence[PathLike]) -> pd.DataFrame:
    """Read what `fsqr scan` wrote, as the table of `quantile_scan`.

    Parameters
    ----------
    path
        A file, several, or a pattern such as "ldl.chr*.tsv.gz". They must be scans of one trait at the same levels.
        Files that were joined with their headers are read too.

    Returns
    -------
    The table, to six digits. Its `attrs` say what was done, if the `.json` files that were written are still beside it.

    Examples
    --------
    >>> plots.plot_manhattan(read_scan("ldl.chr*.tsv.gz"))  # doctest: +SKIP
    """
    if not (paths := scan_paths(path)):
        raise ValueError("read_scan needs at least one file.")
    tables = [_table(own) for own in paths]
    notes = [_notes(own, len(table)) for own, table in zip(paths, tables, strict=True)]
    for own, table in zip(paths, tables, strict=True):
        if len(table) < (written := notes[paths.index(own)].get("n_rows", 0)):
            warn(f"{own} has {len(table):,} of the {written:,} rows written. Unless you cut it, it is truncated.")
        if len(odd := table.columns.symmetric_difference(tables[0].columns).difference(["mean"])):
            raise ValueError(f"{own} and {paths[0]} differ in the columns {examples(odd)}. Read them one by one.")
    scan = _in_our_terms(pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0], notes[0])
    site = [name for name in ("feature", "chromosome", "position", "allele", "other_allele") if name in scan]
    if len(paths) > 1 and (twice := scan.duplicated(site)).mean() > 0.01:
        warn(
            f"{twice.sum()} variants are in these files twice ({examples(scan['feature'][twice], 3)}). Read each once."
        )
    scan.attrs = _common(paths, notes)
    return scan


def _table(path: str) -> pd.DataFrame:
    if not is_scan(path):
        raise ValueError(f"{path} is not a table that fsqr scan wrote: its first line has no heterogeneity_p.")
    with closing(read_lines(path)) as lines:  # type: ignore[type-var]
        header = next(lines).rstrip("\r\n")
        parts = [_parsed(path, header, first, part) for first, part in _batches(path, header, lines)]
    table = pd.concat(parts, ignore_index=True).rename(columns={theirs: ours for ours, theirs in STANDARD.items()})
    if absent := [name for name in _NEEDED if name not in table]:
        raise ValueError(f"{path} lacks the column {STANDARD.get(absent[0], absent[0])}. Give it as it was written.")
    if table["n"].isna().any():
        raise ValueError(f"{path} has been changed: a row has no n. Give it as it was written.")
    return table.loc[:, ~table.columns.str.startswith("Unnamed: ")]


def _batches(path: str, header: str, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """Each with the number of its first line. A repeated header becomes an empty line."""
    mark, batch, first = "\t" if "\t" in header else ",", list[str](), 2
    for number, line in enumerate(lines, 2):
        line = line.rstrip("\r\n") if line.strip(' \t,"\r\n') else ""
        if line != header and ("heterogeneity_p" in line or (line and line.count(mark) < header.count(mark))):
            fault = "is the header of another kind of scan" if "heterogeneity_p" in line else "is cut short"
            raise ValueError(f"{path}: line {number} {fault}. Give each file as it was written.")
        batch.append("" if line == header else line)
        if len(batch) == _LINES_AT_ONCE:
            yield first, batch
            batch, first = [], number + 1
    yield first, batch


def _parsed(path: str, header: str, first: int, lines: list[str]) -> pd.DataFrame:
    names = re.split(r"[\t,]", header.replace('"', ""))
    kinds = {name: float if _NUMBER.fullmatch(name) else str for name in names}
    missing = {name: [] if name in ("variant_id", "original_id") else ["NA", ""] for name in names}
    try:
        text = io.StringIO("\n".join([header, *lines]))
        return pd.read_csv(
            text,
            sep="\t" if "\t" in header else ",",
            dtype=kinds,
            na_values=missing,
            keep_default_na=False,
            index_col=False,
        )
    except ValueError as error:
        raise ValueError(f"{path} has been changed, at line {first} or later ({error}). Give it as written.") from error


def _in_our_terms(table: pd.DataFrame, notes: dict[str, Any]) -> pd.DataFrame:
    ids = as_it_was(table.pop("original_id") if "original_id" in table else table["feature"])
    columns = {"feature": ids if notes.get("has_ids", True) else ids.astype(np.int64), "n": table["n"].astype(np.int64)}
    columns |= {name: table[name].fillna("").astype(str).str.replace("_", " ") for name in WORDS if name in table}
    if "frequency" in table:
        implied = 2 * table["frequency"]
        columns["mean"] = table["mean"].fillna(implied) if "mean" in table else implied
        columns["position"] = table["position"].fillna(0).astype(np.int64)
        columns["chromosome"] = _chromosomes(
            table.assign(position=columns["position"], chromosome=table["chromosome"].str.removesuffix(".0"))
        )
    return table.copy().assign(**columns).drop(columns="rsid", errors="ignore")


def _chromosomes(table: pd.DataFrame) -> pd.Series:
    """The standard has 25 for the human MT, where PLINK has 26."""
    is_mitochondrial = (table["chromosome"] == "25") & (table["position"] < 20_000)
    if is_mitochondrial.sum() == (table["chromosome"] == "25").sum() and not (table["chromosome"] == "26").any():
        table = table.assign(chromosome=table["chromosome"].replace("25", "MT"))
    return comparable_chromosomes(table)


def _notes(path: str, n_rows: int) -> dict[str, Any]:
    """None are taken from beside a file that has been replaced since."""
    with suppress(OSError, ValueError, AttributeError), open(notes_of(path), encoding="utf-8") as file:
        notes = json.load(file)
        if notes.pop("format", None) == _KIND and notes.pop("format_version", 0) <= _VERSION:
            return dict(notes) if notes.get("n_rows", 0) >= n_rows else {}
    return {}


def _common(paths: list[str], notes: list[dict[str, Any]]) -> dict[str, Any]:
    known = [(path, own) for path, own in zip(paths, notes, strict=True) if own]
    if not known:
        return {}
    (first_path, first), agreed = known[0], {}
    for name in first.keys() - set(_OF_ONE_PART):
        if (other := next((path for path, own in known if own.get(name) != first[name]), None)) is None:
            agreed[name] = first[name]
        elif name in ("response", "scale"):
            raise ValueError(f"{other} and {first_path} differ in their {name}. Read them one by one.")
        elif name in ("covariates", "condition", "weighted"):
            warn(f"{other} and {first_path} were not scanned alike: they differ in {name!r}.")
    if len({bool(own.get("loco")) for _, own in known}) == 1:
        agreed["loco"] = first.get("loco", False)
    return dict(sorted(agreed.items()))


def read_loci(path: PathLike, scan: pd.DataFrame) -> pd.DataFrame:
    """What `fsqr loci` wrote for that scan."""
    with closing(read_lines(path)) as lines:  # type: ignore[type-var]
        text = "\n".join(line.rstrip("\r\n") for line in lines)
    if not {"feature", "locus", "marginal_p"} <= set(re.split(r"[\t,]", header := text.partition("\n")[0])):
        raise ValueError(f"{path} is not a table that fsqr loci wrote.")
    kinds = dict.fromkeys(["feature", "chromosome", "allele", "other_allele", "flattest_scale"], str)
    mark = "\t" if "\t" in header else ","
    loci = pd.read_csv(io.StringIO(text), sep=mark, dtype=kinds, na_values=["NA"], keep_default_na=False)
    loci = loci.assign(feature=as_it_was(loci["feature"]), flattest_scale=loci["flattest_scale"].fillna(""))
    if len(absent := loci["feature"][~loci["feature"].isin(scan["feature"].astype(str))]):
        raise ValueError(f"{path} has leads that the scan lacks ({examples(absent)}). Give the loci of this scan.")
    return loci.astype({"feature": scan["feature"].dtype})
