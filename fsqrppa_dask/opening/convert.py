"""Make a store from arrays or from files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

from .._types import PathLike
from ..data.aligning import with_phenotypes
from ..data.codes import review_calls, review_codes
from ..data.cohort import Cohort
from ..data.views import AsDosages
from ..disk.atomic import check_vacant
from ..disk.guard import sparing
from ..disk.locations import locate
from ..formats.store_writer import write_cohort
from ..tables.cells import TableOptions
from ..tables.phenotypes import column_names, with_tables
from .files import named_files, source_files
from .filters import Filters, apply_filters
from .inputs import as_cohort
from .sources import open_source


def write_store(
    path: PathLike,
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    n_blocks: int | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> str:
    """Write X, block by block, as a store that `DaskFSQR.fit` can read on any worker; return its location.

    Parameters
    ----------
    path
        A path or an fsspec URL. The store appears there only when it is whole.
    X
        Samples × features: NumPy, pandas, SciPy sparse, Dask, xarray or Zarr. An int8 matrix of 0, 1, 2
        and −1 (missing) is genotypes. Floats keep their precision, with NaN for missing. The labels of a
        DataFrame become sample and feature IDs.
    y, covariates
        What `fit` uses when it is given none. Text covariates are categorical.
    n_blocks
        How many chunks of columns to write. By default each is at most 32 MiB.
    overwrite
        Replace a Zarr store at `path`, once the new one is whole. If X is read from it, nothing may be lost.
    progress
        Show a progress bar; by default in a terminal or notebook.
    """
    url = locate(path)
    with sparing(source_files(X)):
        _write(with_phenotypes(as_cohort(X), y, covariates), url, n_blocks, overwrite, progress)
    return url


def convert(
    source: PathLike | Sequence[PathLike],
    path: PathLike,
    *,
    pheno: Any = None,
    covar: Any = None,
    response: str | None = None,
    covariates: Sequence[str] | None = None,
    keep: Any = None,
    remove: Any = None,
    extract: Any = None,
    exclude: Any = None,
    maf: float | None = None,
    max_missing: float | None = None,
    id_column: str | None = None,
    categorical: Sequence[str] = (),
    minus_nine: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    n_blocks: int | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    missing: Any = (),
    repeats: str | None = None,
    sample: PathLike | None = None,
    round_dosages: bool = False,
) -> str:
    """Convert files to a store, in bounded memory and on the active Dask client if there is one; return its location.

    Parameters
    ----------
    source
        A PLINK .bed or .pgen fileset, BGEN, VCF, BCF, VCF Zarr, a CSV or TSV table, Parquet, .npy or Zarr. A list, or a
        pattern with ``*``, joins files that have the same samples (one for each chromosome).
    path, n_blocks, overwrite, progress
        As for `write_store`.
    pheno, covar
        Tables, or lists of them, joined by sample ID: text, .xlsx, Parquet, Oxford .sample or DataFrames. Their
        columns are stored by name, and those of `covar` are the default covariates. Once `response` is named, another
        column that cannot be read is left out, and so are all the others of a very large table.
    response
        The default response: a column of `pheno`, or of a source table. Otherwise the only trait of `pheno`, or
        without `pheno` the first of the .fam or .psam.
    covariates
        Names of the default covariates, or ranges such as "PC1-PC10". If none of them is a column of `covar`,
        those are used as well.
    keep, remove, extract, exclude
        Samples, then variants, to take or to leave out: IDs, or files with one on each line. A .fam or a .bim
        serves too.
    maf, max_missing
        Leave out variants whose minor allele is rarer, or whose share of missing values is greater, than this.
    id_column
        The column of sample IDs, where it is not recognised.
    categorical
        Columns whose numbers are labels.
    minus_nine
        Whether −9 means missing. By default it does in tables with an IID column or no header.
    decimal, encoding
        The decimal mark, and the encoding of a file that is not Unicode, where they are ambiguous.
    missing
        Further numbers or words that mean missing in the tables, such as ``[-1, -3]``. They apply to the features too,
        unless they fit among the values there and may be meant for the phenotypes alone.
    repeats
        Where a person has several rows in a table, take the "first", the "last" or their "mean".
    sample
        The .sample file of BGEN files, if it is not named as they are.
    round_dosages
        Store the dosages of a .pgen or a table in a byte each, as those of BGEN and VCF always are.

    Examples
    --------
    >>> convert("chr*.bed", "cohort.zarr", pheno="traits.tsv", response="height", covar="pcs.tsv")  # doctest: +SKIP
    """
    url, categorical = locate(path), _names(categorical)
    covariates = None if covariates is None else _names(covariates)
    codes = [] if missing is None else [missing] if isinstance(missing, str | Number) else list(missing)
    options = TableOptions(id_column, categorical, minus_nine, decimal, encoding, codes, repeats, sample)
    filters = Filters(keep, remove, extract, exclude, maf, max_missing)
    with sparing([*source_files(source), *named_files(pheno, covar, keep, remove, extract, exclude, sample)]):
        check_vacant(url, overwrite)
        shared = {name for table in (pheno, covar) for name in column_names(table, options)}
        folder = os.path.dirname(url)
        aside = {name for name in [response, *(covariates or [])] if name is not None}
        cohort = open_source(
            source, options, aside, shared - aside, folder if os.path.isdir(folder) else None, None, filters
        )
        cohort = with_tables(cohort, pheno, covar, response, options, covariates)
        if round_dosages and not cohort.matrix.encoding.holds_copies:
            cohort = replace(cohort, matrix=AsDosages(cohort.matrix))
        _write(apply_filters(cohort, filters, options, progress), url, n_blocks, overwrite, progress)
    return url


def _write(cohort: Cohort, url: str, n_blocks: int | None, overwrite: bool, progress: bool | None) -> None:
    in_use = [cohort.response, *cohort.covariates] if cohort.response else list(cohort.phenotypes)
    review_codes({name: cohort.phenotypes[name] for name in in_use})
    review_calls(cohort)
    write_cohort(cohort, url, n_blocks, overwrite, progress)


def _names(names: Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
