"""A table with a row per sample: where its header and its IDs are, and its columns as numbers or categories."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import pandas as pd

from .._runtime import log
from .._types import PathLike
from ..data.cohort import examples
from ..data.names import expand_names
from .cells import (
    PEDIGREE,
    TableOptions,
    check_unique,
    decimal_mark,
    header_names,
    is_id_name,
    is_no_score,
    is_numeric,
    parse_column,
    without_minus_nine,
)
from .packed_cells import PackedCells
from .text import Row, TextTable, extent, is_plink_id

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]
_OXFORD_NAMES = {"ID_1": "FID", "ID_2": "IID", "ID": "IID", "FATHER": "PAT", "MOTHER": "MAT"}
_CELLS_AT_ONCE = 200_000
_DECIMAL_POINT = re.compile(r"[-+]?(0?\.\d+|\d+\.(\d\d?|\d{4,})|\d{4,}\.\d+)")
"""One that cannot separate thousands."""


class SampleTable:
    """`known` are sample IDs that help to find the layout. `load` reads the cells."""

    def __init__(self, path: PathLike, options: TableOptions, known: set[str], stem: str = "PHENO") -> None:
        suffix = os.path.splitext(os.fspath(path).lower().removesuffix(".gz").removesuffix(".zst"))[1]
        self._table = TextTable(path, options.encoding, spaced=suffix in (".fam", ".psam"))
        self._options, self._known, self.path = options, known, self._table.path
        head, self._labelled = self._table.head, ["SEX"] * (suffix in (".fam", ".psam"))
        is_fam = suffix == ".fam" or (suffix == ".psam" and not is_plink_id(head[0].cells[0]))
        self._is_fileset, self.has_header = suffix in (".fam", ".psam"), True
        if self._table.ignores_extras:
            names, self._first_line = [head[0].cells[0][1:], *head[0].cells[1:]], head[0].line + 1
        elif _is_oxford(head, suffix):
            names, self._first_line = self._oxford_names(head[0].cells, head[1].cells), head[1].line + 1
        elif is_fam or (header := self._find_header(head)) is None:
            width = max(extent(row.cells) for row in head if len(row.cells) == len(head[0].cells))
            self.has_header = False
            ids = FAM_COLUMNS if is_fam else self._unnamed_ids([r.cells for r in head if len(r.cells) >= width], width)
            if width < len(ids):
                raise ValueError(f"{self.path} has {width} columns, but a .fam file has at least {len(ids)}.")
            names, self._first_line = ids + [f"{stem}{i + 1}" for i in range(width - len(ids))], head[0].line
        else:
            names, self._first_line = self._named(head[header], head[header + 1 :]), head[header].line + 1
        self.names = [name.upper() if name.upper() in ("FID", "IID") else name for name in names]
        self.names = ["" if is_no_score(path, name) else name for name in self.names]
        self._plink_style = "IID" in self.names
        self._labelled += ["SEX"] * (self._plink_style and "PAT" in self.names)
        self._needed: Collection[str] = self.names
        self.faults: dict[str, str | None] = {}
        """The columns that are named here are not refused, but left out. Each then has its fault."""

    def load(self, most_cells: float, needed: Collection[str] | None = None, others: bool = True) -> "SampleTable":
        """Read the columns `needed`, by default all. With `others` read the rest too, if that stays within bounds."""
        self._needed = self.names if needed is None else needed
        body = [row.cells for row in self._table.head if row.line >= self._first_line]
        least = [j for j, name in enumerate(self.names) if name in self._needed or self._may_hold_ids(j, body)]
        counts = Counter(self.names)
        check_unique(self._table, [self.names[j] for j in least for _ in range(counts[self.names[j]])])
        if others and len(least) < len(self.names):
            if repeated := [name for name, count in counts.items() if count > 1 and name]:
                log.warning("%s: the columns %s are left out, since their names repeat.", self.path, examples(repeated))
            if self._read([j for j, name in enumerate(self.names) if name not in repeated], most_cells):
                return self
            log.warning("%s is large, so only the columns that were named are kept.", self.path)
        if not self._read(least, most_cells):
            raise ValueError(
                f"{self.path} has more than {most_cells:,} cells in the {len(least)} columns that are needed. "
                "Name the response and the covariates (--response, --covariates), and only those are read."
            )
        return self

    def column(self, name: str) -> pd.Index:
        return pd.Index(self._cells[name], dtype=object)

    def id_column(self) -> str | None:
        """The one that the user names, else IID, else the one that matches the samples."""
        if self._options.id_column in self.names:
            return self._options.id_column
        if "IID" in self.names:
            return "IID"
        named = [name for name in self.names if is_id_name(name)]
        matches = {
            name: len(self._known.intersection(self.column(name)))
            for name in self._cells
            if name not in PEDIGREE - {"FID"}
        }
        matching = [name for name, count in matches.items() if count > max(matches.values()) / 2]
        candidates = (
            [name for name in matching if name in named]
            or named[:1]
            or [name for name in matching if self._may_be_ids(name)]
        )
        if len({tuple(self.column(name)) for name in candidates}) > 1:
            raise ValueError(
                f"In {self.path}, the columns {examples(candidates)} all hold sample IDs, in different orders. "
                "Name the right one (id_column=, --id-column)."
            )
        return next(iter(candidates), None)

    def values(self, id_column: str | None) -> pd.DataFrame:
        """Every named column but the IDs, as floats or categories. One that is not needed may be left out."""
        unused = {"", id_column} | (PEDIGREE | {"IID"} if self._plink_style else set())
        names, declared = [name for name in self._cells if name not in unused], self._options.categorical
        options = replace(self._options, categorical=[*expand_names(declared, self.names), *self._labelled])
        mark, columns, faulty = (
            self._decimal_mark([n for n in names if n not in options.categorical]),
            dict[str, pd.Series](),
            [],
        )
        for name in names:
            arguments = self.path, name, self._cells[name], self.lines, mark, options
            if name in self._needed:
                try:
                    columns |= parse_column(*arguments)
                except ValueError as error:
                    if name not in self.faults:
                        raise
                    self.faults[name] = str(error)
                continue
            try:
                with warnings.catch_warnings(record=True) as remarks:
                    warnings.simplefilter("always")
                    columns |= parse_column(*arguments)
            except ValueError as error:
                faulty.append((name, error))
            for remark in remarks:
                log.warning("%s", remark.message)
        if faulty:
            left_out = examples(name for name, _ in faulty)
            log.warning("%d columns that were not asked for are left out (%s). %s", len(faulty), left_out, faulty[0][1])
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.lines)))
        return without_minus_nine(frame, self.path, self._plink_style, options, self._is_fileset)

    def _decimal_mark(self, names: list[str]) -> str:
        """Columns that are not needed may settle a doubt, but neither raise one nor overrule those that are."""

        def cells(needed_only: bool) -> Iterator[str]:
            return (c for name in names if name in self._needed or not needed_only for c in set(self._cells[name]))

        if not self._options.decimal and not any(self._cells.holds(name, ",") for name in names):
            return "."
        try:
            mark = decimal_mark(self._table, cells(False), self._options)
        except ValueError:
            return decimal_mark(self._table, cells(True), self._options)
        if mark == "," and any(map(_DECIMAL_POINT.fullmatch, cells(True))):
            return decimal_mark(self._table, cells(True), self._options)
        return mark

    def _may_hold_ids(self, place: int, body: list[list[str]]) -> bool:
        name, cells = self.names[place], {cell for row in body for cell in row[place : place + 1]}
        if not place or name in (self._options.id_column, "FID", "IID"):
            return True
        return not self._plink_style and (
            is_id_name(name) or (len(cells) > len(body) / 2 and bool(cells & self._known))
        )

    def _may_be_ids(self, name: str) -> bool:
        """Counts and row numbers can equal numeric IDs by chance."""
        column = self.column(name)
        numbers_rows = (
            name == "" and column.equals(pd.RangeIndex(1, len(column) + 1).astype(str)) and set(column) != self._known
        )
        return not numbers_rows and column.nunique() > len(column) / 2

    def _find_header(self, head: list[Row]) -> int | None:
        """Its place in `head`. A title with as many words as there are columns may stand above it."""
        names_ids = [
            any(cell == self._options.id_column or is_id_name(cell) for cell in row.cells[:3]) for row in head[:3]
        ]
        if any(names_ids[1:]) and not is_numeric(head[0].cells[-1]) and not self._known.intersection(head[1].cells):
            return names_ids.index(True, 1)
        if names_ids[0]:
            return 0
        if len(head) > 1 and len(head[0].cells) == len(head[1].cells) - 1:
            return 0
        if self._known.intersection(head[0].cells[:2]):
            return None
        body = [row.cells for row in head[1:] if len(row.cells) >= len(head[0].cells)]
        numeric = [j for j in range(len(head[0].cells)) if sum(is_numeric(cells[j]) for cells in body) > len(body) / 2]
        return None if numeric and all(is_numeric(head[0].cells[j]) and head[0].cells[j] for j in numeric) else 0

    def _named(self, header: Row, below: list[Row]) -> list[str]:
        """The header's names, as far as the known IDs bear them out."""
        names = header_names(self._table, header, below)
        first, second = (
            len(self._known.intersection(c for row in below for c in row.cells[j : j + 1])) for j in (0, 1)
        )
        if names[:2] == ["V1", "V2"] and names[2:] and second >= max(first, len(below) / 2):
            return ["FID", "IID", *names[2:]]
        if len(names) > len(header.cells) and is_id_name(names[1]) and first > len(below) / 2 > second:
            return names[1:]  # these are no row names, so reading will name the line with a cell too many
        return names

    def _unnamed_ids(self, rows: list[list[str]], width: int) -> list[str]:
        """Without a header a table begins with FID and IID, or with the ID alone. R may put row numbers first."""
        first, second, third = (tuple(row[j] for row in rows) if j < width else () for j in range(3))
        matches = [len(self._known.intersection(column)) for column in (first, second, third)]
        numbered = width > 3 and all(map(str.isdecimal, first)) and len(set(third)) == len(rows) > 2
        if numbered and (second == third or matches[2] >= max(*matches[:2], 1)):
            return ["", "FID", "IID"]
        if self._known:
            paired = matches[1] >= matches[0]
        elif all(map(is_numeric, first)):
            return []
        else:
            paired = not all(map(is_numeric, second))
        return ["FID", "IID"] if first == second or (paired and width > 2) else ["IID"]

    def _oxford_names(self, header: list[str], types: list[str]) -> list[str]:
        """Type 0 marks IDs and the share of missing calls, and D a discrete covariate."""
        pairs = list(zip(header, types, strict=True))
        self._labelled = [name for name, kind in pairs if kind == "D"]
        names = [_OXFORD_NAMES.get(name.upper(), "" if kind == "0" else name) for name, kind in pairs]
        return names if "IID" in names else ["IID", *names[1:]]

    def _read(self, places: list[int], most_cells: float) -> bool:
        """False if there are too many cells."""
        rows, lines = self._table.columns(self._first_line, len(self.names), places), list[int]()
        cells = PackedCells([self.names[place] for place in places])
        while some := list(islice(rows, _CELLS_AT_ONCE // len(self.names) + 1)):
            lines += [row.line for row in some]
            if len(lines) * len(places) > most_cells:
                return False
            cells.extend([row.cells for row in some])
        if not lines:
            raise ValueError(f"{self.path} has a header but no rows.")
        self.lines, self._cells = lines, cells
        return True


def _is_oxford(head: list[Row], suffix: str) -> bool:
    """In a .sample file the second line gives each column's type."""
    types = head[1].cells if len(head) > 1 and len(head[1].cells) == len(head[0].cells) else [""]
    named = suffix == ".sample" or head[0].cells[0].upper() == "ID_1"
    return named and types[0] == "0" and set(types) <= set("0DCBP")
