"""Write a cohort as a store. Every source format ends here."""

import functools
import json
import threading
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from .._types import Array
from ..blocks.encodings import DOSAGES
from ..data.cohort import Cohort
from ..data.matrix import BLOCK_BYTES, Matrix, Piece
from ..data.parallel import map_pieces
from ..disk.atomic import check_vacant, new_store
from ..disk.guard import inputs_lost_with, release
from ..disk.locations import for_zarr
from .store import FORMAT_VERSION, WITHOUT_DOSAGES
from .store_rewriting import check_keeps_all
from .zarr_arrays import DOSAGE_CODING, FORMAT
from .zarr_nodes import impossible_value, open_node

_LARGEST_CHUNK = 8 * BLOCK_BYTES
_WRITE_EVERY_CHUNK: Any = {"write_empty_chunks": True, "order": "F"}
_FILTERING = threading.Lock()
"""All threads share the filters of warnings, so one writer would restore them while another needs its own."""


def write_cohort(cohort: Cohort, url: str, n_blocks: int | None, overwrite: bool, progress: bool | None) -> None:
    if n_blocks is not None and (not isinstance(n_blocks, int | np.integer) or n_blocks < 1):
        raise ValueError(f"n_blocks must be a positive integer or None, not {n_blocks!r}.")
    if inputs_lost_with(url):
        check_vacant(url, overwrite)
        check_keeps_all(cohort, url)
        release(url)
    with new_store(url, overwrite) as partial:
        version = FORMAT_VERSION if cohort.matrix.encoding == DOSAGES else WITHOUT_DOSAGES
        identity: Any = {"format": FORMAT, "format_version": version}
        group = zarr.create_group(for_zarr(partial), zarr_format=3, attributes=identity)
        about = _write_annotations(group, cohort)
        array = _create_matrix(group, cohort.matrix, n_blocks)
        width, p = (array.shards or array.chunks)[1], array.shape[1]
        width *= -(-cohort.matrix.grain // width)
        pieces = [Piece(cohort.matrix, start, min(start + width, p)) for start in range(0, p, width)]
        map_pieces(functools.partial(_write_piece, url=f"{partial}/X"), pieces, "writing", progress)
        array.attrs["store"] = json.dumps(identity | about)
        group.attrs.update(about)
        with _FILTERING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(for_zarr(partial))


def _create_matrix(group: Any, matrix: Matrix, n_blocks: int | None) -> Any:
    """A chunk is a block. A block too large for the compressor becomes a shard of several chunks."""
    n, p = matrix.shape
    dtype = matrix.encoding.stored
    comfortable = max(BLOCK_BYTES // (n * dtype.itemsize), 1)
    width = min(comfortable, max(-(-p // 16), 64), p) if n_blocks is None else -(-p // n_blocks)
    chunks, shards = (n, width), None
    if width * n * dtype.itemsize > _LARGEST_CHUNK and width > 1:
        count = -(-width // comfortable)
        chunks = (n, -(-width // count))
        shards = (n, chunks[1] * count)
    coding = DOSAGE_CODING if matrix.encoding == DOSAGES else {}
    codec = BloscCodec(cname="lz4", clevel=5, shuffle=matrix.encoding.shuffle)
    return group.create_array(
        "X", shape=(n, p), dtype=dtype, chunks=chunks, shards=shards, fill_value=impossible_value(dtype),
        filters=[TransposeCodec(order=(1, 0))], compressors=[codec, Crc32cCodec()],
        dimension_names=("sample", "feature"), attributes={"format": FORMAT} | coding,
    )  # fmt: skip


def _write_piece(piece: Piece, url: str) -> None:
    open_node(url)  # a worker that cannot see the folder must not make its own
    array = zarr.open_array(for_zarr(url), mode="r+")
    if (encoding := piece.matrix.encoding).is_packed:  # then the last chunk is padded with values that can be packed
        array = zarr.Array.from_dict(array.store_path, array.metadata.to_dict() | {"fill_value": encoding.missing})
    array = array.with_config(_WRITE_EVERY_CHUNK)
    step = array.chunks[1] * max(_LARGEST_CHUNK // (array.chunks[0] * array.chunks[1] * array.dtype.itemsize), 1)
    step = max(step, array.chunks[1] * -(-piece.matrix.grain // array.chunks[1]))
    for start in range(piece.start, piece.stop, step):
        stop = min(start + step, piece.stop)
        values = replace(piece, start=start, stop=stop).read()
        values = values if isinstance(values, np.ndarray) else values.toarray(order="F")
        encoding.check(values, start)
        array[:, start:stop] = encoding.to_stored(values)


def _write_annotations(group: Any, cohort: Cohort) -> dict[str, Any]:
    """Write the small arrays, and return the attributes that make the store whole."""
    arrays: dict[str, tuple[Array, tuple[str, ...]]] = {}
    for frame, dimension in (cohort.samples, "sample"), (cohort.features, "feature"):
        arrays |= {name: (frame[name].to_numpy(), (dimension,)) for name in frame}
    table = cohort.phenotypes
    levels = {name: list(map(str, table[name].cat.categories)) for name in table if table[name].dtype == "category"}
    if len(table.columns):
        columns = [_codes(table[name]) if name in levels else table[name].to_numpy(float) for name in table]
        arrays["phenotype"] = table.columns.to_numpy(object), ("phenotype",)
        arrays["phenotypes"] = np.column_stack(columns), ("sample", "phenotype")
    for name, (values, dimensions) in arrays.items():
        group.create_array(
            name, shape=values.shape, chunks=values.shape, dtype=values.dtype if values.dtype.kind in "if" else str,
            compressors=[BloscCodec(cname="zstd", clevel=3), Crc32cCodec()], dimension_names=dimensions,
            fill_value=impossible_value(values.dtype), config={"write_empty_chunks": True},
        )[...] = values  # fmt: skip
    return {
        "response": cohort.response,
        "covariates": list(cohort.covariates),
        "levels": levels,
        "ploidy": cohort.ploidy,
        "annotations": list(arrays),
    }


def _codes(column: pd.Series) -> Array:
    return np.where(column.isna(), np.nan, column.cat.codes)
