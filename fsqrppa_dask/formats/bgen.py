"""BGEN 1.1 to 1.3: its header, its samples, and where its variants lie. `bgen_dosages` decodes one of those."""

import os
import sqlite3
import struct
import sys
from array import array
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Array
from ..data.cohort import Cohort, examples
from ..data.matrix import DosageMatrix
from ..disk.pins import Pin
from ..tables.cells import TableOptions
from .bgen_dosages import Layout, decode
from .plink import read_samples
from .variants import Variant, variant_table

_SHORT, _LONG, _START = struct.Struct("<H"), struct.Struct("<I"), struct.Struct("<IIII4s")
_GLANCE, _SPOT_CHECKS = 256, 20
_UNNAMED = ("", ".", "NA")


class _Header(NamedTuple):
    layout: Layout
    n_variants: int
    start: int
    """Where the first variant lies."""
    ids: list[str] | None


class BgenMatrix(DosageMatrix):
    """Copies of each variant's second allele. A haploid call counts twice, as in PLINK."""

    on_disk = True

    def __init__(self, path: Path, pin: Pin, layout: Layout, offsets: Array) -> None:
        self._path, self._pin, self._layout, self._offsets = path, pin, layout, offsets
        self.shape = layout.n_samples, len(offsets) - 1

    def codes(self, start: int, stop: int) -> Array:
        return self._pin.read(lambda: self._decoded(self._offsets[start : stop + 1].tolist(), start))

    def _decoded(self, offsets: list[int], first: int) -> Array:
        out = np.empty((len(offsets) - 1, self.shape[0]), np.uint8)
        stored = np.fromfile(self._path, np.uint8, offsets[-1] - offsets[0], offset=offsets[0]).data
        for j, own in enumerate(out):
            record = stored[offsets[j] - offsets[0] : offsets[j + 1] - offsets[0]]
            try:
                variant, begin, end = _parse(record, self._layout)
                if end != len(record):
                    raise ValueError("its length is not that in the index")
                decode(record[begin:], self._layout, variant.n_alleles, own)
            except NotImplementedError as error:
                raise ValueError(f"{self._path}, variant {variant.name!r}, {error}") from None
            except (ValueError, struct.error) as error:
                raise _damaged(self._path, f"variant {first + j + 1:,} cannot be read ({error})") from error
        return out


def open_bgen(path: Path, options: TableOptions) -> Cohort:
    pin, offsets = Pin(path), array("q")
    with path.open("rb", buffering=0) as file:
        header = _read_header(path, file)
        samples, traits, response = _samples(path, header, options)
        features = variant_table(_listed(path, file, header, offsets), path)
    matrix = BgenMatrix(path, pin, header.layout, np.array(offsets))
    for j in 0, len(features) - 1:
        matrix.codes(j, j + 1)
    return Cohort(matrix, samples, features, traits, response, origin=str(path))


def _damaged(path: Path, how: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged: {how}. Copy it again.")


def _read_header(path: Path, file: BinaryIO) -> _Header:
    if len(start := file.read(_START.size)) < _START.size:
        raise _damaged(path, "it ends within its header")
    offset, length, n_variants, n_samples, magic = _START.unpack(start)
    if magic not in (b"bgen", bytes(4)) or not 20 <= length <= offset:
        raise ValueError(f"{path} is not a BGEN file, or is damaged: it does not begin as one.")
    if offset + 4 > os.path.getsize(path):
        raise _damaged(path, "it ends within its header")
    file.seek(length)
    rest = file.read(offset + 4 - length)
    (flags,) = _LONG.unpack_from(rest)
    layout = Layout(flags >> 2 & 15, flags & 3, n_samples)
    if layout.number not in (1, 2) or layout.compression == 3:
        raise ValueError(f"{path} is not of BGEN 1.1 to 1.3, or is damaged. qctool can rewrite an older file.")
    if not n_variants or not n_samples:
        raise ValueError(f"{path} has {n_samples} samples and {n_variants} variants, so it is empty or unfinished.")
    if not flags >> 31:
        return _Header(layout, n_variants, offset + 4, None)
    ids, at, view = [], 12, memoryview(rest)
    try:
        for _ in range(n_samples):
            name, at = _text(view, at, _SHORT)
            ids.append(name)
    except struct.error as error:
        raise _damaged(path, "its sample IDs are cut short") from error
    return _Header(layout, n_variants, offset + 4, ids)


def _text(record: memoryview, at: int, length: struct.Struct) -> tuple[str, int]:
    end = at + length.size + length.unpack_from(record, at)[0]
    return str(record[at + length.size : end], "utf-8", "replace"), end


def _parse(record: memoryview, layout: Layout) -> tuple[Variant, int, int]:
    """With where its probabilities begin and end. A `struct.error` says that `record` is too short for the rest."""
    if layout.number == 1 and _LONG.unpack_from(record)[0] != layout.n_samples:
        raise ValueError("it has another number of samples")
    own_name, at = _text(record, 4 * (layout.number == 1), _SHORT)
    rsid, at = _text(record, at, _SHORT)
    chromosome, at = _text(record, at, _SHORT)
    (position,), count, alleles, at = _LONG.unpack_from(record, at), 2, [], at + 4
    if layout.number == 2:
        (count,), at = _SHORT.unpack_from(record, at), at + 2
    if count < 2:
        raise ValueError(f"it has {count} alleles")
    for _ in range(count):
        allele, at = _text(record, at, _LONG)
        alleles.append(allele)
    name = rsid if rsid not in _UNNAMED else own_name or "."
    variant = Variant(name, _placed(chromosome), position, alleles[1], alleles[0], count)
    if layout.number == 1 and not layout.compression:
        return variant, at, at + 6 * layout.n_samples
    return variant, at + 4, at + 4 + _LONG.unpack_from(record, at)[0]


def _placed(chromosome: str) -> str:
    return "0" if chromosome in _UNNAMED else chromosome


def _variant_at(file: BinaryIO, offset: int, layout: Layout) -> tuple[Variant, int]:
    """With where the next one lies."""
    size = _GLANCE
    while True:
        file.seek(offset)
        try:
            variant, _, end = _parse(memoryview(record := file.read(size)), layout)
        except struct.error:
            if len(record) < size or size > 2**26:
                raise ValueError("the file ends there") from None
            size *= 16
        else:
            return variant, offset + end


def _listed(path: Path, file: BinaryIO, header: _Header, offsets: "array[int]") -> Iterator[Variant]:
    """The variants. Where each begins, and at last the end, is added to `offsets`."""
    offset, size, index = header.start, os.path.getsize(path), Path(f"{path}.bgi")
    if index.is_file() and _is_its_index(index, file, header, size):
        for variant, start, _ in _indexed(index):
            offsets.append(start)
            yield variant
        offsets.append(size)
        return
    for number in range(1, header.n_variants + 1):
        offsets.append(offset)
        try:
            variant, offset = _variant_at(file, offset, header.layout)
            if offset > size:
                raise ValueError("the file ends there")
        except ValueError as error:
            raise _damaged(path, f"variant {number:,} of {header.n_variants:,} cannot be read ({error})") from error
        yield variant
    if offset < size:
        raise _damaged(path, f"{size - offset:,} bytes follow the {header.n_variants:,} variants that it announces")
    offsets.append(offset)


def _indexed(index: Path) -> Iterator[tuple[Variant, int, int]]:
    """Each with where it begins and ends."""
    query = (
        "SELECT rsid, chromosome, position, allele2, allele1, number_of_alleles, file_start_position, size_in_bytes "
        "FROM Variant ORDER BY file_start_position"
    )
    with closing(sqlite3.connect(f"{index.absolute().as_uri()}?immutable=1", uri=True)) as database:
        for name, chromosome, *site, start, length in database.execute(query):
            yield Variant(name, sys.intern(_placed(chromosome)), *site), start, start + length


def _is_its_index(index: Path, file: BinaryIO, header: _Header, size: int) -> bool:
    """An index only saves time, so one that is stale or damaged, or that lacks names, is passed over."""
    offset, count, every = header.start, 0, header.n_variants // _SPOT_CHECKS + 1
    try:
        for count, (variant, start, end) in enumerate(_indexed(index), 1):
            if variant.name in _UNNAMED:
                return False
            if start != offset or (not (count - 1) % every and _variant_at(file, start, header.layout)[0] != variant):
                break
            offset = end
    except (sqlite3.Error, ValueError, TypeError):
        count = 0
    if not (fits := (offset, count) == (size, header.n_variants)):
        log.info("%s is not the index of the file as it is now, and is not used.", index)
    return fits


def _samples(path: Path, header: _Header, options: TableOptions) -> tuple[pd.DataFrame, pd.DataFrame, str | None]:
    table = path.with_suffix(".sample") if options.sample is None else Path(options.sample).expanduser()
    if options.sample is None and not table.is_file():
        if header.ids is None or header.ids[0].startswith("(anonymous_sample_"):
            raise FileNotFoundError(
                f"{path} holds no sample IDs, and {table} does not exist. Name its .sample file (--sample, or sample= "
                "of convert), or make a link to it with that name."
            )
        return pd.DataFrame({"sample_id": header.ids}, dtype=object), pd.DataFrame(), None
    samples, traits, response = read_samples(table, options)
    if len(samples) != header.layout.n_samples:
        raise ValueError(
            f"{table} has {len(samples):,} samples, and {path} has {header.layout.n_samples:,}. It is truncated, or "
            "belongs to other files; give the .sample file that came with this one."
        )
    if header.ids is not None:
        _check_order(samples, pd.Index(header.ids), table, path)
    return samples, traits, response


def _check_order(samples: pd.DataFrame, own: pd.Index, table: Path, path: Path) -> None:
    """A .sample file may rename the samples, but the same names in another order would mix them up."""
    ids = samples["sample_id"]
    spellings = [ids, *([samples["family_id"] + "_" + ids] if "family_id" in samples else [])]
    if any((names == own).all() for names in spellings):
        return
    for names in spellings:
        if (moved := names.isin(own) & (names != own)).mean() > 0.5 or names.isin(own).all():
            raise ValueError(
                f"{table} lists the samples in another order than {path} does ({examples(names[moved], 3)}). Give the "
                ".sample file as it came, or move it away so that the file's own IDs are used."
            )
