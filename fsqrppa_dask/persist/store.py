"""Opening Zarr: our own store (docs/formats.md describes it), and any other 2-D array."""

from typing import Any

import numpy as np
import pandas as pd
import zarr

from .._types import Array, PathLike
from ..data.cohort import FEATURE_FIELDS, N_ALLELES, SAMPLE_FIELDS, Cohort, has_features_first, id_frame
from ..data.matrix import Matrix
from ..disk.locations import holds_zarr, locate
from ..formats.zarr_arrays import FORMAT, dimensions, zarr_matrix
from ..formats.zarr_nodes import DamagedStoreError, open_node, read_chunk
from .archive import check_version

FORMAT_VERSION = 1


def open_zarr(path: PathLike, genotypes: bool | None = None) -> Cohort:
    """Our store, a 2-D array, or a group whose matrix is called X or is its only one."""
    url = locate(path)
    node = open_node(url)
    if isinstance(node, zarr.Array):
        parent = url.rpartition("/")[0]
        return _foreign(node, url, open_node(parent) if dimensions(node) and holds_zarr(parent) else {}, url, genotypes)
    if node.attrs.get("format") == FORMAT:
        return _open_store(node, url)
    matrices = {name: array for name, array in node.arrays() if array.ndim == 2}
    if ("X" not in matrices and len(matrices) != 1) or "call_genotype" in node:
        remedy = (
            "It is VCF Zarr: convert() it first." if "call_genotype" in node else "Give the path of the array itself."
        )
        raise ValueError(f"{url} is a Zarr group without a samples × features array called X. {remedy}")
    name = "X" if "X" in matrices else next(iter(matrices))
    return _foreign(matrices[name], f"{url}/{name}", node, url, genotypes)


def _foreign(array: Any, url: str, group: Any, origin: str, genotypes: bool | None) -> Cohort:
    """Its IDs are xarray's coordinates: the arrays of its group that are named after its dimensions."""
    matrix, names = zarr_matrix(array, url, genotypes), dimensions(array) or (None, None)
    frames = []
    for field, name, size in zip(
        ("sample_id", "feature_id"), names[:: -1 if has_features_first(names) else 1], matrix.shape, strict=True
    ):
        labels = group[name][...] if name and name in group and getattr(group[name], "shape", None) == (size,) else []
        frames.append(id_frame(field, pd.Index(np.asarray(labels).tolist())))
    return Cohort(matrix, frames[0], frames[1], origin=origin)


def _open_store(group: Any, url: str) -> Cohort:
    about = group.attrs.asdict()
    check_version(url, about["format_version"], FORMAT_VERSION)
    if "response" not in about:
        raise DamagedStoreError(f"{url} was left by a write that did not finish. Delete it and write the store again.")

    def read(name: str) -> Array:
        values = read_chunk(group[name], f"{url}/{name}", (0,) * group[name].ndim, ...)
        return values.T if name == "phenotypes" and dimensions(group[name])[:1] == ("phenotype",) else values

    matrix = zarr_matrix(group["X"], f"{url}/X")  # first, so that X can never be newer than its phenotypes
    return annotated(matrix, {name: read(name) for name in about["annotations"]}, about, url)


def annotated(matrix: Matrix, arrays: dict[str, Array], about: dict[str, Any], origin: str | None) -> Cohort:
    """The cohort that the small arrays and the attributes of a store describe."""

    def frame(fields: tuple[str, ...]) -> pd.DataFrame:
        known = {name: arrays[name] for name in fields if name in arrays}
        return pd.DataFrame({name: a if a.dtype.kind in "if" else a.astype(object) for name, a in known.items()})

    phenotypes = {}
    for i, name in enumerate(map(str, arrays.get("phenotype", ()))):
        values, levels = arrays["phenotypes"][:, i], about["levels"].get(name)
        phenotypes[name] = (
            values if levels is None else pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels)
        )
    return Cohort(
        matrix, frame(SAMPLE_FIELDS), frame((*FEATURE_FIELDS, N_ALLELES)), pd.DataFrame(phenotypes),
        about["response"], tuple(about["covariates"]), origin, about.get("ploidy", 2),
    )  # fmt: skip
