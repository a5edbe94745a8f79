"""Make a store from arrays or from files."""

import os
from pathlib import Path
from typing import Any

from .inputs import as_cohort, with_phenotypes
from .plink import open_bed
from .store import locate
from .writer import write_cohort

PathLike = str | os.PathLike[str]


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
        Replace a Zarr store at `path`, once the new one is whole.
    progress
        Show a progress bar; by default in a terminal or notebook.
    """
    url = locate(path)
    write_cohort(with_phenotypes(as_cohort(X), y, covariates), url, n_blocks, overwrite, progress)
    return url


def convert(source: PathLike, path: PathLike, *, response: str | None = None, n_blocks: int | None = None, overwrite: bool = False, progress: bool | None = None) -> str:
    """Convert a PLINK 1 fileset to a store."""
    url = locate(path)
    write_cohort(with_phenotypes(open_bed(Path(locate(source))), response, None), url, n_blocks, overwrite, progress)
    return url
