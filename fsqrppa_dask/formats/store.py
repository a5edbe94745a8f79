"""Opening Zarr: our own store, whose arrays docs/formats.md lists, and any other 2-D array.

A store's attributes are `format`, `format_version`, `response`, `covariates`, `levels`, `ploidy` and `annotations` (the
arrays besides X). xarray drops them when it adds a variable, so X repeats them as JSON in its attribute `store`.

A chunk of X is a block: all rows and some columns, at most 32 MiB unless `n_blocks` says otherwise. A block over
256 MiB is a shard of smaller chunks. Chunks are column-major, compressed with Blosc (LZ4), and end in a CRC32C. Every
chunk is written, so an absent one is damage; in other people's arrays it reads as the fill value. A copy leaves out
chunks that are all fill value, so ours never occur: −128 for genotypes, and infinity for floats.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import zarr

from .._runtime import log, warn
from .._types import Array, PathLike
from ..blocks.encodings import Encoding
from ..data.cohort import FEATURE_FIELDS, N_ALLELES, SAMPLE_FIELDS, Cohort, examples, has_features_first, id_frame
from ..data.matrix import Matrix
from ..disk.archive import check_version
from ..disk.locations import holds_zarr, locate
from .zarr_arrays import FORMAT, dimensions, zarr_matrix
from .zarr_decoding import decoded
from .zarr_nodes import DamagedStoreError, chunk_keys, has_every_chunk, open_node, read_whole_chunks

FORMAT_VERSION, WITHOUT_DOSAGES = 2, 1
"""A store has the older version where that will do, so that older releases can read it."""
ANNOTATIONS = (*SAMPLE_FIELDS, *FEATURE_FIELDS, N_ALLELES, "phenotype", "phenotypes")


def open_zarr(path: PathLike, int8_as: Encoding | None = None) -> Cohort:
    """Our store, a 2-D array, or a group whose matrix is called X or is its only one."""
    url = locate(path)
    node = open_node(url)
    if isinstance(node, zarr.Array):
        parent = url.rpartition("/")[0]
        return _foreign(node, url, open_node(parent) if dimensions(node) and holds_zarr(parent) else {}, url, int8_as)
    if about := description(url, node):
        return _open_store(node, about, url)
    matrices = {name: array for name, array in node.arrays() if array.ndim == 2}
    if ("X" not in matrices and len(matrices) != 1) or "call_genotype" in node:
        remedy = (
            "It is VCF Zarr: convert() it first." if "call_genotype" in node else "Give the path of the array itself."
        )
        raise ValueError(f"{url} is a Zarr group without a samples × features array called X. {remedy}")
    name = "X" if "X" in matrices else next(iter(matrices))
    return _foreign(matrices[name], f"{url}/{name}", node, url, int8_as)


def description(owner: str, group: Any) -> dict[str, Any] | None:
    """The attributes of our store, as a Zarr group or a Dataset; None for other data.

    xarray drops those of the group when it adds a variable, so X has a copy.
    """
    if group.attrs.get("format") == FORMAT:
        return dict(group.attrs)
    if "X" not in group or (of_matrix := group["X"].attrs).get("format") != FORMAT:
        return None
    bare: dict[str, Any] = {"response": None, "covariates": [], "levels": {}, "annotations": []}
    about = json.loads(of_matrix["store"]) if "store" in of_matrix else {"format_version": WITHOUT_DOSAGES, **bare}
    if "phenotypes" not in group:
        return about | bare
    if "store" not in of_matrix:
        warn(
            f"{owner} has lost its attributes, as when xarray adds a variable. It has no default response or "
            "covariates now, and any categories read as their numbers. Name what to use, or convert the source again."
        )
    return about


def with_ids(cohort: Cohort, samples: pd.Index, features: pd.Index) -> Cohort:
    """Coordinates serve as IDs where the cohort has none."""

    def filled(known: pd.DataFrame, field: str, labels: pd.Index) -> pd.DataFrame:
        ids = pd.DataFrame() if field in known else id_frame(field, labels)
        return known if ids.empty else ids.assign(**known)

    return replace(
        cohort,
        samples=filled(cohort.samples, "sample_id", samples),
        features=filled(cohort.features, "feature_id", features),
    )


def _foreign(array: Any, url: str, group: Any, origin: str, int8_as: Encoding | None) -> Cohort:
    return _with_coordinates(Cohort(zarr_matrix(array, url, int8_as), origin=origin), array, group)


def _with_coordinates(cohort: Cohort, array: Any, group: Any) -> Cohort:
    """xarray's coordinates: the arrays of the group that are named after a dimension, or hold the IDs along it."""

    def labels(known: pd.DataFrame, field: str, dimension: str | None, size: int) -> pd.Index:
        for name in () if field in known or dimension is None else (field, dimension):
            if name in group and _runs_along(group[name], dimension, size):
                return pd.Index(decoded(group[name], np.asarray(group[name][...])).tolist())
        return pd.Index([])

    names, (n, p) = dimensions(array) or (None, None), cohort.matrix.shape
    rows, columns = names[::-1] if has_features_first(names) else names
    return with_ids(
        cohort, labels(cohort.samples, "sample_id", rows, n), labels(cohort.features, "feature_id", columns, p)
    )


def _runs_along(node: Any, dimension: str | None, size: int) -> bool:
    if not isinstance(node, zarr.Array) or node.ndim != (2 if node.dtype == "S1" and node.ndim > 1 else 1):
        return False
    return node.shape[0] == size and dimensions(node)[:1] in ((), (dimension,))


def _open_store(group: Any, about: dict[str, Any], url: str) -> Cohort:
    check_version(url, about["format_version"], FORMAT_VERSION)
    if "response" not in about:
        raise DamagedStoreError(f"{url} was left by a write that did not finish. Delete it and write the store again.")
    if "X" not in group:
        raise DamagedStoreError(f"{url} has no array X. Copy the store with all its variables, or write it again.")
    members = {name: group[name] for name in ANNOTATIONS if name in group}
    if absent := [name for name in about["annotations"] if name not in members]:
        log.warning("%s was written with %s, and no longer has them.", url, examples(absent))
    copied = any("_FillValue" in array.attrs for array in members.values())  # xarray gives one to every float

    def read(name: str, array: Any) -> Array:
        keys = chunk_keys(array, 0, 0, array.shape[0]) if array.ndim and has_every_chunk(array, copied) else ()
        values = decoded(array, read_whole_chunks(array, f"{url}/{name}", keys, ...))
        return values.T if name == "phenotypes" and dimensions(array)[:1] == ("phenotype",) else values

    matrix = zarr_matrix(group["X"], f"{url}/X", copied=copied)  # first, so that it is never newer than its phenotypes
    arrays = {name: read(name, array) for name, array in members.items()}
    _check_lengths(arrays, matrix, url)
    return _with_coordinates(annotated(matrix, arrays, about, url), group["X"], group)


def _check_lengths(arrays: dict[str, Array], matrix: Matrix, url: str) -> None:
    n, p = matrix.shape
    for name, length in (dict.fromkeys((*SAMPLE_FIELDS, "phenotypes"), n) | dict.fromkeys(FEATURE_FIELDS, p)).items():
        if name in arrays and len(arrays[name]) != length:
            raise DamagedStoreError(
                f"{url} has {len(arrays[name])} values of {name} for an X of {n} × {p}. "
                "Append to all the variables along a dimension, or write the store again."
            )


def annotated(matrix: Matrix, arrays: dict[str, Array], about: dict[str, Any], origin: str | None) -> Cohort:
    """The cohort that the small arrays and the attributes of a store describe."""

    def frame(fields: tuple[str, ...]) -> pd.DataFrame:
        known = {name: arrays[name] for name in fields if name in arrays}
        return pd.DataFrame({name: a if a.dtype.kind in "if" else a.astype(object) for name, a in known.items()})

    phenotypes = {}
    for i, name in enumerate(map(str, np.ravel(arrays.get("phenotype", ())) if "phenotypes" in arrays else ())):
        values, levels = arrays["phenotypes"].reshape(matrix.shape[0], -1)[:, i], about["levels"].get(name)
        phenotypes[name] = (
            values if levels is None else pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels)
        )
    return Cohort(
        matrix, frame(SAMPLE_FIELDS), frame((*FEATURE_FIELDS, N_ALLELES)), pd.DataFrame(phenotypes),
        about["response"], tuple(about["covariates"]), origin, about.get("ploidy", 2),
    )  # fmt: skip
