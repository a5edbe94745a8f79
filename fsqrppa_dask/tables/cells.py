"""From the cells of a text table to numbers and categories."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Floats
from ..data.codes import seem_real
from ..data.cohort import examples
from ..data.dates import dated
from ..data.names import marks_of
from .text import Row, TextTable, extent

_ANY_CASE = ("na", "nan", "n/a", "#n/a", "#na", "<na>", "n.a.", "-nan", "null", "#null!")
MISSING = frozenset(
    {"", ".", *("".join(cased) for word in _ANY_CASE for cased in product(*zip(word, word.upper(), strict=True)))}
)
_MAY_BE_NAMES = frozenset({"Na", "Nan", "Null"})
ID_NAMES = frozenset({
    "iid", "id", "eid", "feid", "sample", "samples", "sampleid", "samplename", "subject", "subjectid", "subjectname",
    "individual", "individualid", "participant", "participantid", "personid", "line", "taxa",
})  # fmt: skip
PEDIGREE = frozenset({"FID", "SID", "PAT", "MAT"})
PLINK_RAW = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")

_NUMBER = {mark: re.compile(rf"[-+−]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+−]?\d+)?", re.ASCII) for mark in ".,"}
_NEARLY_A_NUMBER = re.compile(
    r"[-+−<>(' ]*[$€£]?[\d.,'’ \xa0\u202f]*\d[ \xa0]?[-%)$€£]?|[-+]?inf(inity)?", re.IGNORECASE
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_LIMIT = re.compile(r"([<>≤≥])=? *(.+)")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class TableOptions:
    """What a user may have to say about a table; `convert` describes each."""

    id_column: str | None = None
    categorical: Sequence[str] = ()
    minus_nine: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[Any] = ()
    repeats: str | None = None
    sample: Any = None

    def __post_init__(self) -> None:
        if self.repeats not in (None, "first", "last", "mean"):
            raise ValueError(f"repeats must be 'first', 'last', 'mean' or None, not {self.repeats!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")


def is_id_name(name: str) -> bool:
    return re.sub(r"[\W_]", "", name).lower() in ID_NAMES


def is_no_score(path: object, name: str) -> bool:
    """Whether it is one of the counts in plink2's .sscore, or of the traits that it repeats."""
    is_score = name.endswith(("_AVG", "_SUM")) and name != "NAMED_ALLELE_DOSAGE_SUM"
    return bool(re.search(r"\.sscore(\.gz|\.zst)?$", str(path).lower())) and not is_score and name not in ("FID", "IID")


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark, or missing."""
    return cell in MISSING or any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def header_names(table: TextTable, header: Row, below: Sequence[Row]) -> list[str]:
    """The names of a header row. R leaves out that of its row names, which comes back as ''."""
    names = header.cells[: extent(header.cells)]
    if names[0].startswith("#") and len(names[0]) > 1:
        names[0] = names[0][1:].strip()
    if below and len(header.cells) == len(names) and _has_row_names(table, names, below):
        names.insert(0, "")
    elif names[0] in ("Unnamed: 0", "...1", "X", "V1") and len(below) > 2 and _count_rows(below) and _has_ids(names):
        names[0] = ""
    return [name.removeprefix("X.") if name in ("X.FID", "X.IID") else name for name in names]  # R's form of #FID


def check_unique(table: TextTable, names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1 and name]:
        raise ValueError(f"{table.path}: the column names {examples(repeated)} repeat. Rename or remove them.")


def _has_ids(names: Sequence[str]) -> bool:
    return any(name.upper() == "FID" or is_id_name(name) for name in names[:3])


def _count_rows(rows: Sequence[Row]) -> bool:
    return any([row.cells[0] for row in rows] == list(map(str, range(start, start + len(rows)))) for start in (0, 1))


def _has_row_names(table: TextTable, names: list[str], below: Sequence[Row]) -> bool:
    """A surplus cell may also follow a last separator, or a decimal comma. In doubt, reading the rows fails."""
    if any(len(row.cells) != len(names) + 1 for row in below) or len({row.cells[0] for row in below}) < len(below):
        return False
    numbers = all(row.cells[0].isdecimal() for row in below)
    as_r_quotes = table.quoted_header and table.quoted_rows
    if not any(row.cells[-1] for row in below):
        ids_follow = _has_ids(names[:1]) and len({row.cells[1] for row in below}) == len(below)
        same = len(names) > 1 and names[0].upper() == "FID" and all(row.cells[1] == row.cells[2] for row in below)
        return _count_rows(below) and (same or (ids_follow and not all(is_numeric(row.cells[1]) for row in below)))
    if names[0].upper() == "FID":
        return numbers or as_r_quotes or all(row.cells[0] == row.cells[2] for row in below)
    return table.separator != "," or table.quoted_header or (_count_rows(below) and not is_numeric(below[0].cells[1]))


def decimal_mark(table: TextTable, cells: Iterable[str], options: TableOptions) -> str:
    if options.decimal:
        return options.decimal
    with_comma = [cell for cell in cells if "," in cell and _NUMBER[","].fullmatch(cell)]
    if with_comma and table.separator != ";" and all(map(_THOUSANDS.fullmatch, with_comma)):
        raise ValueError(
            f"{table.path} holds numbers such as {with_comma[0]!r}, whose comma may mark decimals or thousands. "
            "Say decimal=',' (--decimal ,) or remove the separators of thousands."
        )
    return "," if with_comma else "."


def to_number(cell: str, mark: str) -> float | None:
    """NaN for a missing value, and None for text."""
    if cell in MISSING:
        return np.nan
    if not _NUMBER[mark].fullmatch(cell):
        return None
    number = float(cell.replace(",", ".").replace("−", "-"))
    return number if np.isfinite(number) else None


def _plain_numbers(cells: Sequence[str]) -> Floats | None:
    """If every cell is missing, or a finite number with a decimal point."""
    is_there = ~np.fromiter(map(MISSING.__contains__, cells), bool, len(cells))
    there, numbers = cells if is_there.all() else list(compress(cells, is_there)), np.full(len(cells), np.nan)
    if "".join(there).encode(errors="replace").translate(None, b"-+.0123456789eE"):
        return None
    with suppress(ValueError):
        numbers[is_there] = np.fromiter(map(float, there), float, len(there))
        return None if np.isinf(numbers).any() else numbers
    return None


def to_numbers(cells: Sequence[str], mark: str) -> list[Any]:
    """`to_number` of each, and quickly if they are all plain."""
    plain = _plain_numbers(cells) if mark == "." else None
    if plain is not None:
        return list(plain.tolist())
    return [to_number(cell, mark) for cell in cells]


def not_a_number(path: str, line: int, name: str, cell: str, mark: str, remedy: str = "") -> ValueError:
    return ValueError(
        f"{path}, line {line}: {cell!r} in the numeric column {name!r} is not a plain number"
        f"{' with a decimal comma, as the others are' if mark == ',' else ''}. Correct it, or write NA{remedy}."
    )


def parse_column(
    path: str, name: str, cells: Sequence[str], lines: Sequence[int], mark: str, options: TableOptions
) -> dict[str, pd.Series]:
    """Floats if at least half of the values look like numbers, years if they are dates, and otherwise categories.

    If some numbers are only limits, a second column holds their marks.
    """
    categorical = name in options.categorical
    if mark == "." and not categorical and not options.missing and (plain := _plain_numbers(cells)) is not None:
        return {name: pd.Series(plain)}
    codes, values = pd.factorize(np.array(cells, dtype=object))
    if options.missing:
        if not categorical:
            as_written = np.array(to_numbers(values.tolist(), mark), float)
            warn_if_real(f"{path}: in {name!r}", as_written[codes], options)
        values = np.where(are_coded_missing(values, options, mark), "NA", values)
    numbers = to_numbers(values.tolist(), mark)
    marks = {}
    if not categorical and None in numbers:
        numbers, sides = _at_their_limits(f"{path}: in {name!r}", values, numbers, np.bincount(codes), mark)
        marks = {marks_of(name): pd.Series(sides[codes], dtype=object).astype("category")}
    if not categorical and None not in numbers:
        return {name: pd.Series(np.array(numbers, float)[codes]), **marks}
    present = np.array([value not in MISSING for value in values])
    numeric = [is_numeric(v) or bool(_NEARLY_A_NUMBER.fullmatch(v) and not _DATE.fullmatch(v)) for v in values]
    if not categorical and np.mean(np.array(numeric)[codes][present[codes]]) >= 0.5:
        first = numbers.index(None)
        remedy = ", name it as a missing code (missing=, --missing), or declare the column categorical (--categorical)"
        raise not_a_number(path, lines[int(np.argmax(codes == first))], name, values[first], mark, remedy)
    if (words := _MAY_BE_NAMES.intersection(values)) and not all(numeric):
        warn(f"{path}: in {name!r}, {examples(sorted(words))} is read as missing. If it is a category, rename it.")
    column = pd.Series(np.where(present, values, None)[codes], dtype=object).astype("category")
    try:
        return {name: column if categorical else dated(column, name)}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def missing_numbers(options: TableOptions) -> list[float]:
    """Those of the user's own codes that are numbers."""
    words = {str(code).strip() for code in options.missing} - MISSING
    return sorted({number for word in words if (number := to_number(word, ".")) is not None})


def are_coded_missing(values: Iterable[Any], options: TableOptions, mark: str = ".") -> list[bool]:
    """By the user's own codes. A number is the same code however it is written."""
    words, numbers = {str(code).strip() for code in options.missing}, set(missing_numbers(options))
    return [str(value) in words or to_number(str(value), mark) in numbers for value in values]


def warn_if_real(where: str, values: Floats, options: TableOptions) -> None:
    """A code that was named for one column may be a value in another."""
    if real := seem_real(missing_numbers(options), values):
        warn(
            f"{where}, {' and '.join(f'{code:g}' for code in real)} is read as missing in "
            f"{np.isin(values, real).sum()} rows, as you asked, although it fits among the other values. "
            "If it is real there, write NA where values are missing, and do not name the code."
        )


def _at_their_limits(where: str, values: Any, numbers: list[Any], counts: Any, mark: str) -> tuple[list[Any], Any]:
    """Read "<170" as 170, with the mark "<"."""
    odd = [k for k, number in enumerate(numbers) if number is None]
    found = [_LIMIT.fullmatch(values[k]) for k in odd]
    limits = [to_number(match[2], mark) if match and match[2] not in MISSING else None for match in found]
    known = sum(count for count, number in zip(counts, numbers, strict=True) if number is None or number == number)
    sides = np.full(len(values), None)
    if None in limits or counts[odd].sum() == known:
        return numbers, sides
    sides[odd] = ["<" if values[k][0] in "<≤" else ">" for k in odd]
    log.warning(
        "%s, %d values at a detection limit (%s) are read as censored. A distribution and a scan take their trait as "
        "such; elsewhere the limit stands for the value.", where, counts[odd].sum(), examples(values[odd], 3),
    )  # fmt: skip
    limit_at = dict(zip(odd, limits, strict=True))
    return [limit_at.get(k, number) for k, number in enumerate(numbers)], sides


def without_minus_nine(
    frame: pd.DataFrame, path: str, plink_style: bool, options: TableOptions, expected: bool = False
) -> pd.DataFrame:
    """PLINK writes −9 for a missing value. Where that is `expected`, a note is enough unless it seems real."""
    if not (plink_style if options.minus_nine is None else options.minus_nine):
        return frame
    found = {}
    for name, column in frame.items():
        nines = column.isin(["-9", "-9.0"] + ["NONE"] * plink_style) if column.dtype == "category" else column == -9
        if nines.any():
            found[name] = nines
    counts = [f"{name} ({nines.sum()})" for name, nines in found.items() if not nines.all()]
    if options.minus_nine is None and counts:
        real = [name for name in found if frame[name].dtype == float and seem_real([-9], frame[name].to_numpy())]
        doubt = f" The values of {examples(real)} run through -9, so it may be one of them." if real else ""
        (log.warning if expected and not real else warn)(
            f"{path}: -9 is read as missing, as in PLINK, in {', '.join(counts[:10])}.{doubt} "
            "If it is a real value, say minus_nine=False (--no-minus-nine)."
        )
    masked = {name: frame[name].mask(nines) for name, nines in found.items()}
    return frame.assign(
        **{name: c.cat.remove_unused_categories() if c.dtype == "category" else c for name, c in masked.items()}
    )


def feature_table_ids(
    names: Sequence[str], text: Collection[str], options: TableOptions, shared: Collection[str]
) -> str | None:
    """`text` are columns that hold words and are no phenotypes; `shared` are the columns of the phenotype tables."""
    likely = [*(names[:1] if names[0] else names[1:2]), *text]
    named = [name for name in names if name == options.id_column] or [n for n in names[:2] if n.upper() == "IID"]
    if named := named or [name for name in likely if is_id_name(name)]:
        return named[0]
    if names[0] in text or not names[0] or names[0] in shared:
        return names[0]
    if options.id_column is not None and options.id_column not in shared:
        raise ValueError(
            f"There is no column {options.id_column!r} to take sample IDs from; the first are {', '.join(names[:5])}."
        )
    return None


def warn_if_like_ids(path: object, name: str, values: Floats) -> None:
    if len(values) > 20 and (values % 1 == 0).all() and len(np.unique(values)) == len(values):
        warn(
            f"{path}: the first column, {name!r}, is read as a feature. If it holds sample IDs, "
            f"say id_column={name!r} (--id-column)."
        )
