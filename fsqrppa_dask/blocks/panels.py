"""Panels: compact low-precision copies of the rows and columns that the iteration works on.

The iteration multiplies a panel only with *changes* of β and θ since their last exact evaluation, so
its rounding shrinks with them and limits no result. The functions here are called from kernels and pick
their implementation by the panel's type. Their n-vectors are float32, in the panel's own order and
length (`vector_length`, `load_vector`, `add_vector`).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from .._types import Array, Floats, Indices
from . import packed, rough, simd_bytes
from .buffers import aligned
from .jit import OPTIONS, kernel

_FEWEST_ROUGH_ROWS, _FEWEST_ROUGH_COLUMNS, _FEWEST_ROUGH_ENTRIES = 500, 128, 200_000


class PackedPanel(NamedTuple):
    """2-bit genotypes and the four values that each column's codes stand for."""

    words: Array
    tables: Array


class RoughPanel(NamedTuple):
    """A `PackedPanel`, multiplied in small integers (see `rough`). Its vectors hold bytes."""

    columns: Array
    tables: Array
    levels: Array
    unit: Floats
    """Of the vector that was loaded last."""


class QuantizedPanel(NamedTuple):
    """Dense columns as int16 multiples of a step per column: half the memory traffic of float32."""

    codes: Array
    steps: Floats


class SparsePanel(NamedTuple):
    """Stored entries, from which each column's mean is still to be subtracted."""

    starts: Array
    stops: Array
    rows: Array
    data: Floats
    mean: Floats


Panel = PackedPanel | RoughPanel | QuantizedPanel | SparsePanel


def join(panels: Sequence[Any]) -> Panel:
    """Put panels of one type side by side."""
    if len(panels) == 1:
        return panels[0]
    if isinstance(panels[0], SparsePanel):
        offsets = np.cumsum([0] + [len(panel.data) for panel in panels[:-1]])
        panels = [p._replace(starts=p.starts + at, stops=p.stops + at) for p, at in zip(panels, offsets, strict=True)]
    return type(panels[0])(*(_stack(parts) for parts in zip(*panels, strict=True)))


def _stack(parts: Sequence[Array]) -> Array:
    out = aligned((sum(map(len, parts)), parts[0].shape[1]), parts[0].dtype) if parts[0].ndim == 2 else None
    return np.concatenate(parts, out=out)


def vector_length(panel: Panel, n_rows: int) -> int:
    return int(16 * panel.words.shape[1]) if isinstance(panel, PackedPanel) else n_rows


def roughened(panel: Panel, n_rows: int) -> RoughPanel | None:
    """The same columns for rough products, where those exist and repay their overhead."""
    if not simd_bytes.AVAILABLE or not isinstance(panel, PackedPanel):
        return None
    fewest_columns = max(_FEWEST_ROUGH_COLUMNS, _FEWEST_ROUGH_ENTRIES / n_rows)
    if not _FEWEST_ROUGH_ROWS <= n_rows <= rough.MOST_ROWS or len(panel.words) < fewest_columns:
        return None
    return RoughPanel(panel.words.view(np.uint8), panel.tables, rough.byte_tables(-panel.tables[:, 0]), np.ones(1))


def _by_panel_type(**implementations: Callable[..., None]) -> Callable[..., None]:
    """A function for kernels that runs the implementation named after the type of its first argument."""

    def function(*args: Any) -> None:
        implementations[type(args[0]).__name__](*args)

    @overload(function, jit_options=OPTIONS, strict=False)
    def _choose(*args: Any) -> Callable[..., None]:
        return implementations[args[0].instance_class.__name__]

    return function


def _load_lanes(panel: Panel, vector: Array, out: Array) -> None:
    packed.to_lanes(vector, out)


def _load_bytes(panel: RoughPanel, vector: Array, out: Array) -> None:
    panel.unit[0] = rough.to_bytes(vector, out.view(np.int8)[: len(out)])


def _load_plain(panel: Panel, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = vector[i]


def _add_lanes(panel: Panel, vector: Array, out: Array) -> None:
    packed.add_from_lanes(vector, out)


def _add_bytes(panel: Panel, vector: Array, out: Array) -> None:
    rough.add_from_bytes(vector, out)


def _add_plain(panel: Panel, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] += vector[i]


def _dot_packed(panel: PackedPanel, first: int, vector: Array, total: float, out: Floats) -> None:
    packed.dot(panel.words, np.arange(first, first + len(out)), panel.tables[first:], vector, out)


def _dot_rough(panel: RoughPanel, first: int, vector: Array, total: float, out: Floats) -> None:
    rough.dot(panel.columns, panel.levels, first, vector.view(np.int8), out)
    for j in range(len(out)):
        out[j] = out[j] * panel.unit[0] / rough.PER_COPY + panel.tables[first + j, 0] * total


def _dot_quantized(panel: QuantizedPanel, first: int, vector: Array, total: float, out: Floats) -> None:
    end = len(out) - 1
    for a in range(0, len(out), 4):
        b, c, d = min(a + 1, end), min(a + 2, end), min(a + 3, end)
        xa = panel.codes[first + a]
        xb = panel.codes[first + b]
        xc = panel.codes[first + c]
        xd = panel.codes[first + d]
        sa = sb = sc = sd = np.float32(0)
        for i in range(len(vector)):
            sa += np.float32(xa[i]) * vector[i]
            sb += np.float32(xb[i]) * vector[i]
            sc += np.float32(xc[i]) * vector[i]
            sd += np.float32(xd[i]) * vector[i]
        out[a], out[b], out[c], out[d] = sa, sb, sc, sd
    for j in range(len(out)):
        out[j] *= panel.steps[first + j]


def _dot_sparse(panel: SparsePanel, first: int, vector: Array, total: float, out: Floats) -> None:
    for j in range(len(out)):
        product = -panel.mean[first + j] * total
        for k in range(panel.starts[first + j], panel.stops[first + j]):
            product += panel.data[k] * vector[panel.rows[k]]
        out[j] = product


def _accumulate_packed(panel: PackedPanel, cols: Indices, coef: Floats, out: Array) -> None:
    tables = np.empty((len(cols), 4), np.float32)
    for j in range(len(cols)):
        for code in range(4):
            tables[j, code] = panel.tables[cols[j], code] * coef[j]
    packed.accumulate(panel.words, cols, tables, out)


def _accumulate_rough(panel: RoughPanel, cols: Indices, coef: Floats, out: Array) -> None:
    rough.accumulate(panel.columns, panel.tables, cols, coef, out)


def _accumulate_quantized(panel: QuantizedPanel, cols: Indices, coef: Floats, out: Array) -> None:
    end = len(cols) - 1
    for a in range(0, len(cols), 4):
        b, c, d = min(a + 1, end), min(a + 2, end), min(a + 3, end)
        xa, xb, xc, xd = panel.codes[cols[a]], panel.codes[cols[b]], panel.codes[cols[c]], panel.codes[cols[d]]
        ca, cb = np.float32(coef[a] * panel.steps[cols[a]]), np.float32(coef[b] * panel.steps[cols[b]] * (b > a))
        cc = np.float32(coef[c] * panel.steps[cols[c]] * (c > b))
        cd = np.float32(coef[d] * panel.steps[cols[d]] * (d > c))
        for i in range(len(out)):
            out[i] += np.float32(xa[i]) * ca + np.float32(xb[i]) * cb + np.float32(xc[i]) * cc + np.float32(xd[i]) * cd


def _accumulate_sparse(panel: SparsePanel, cols: Indices, coef: Floats, out: Array) -> None:
    constant = 0.0
    for j in range(len(cols)):
        constant += panel.mean[cols[j]] * coef[j]
        for k in range(panel.starts[cols[j]], panel.stops[cols[j]]):
            out[panel.rows[k]] += panel.data[k] * coef[j]
    for i in range(len(out)):
        out[i] -= constant


def _expand_packed(panel: PackedPanel, first: int, scale: Floats, out: Array) -> None:
    tables = np.empty((len(out), 4), np.float32)
    for j in range(len(out)):
        for code in range(4):
            tables[j, code] = panel.tables[first + j, code] * scale[j]
    packed.expand_lanes(panel.words, np.arange(first, first + len(out)), tables, out)


def _expand_quantized(panel: QuantizedPanel, first: int, scale: Floats, out: Array) -> None:
    for j in range(len(out)):
        step, codes = np.float32(panel.steps[first + j] * scale[j]), panel.codes[first + j]
        for i in range(len(codes)):
            out[j, i] = np.float32(codes[i]) * step


def _expand_sparse(panel: SparsePanel, first: int, scale: Floats, out: Array) -> None:
    for j in range(len(out)):
        mean = panel.mean[first + j]
        out[j] = -mean * scale[j]
        for k in range(panel.starts[first + j], panel.stops[first + j]):
            out[j, panel.rows[k]] = (panel.data[k] - mean) * scale[j]


load_vector = _by_panel_type(
    PackedPanel=_load_lanes, RoughPanel=_load_bytes, QuantizedPanel=_load_plain, SparsePanel=_load_plain
)
"""load_vector(panel, vector, out): write a vector in sample order to `out` in the panel's order."""

add_vector = _by_panel_type(
    PackedPanel=_add_lanes, RoughPanel=_add_bytes, QuantizedPanel=_add_plain, SparsePanel=_add_plain
)
"""add_vector(panel, vector, out): add a vector in the panel's order to `out` in sample order."""

dot = _by_panel_type(
    PackedPanel=_dot_packed, RoughPanel=_dot_rough, QuantizedPanel=_dot_quantized, SparsePanel=_dot_sparse
)
"""dot(panel, first, vector, total, out): products of the columns from `first` with a vector whose sum is `total`."""

accumulate = _by_panel_type(
    PackedPanel=_accumulate_packed,
    RoughPanel=_accumulate_rough,
    QuantizedPanel=_accumulate_quantized,
    SparsePanel=_accumulate_sparse,
)
"""accumulate(panel, cols, coef, out): out += X[:, cols] coef."""

_expand = _by_panel_type(PackedPanel=_expand_packed, QuantizedPanel=_expand_quantized, SparsePanel=_expand_sparse)


@kernel
def expand(panel: Panel, first: int, scale: Floats, out: Array) -> None:
    """Write the columns from `first`, times `scale`, to the rows of `out`."""
    _expand(panel, first, scale, out)


@kernel
def reorder(panel: Panel, vector: Array, out: Array) -> None:
    """`load_vector` for callers in Python."""
    load_vector(panel, vector, out)
