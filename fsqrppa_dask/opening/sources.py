"""Open any file that holds X, by its name."""

import glob
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from .._types import PathLike
from ..blocks.encodings import Encoding
from ..data.cohort import Cohort
from ..data.views import side_by_side
from ..disk.locations import is_url, locate
from ..disk.retrying import patiently
from ..formats import vcf
from ..formats.bgen import open_bgen
from ..formats.foreign import refuse_by_content, refuse_by_name
from ..formats.npy import NpyMatrix
from ..formats.parquet import open_parquet
from ..formats.plink import open_bed, open_pgen, sharing_samples
from ..formats.text_matrix import open_text
from ..tables.cells import TableOptions
from ..tables.text import TextTable
from .declared import without_declared_codes
from .filters import Filters

_MAIN_FILES = {".bim": (".bed", ".pgen"), ".fam": (".bed", ".pgen"), ".pvar": (".pgen",), ".psam": (".pgen",)}
_MAIN_FILES |= {".sample": (".bgen", ".sample"), ".bgi": ("",)}
BY_COLUMNS: tuple[str, ...] = (".bed", ".pgen", ".bgen", ".npy")
_MOST_SCORES = 200


def open_source(
    source: PathLike | Sequence[PathLike],
    options: TableOptions = TableOptions(),  # noqa: B008
    aside: Collection[str] = (),
    shared: Collection[str] = (),
    scratch: str | None = None,
    int8_as: Encoding | None = None,
    filters: Filters = Filters(),  # noqa: B008
) -> Cohort:
    """One path, several, or a pattern with `*`; several are put side by side.

    For a table of features, `aside` names columns that are phenotypes, `shared` those that the phenotype tables
    have too (so the first may be the ID), and `scratch` a folder for temporary files. `int8_as` is as for
    `as_cohort`. Several files need to share only the samples that `filters` leave.
    """
    cohorts, paths = [], main_files(source)
    if options.sample is not None and not any(path.lower().endswith(".bgen") for path in paths):
        raise ValueError("sample (--sample) names the samples of BGEN files, and there is none. Leave it out.")
    with sharing_samples():
        for path in paths:
            cohort = _open_one(path, options, aside, shared, scratch, int8_as)
            cohorts.append(without_declared_codes(cohort, options, _is_table(path) and not aside and not shared))
    return side_by_side(cohorts, lambda cohort: filters.samples(cohort, options))


def open_by_columns(
    source: PathLike | Sequence[PathLike],
    int8_as: Encoding | None = None,
    options: TableOptions = TableOptions(),  # noqa: B008
    filters: Filters = Filters(),  # noqa: B008
) -> Cohort:
    """A source that can be fitted as it is. A table cannot, since nothing says which of its columns are features."""
    for path in main_files(source):
        if _is_table(path):
            refuse_by_name(path)
            if path.lower().endswith(vcf.SUFFIXES):
                raise ValueError(f"{path} can only be read in order. Make a store of it with convert() (fsqr convert).")
            refuse_by_content(path, options)
            raise ValueError(
                f"{path} is not a Zarr store, nor a .bed, .pgen, .bgen or .npy file. "
                "Make a store with convert() (fsqr convert) or write_store()."
            )
    return open_source(source, options, int8_as=int8_as, filters=filters)


def names_of_few_scores(source: Sequence[PathLike], options: TableOptions) -> list[str]:
    """The columns of a table that is narrow enough to be fitted without a store. Nothing for any other source."""
    path, *others = main_files(source)
    if others or not _is_table(path) or path.lower().endswith(vcf.SUFFIXES):
        return []
    refuse_by_name(path)
    names = TextTable(path, options.encoding).head[0].cells
    return names if len(names) <= _MOST_SCORES else []


def _is_table(path: str) -> bool:
    return os.path.isfile(path) and not path.lower().endswith(BY_COLUMNS)


def main_files(source: PathLike | Sequence[PathLike]) -> list[str]:
    given = [source] if isinstance(source, str | os.PathLike) else source
    paths = dict.fromkeys(_main_file(path) for pattern in given for path in _expand(locate(pattern)))
    if not paths:
        raise ValueError("source is empty. Give the path of a file.")
    return list(paths)


def _expand(path: str) -> list[str]:
    """Matches come in natural order: chr2 before chr10."""
    if is_url(path) or os.path.exists(path) or not (matches := glob.glob(path)):
        return [path]
    return sorted(
        matches, key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
    )


def _main_file(path: str) -> str:
    """The .bed, .pgen or .bgen of a fileset that is named by its prefix or by another of its files."""
    stem, suffix = os.path.splitext(path.removesuffix(".zst"))
    if suffix in _MAIN_FILES:
        candidates = [stem + main for main in _MAIN_FILES[suffix]]
    else:
        candidates = [path, f"{path}.bed", f"{path}.pgen", f"{path}.bgen"]
    return next(filter(os.path.isfile, candidates), candidates[0])


def _open_one(
    path: str,
    options: TableOptions,
    aside: Collection[str],
    shared: Collection[str],
    scratch: str | None,
    int8_as: Encoding | None,
) -> Cohort:
    if not is_url(path) and not os.path.exists(path):
        raise FileNotFoundError(f"{path} does not exist. Check the path; convert() (fsqr convert) makes a store.")
    if is_url(path) and path.lower().endswith((*BY_COLUMNS, *vcf.SUFFIXES, ".csv", ".tsv", ".gz", ".parquet")):
        raise ValueError(f"Only Zarr stores are read from a URL. Copy {path} to a local disk, with its other files.")
    if not os.path.isfile(path):
        return _open_zarr(path, int8_as)
    refuse_by_name(path)
    if path.lower().endswith(vcf.SUFFIXES):
        return vcf.open_vcf(Path(path), scratch)
    match Path(path).suffix.lower():
        case ".bed":
            return open_bed(Path(path), options)
        case ".pgen":
            return open_pgen(Path(path), options)
        case ".bgen":
            return open_bgen(Path(path), options)
        case ".npy":
            return Cohort(NpyMatrix(Path(path), int8_as), origin=path)
        case ".npz":
            raise ValueError(
                f"{path} is an archive of arrays. Save the one with the features alone, as in Python with "
                "numpy.save('X.npy', numpy.load(ARCHIVE)[NAME])."
            )
        case ".parquet" | ".pq":
            return open_parquet(Path(path), options, aside, shared)
        case _:
            refuse_by_content(path, options, aside)
            return open_text(Path(path), options, aside, shared, scratch)


def _open_zarr(path: str, int8_as: Encoding | None) -> Cohort:
    """Zarr takes long to import."""
    from ..formats.store import open_zarr
    from ..formats.vcf_zarr import open_vcf_zarr
    from ..formats.zarr_nodes import open_node

    node = open_node(path)
    is_vcf = not hasattr(node, "shape") and ("call_genotype" in node or "vcf_zarr_version" in node.attrs)
    return patiently(path, lambda: open_vcf_zarr(path, node) if is_vcf else open_zarr(path, int8_as))
