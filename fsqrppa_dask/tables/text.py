"""Text tables as people and programs save them: find the encoding, the separator and where the table begins."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, count, islice
from typing import IO, Any, NamedTuple

from .._runtime import warn
from .._types import PathLike
from .sheets import kind_of, parquet_rows, sheet_lines

LONGEST_LINE = 2**27
"""Characters."""
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 500, 2**22
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZSTANDARD, _LARGEST_ZSTANDARD = b"\x28\xb5\x2f\xfd", 2**27
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WHITESPACE = " "
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
_UNDECODED = re.compile("[\udc80-\udcff]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def _open_bytes(path: PathLike) -> IO[bytes]:
    if not os.path.isfile(path):
        raise FileNotFoundError(
            f"{path} {'is not a file' if os.path.exists(path) else 'does not exist'}. Check the path."
        )
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(_ZSTANDARD):
        return _open_zstandard(path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{path} is an archive, or a workbook other than .xlsx. Save or unpack it as CSV or tab-separated text."
        )
    return next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), open)(path, "rb")


def _open_zstandard(path: PathLike) -> IO[bytes]:
    """The codec has no stream, so the file is unpacked in memory."""
    from numcodecs import Zstd

    if os.path.getsize(path) <= _LARGEST_ZSTANDARD:
        with open(path, "rb") as file, suppress(RuntimeError):
            return io.BufferedReader(io.BytesIO(Zstd().decode(file.read())))
    raise ValueError(f"{path} is a Zstandard archive that is large or damaged. Decompress it first: zstd -d {path}")


def _marked_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    for name, high in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if high.count(0) > 0.7 * len(high) > 0:
            return name
    return "utf-8" if start.startswith(codecs.BOM_UTF8) else None


def _as_windows(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, which may be compressed. What is neither marked nor UTF-8 is read as Windows-1252."""
    if kind_of(path):
        yield from sheet_lines(path)
        return
    try:
        with _open_bytes(path) as raw:
            known = _marked_encoding(raw.peek(256)[:256]) or encoding  # type: ignore[attr-defined]
            with io.TextIOWrapper(raw, known or "utf-8", errors="strict" if known else "surrogateescape") as text:
                guessed = False
                for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                    if len(line) == LONGEST_LINE:
                        raise ValueError(
                            f"{path}, line {number}, is longer than {LONGEST_LINE:,} characters. Use PLINK, "
                            "Parquet or .npy."
                        )
                    if "\0" in line:
                        raise ValueError(f"{path} is not a text table: line {number} holds binary data.")
                    if not line.isascii() and _UNDECODED.search(line):
                        line = _UNDECODED.sub(_as_windows, line)
                        if not guessed:
                            guessed = True
                            warn(
                                f"{path} is not UTF-8, so it is read as Windows-1252: "
                                f"line {number} begins {line[:60].strip()!r}. "
                                "If that looks wrong, name its encoding (encoding=, --encoding)."
                            )
                    yield line.lstrip("\ufeff").rstrip("\x1a")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} cannot be decoded ({error}). Name its encoding (encoding=, --encoding), or save it as UTF-8."
        ) from error
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, FileNotFoundError) or getattr(error, "errno", None):  # not the decompressor's own
            raise
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def split_lines(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Rows that hold anything, with their cells trimmed."""
    if separator == _WHITESPACE:
        for number, line in enumerate(lines, 1):
            cells = (
                [bare or quoted.replace('""', '"').strip() for quoted, bare in _TOKEN.findall(line)]
                if '"' in line
                else line.split()
            )
            if any(cells):
                yield Row(number, cells)
        return
    padding = re.compile(rf'(?<=")[ \xa0]+(?={re.escape(separator)}|$)')
    reader = csv.reader(
        (padding.sub("", line) if '"' in line else line for line in lines),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    began = 1
    try:
        for cells in reader:
            if (spanned := reader.line_num - began) and "".join(cells).count(separator) >= spanned * (len(cells) - 1):
                raise csv.Error(f"a quoted cell takes in the rows up to line {reader.line_num}")
            if any(cells := list(map(str.strip, cells))):
                yield Row(began, cells)
            began = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {began}: {error}") from error


def _is_remark(line: str) -> bool:
    return line.startswith("##") or re.fullmatch(r'"?sep=.?"?', line.strip("\r\n")) is not None


def _choose_separator(sample: list[str]) -> str:
    """The one under which most lines have the same number of cells."""
    fits, tabbed = {}, [line.rstrip("\r\n").split("\t") for line in sample if line.strip()]
    if len(tabbed[1:]) > 1 and all(
        len(cells) == len(tabbed[0]) + 1 > 2 and cells[0].strip('"') == str(i) for i, cells in enumerate(tabbed[1:], 1)
    ):
        return "\t"  # R's row names, which an empty column could hide among white space
    for separator in "\t", ";", ",", "|", _WHITESPACE:
        rows: list[Row] = []
        try:
            rows.extend(split_lines(sample, separator))
        except csv.Error:
            if len(rows) < 2:
                continue
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if widths:
            width, usual = max(widths.items(), key=lambda item: (item[1], item[0]))
            near = sum(widths[width + step] for step in (-1, 1))  # trailing separators, or a header above row names
            fits[separator] = (usual + 0.9 * near) / len(rows), width
    best = max(fits, key=lambda separator: fits[separator][0], default=_WHITESPACE)
    if best == "\t" and fits.get(_WHITESPACE, (0, 0)) > fits[best]:  # tabs and spaces mixed
        return _WHITESPACE
    solid = [separator for separator in fits if separator != _WHITESPACE and fits[separator][0] >= 0.85 * fits[best][0]]
    return solid[0] if best == _WHITESPACE and solid and solid[0] != "\t" and fits[solid[0]][1] > 2 else best


def extent(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


class TextTable:
    """`head` holds the first rows, from the first that looks like part of the table; `rows` reads on from there."""

    def __init__(self, path: PathLike, encoding: str | None = None, spaced: bool = False) -> None:
        """`spaced` says that it is a .fam or .psam file, which is split at white space and may begin with remarks."""
        self.path, self._encoding = os.path.expanduser(path), encoding
        sample, size = [], 0
        with closing(self._lines()) as lines, warnings.catch_warnings():  # type: ignore[type-var]
            warnings.simplefilter("ignore")  # `rows` will give them
            for line in lines:
                sample.append(line)
                size += len(line)
                if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 4):
                    break
        self._kind = kind_of(self.path)
        self.separator = "\t" if self._kind else _WHITESPACE if spaced else _choose_separator(sample)
        rows: list[Row] = []
        try:
            rows.extend(split_lines(sample, self.separator))
        except csv.Error as error:
            if len(rows) < 2:
                raise self._bad_quotes(error) from error
        if not rows:
            raise ValueError(f"{path} is empty.")
        while spaced and len(rows) > 1 and rows[0].cells[0].startswith("#") and not is_plink_id(rows[0].cells[0]):
            rows.pop(0)
        self.ignores_extras = spaced and rows[0].cells[0] in ("#FID", "#IID")
        """Whether a row may have more cells than the header, as in a .psam file."""
        width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        usual = max(extent(row.cells) for row in rows if len(row.cells) == width)
        while len(rows) > 1 and self._kind != "parquet" and self._is_title(rows[0].cells, usual, rows[1].cells):
            rows.pop(0)
        self.head = rows
        self.quoted_header = sample[rows[0].line - 1].lstrip().startswith('"')
        self.quoted_rows = sample[rows[-1].line - 1].lstrip().startswith('"')

    def _is_title(self, cells: list[str], usual: int, below: list[str]) -> bool:
        """A row of another width than the table's, above the header."""
        if self.ignores_extras:
            return False
        filled = sum(map(bool, cells))
        if cells[0].startswith("#") and not is_plink_id(cells[0]) and is_plink_id(below[0]):
            return True
        wordy = not any(map(_looks_numeric, below))
        if filled == 1 and cells[0] and usual > 1:
            return usual > 2 or len(cells) > 1 or wordy
        return extent(cells) != usual and wordy and len(below) >= usual - 1 and not is_plink_id(cells[0])

    def rows(self, first_line: int, width: int) -> Iterator[Row]:
        """The rows from `first_line`, each with exactly `width` cells."""
        try:
            for line, cells in split_lines(self._lines(), self.separator):
                if line < first_line or (cells[0].startswith("#") and extent(cells) != width):
                    continue
                if len(cells) < width and self.separator == "\t":
                    cells = list(chain.from_iterable(cell.split() or [""] for cell in cells))
                if len(cells) < width or (any(cells[width:]) and not self.ignores_extras):
                    found = max(extent(cells), min(len(cells), width))
                    raise ValueError(
                        f"{self.path}, line {line}, has {found} values where the table has {width} columns. "
                        "Write NA for a missing value, and put quotes round one that holds the separator."
                    )
                yield Row(line, cells[:width])
        except csv.Error as error:
            raise self._bad_quotes(error) from error

    def columns(self, first_line: int, width: int, places: Sequence[int]) -> Iterator[Row]:
        """The same with only the cells at `places`."""
        if self._kind == "parquet":
            return islice(map(Row, count(1), parquet_rows(self.path, places)), first_line - 1, None)
        rows = self.rows(first_line, width)
        return rows if len(places) == width else (Row(line, [cells[j] for j in places]) for line, cells in rows)

    def _lines(self) -> Iterator[str]:
        return ("\n" if _is_remark(line) else line for line in read_lines(self.path, self._encoding))

    def _bad_quotes(self, error: csv.Error) -> ValueError:
        return ValueError(f"{self.path}, {error}. A quotation mark is probably not closed there.")


def is_plink_id(cell: str) -> bool:
    return cell.upper().lstrip("#") in ("FID", "IID")


def _looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?|NA", cell) is not None
