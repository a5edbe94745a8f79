"""Decide, before anything is read, what a worker keeps in memory and what it streams."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.matrix import Matrix, Piece

_SAFE_SHARE = 0.8
"""Of a memory limit. Dask pauses a worker there and kills it at 95%."""
_COMPILER = 120e6
_RESIDENT, _RESIDENT_IF_STREAMING, _CACHE = 0.8, 0.25, 0.35
"""Shares of the room. The rest is for the iteration's panels, and for the cache while it moves."""
_FEWEST_COLUMNS = 32
OWN_SHARE = 0.4
"""Of the room for a trait at home on a worker, for its vectors and panels. The rest is for the columns it borrows."""


class Plan(NamedTuple):
    n_resident: int
    """So many of the pieces are kept; the others are read again at every pass."""
    cache_columns: int
    """How many columns of those others stay at hand."""
    panel_bytes: float = np.inf


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def overhead(piece: Piece, n_threads: int) -> float:
    """Memory that a worker needs besides its columns, over what it has at the start."""
    return _COMPILER + n_threads * piece.read_peak


def limit_to_hold(size: float, besides: float) -> float:
    """The memory limit under which `size` bytes of columns stay resident."""
    return (size / _RESIDENT + besides) / _SAFE_SHARE


def limit_to_cache(size: float) -> float:
    """By how much a memory limit must grow for `size` more bytes of streamed columns to stay at hand."""
    return size / _CACHE / _SAFE_SHARE


def _room(piece: Piece, n_threads: int, limit: float, in_use: float) -> float:
    return _SAFE_SHARE * limit - in_use - overhead(piece, n_threads)


def capacity(piece: Piece, n_rows: int, n_threads: int, limit: float | None, in_use: float) -> float:
    """How many pieces like this one a worker can keep resident."""
    size = piece.matrix.column_bytes(n_rows) * len(piece.features)
    return np.inf if limit is None else max(_RESIDENT * _room(piece, n_threads, limit, in_use) // size, 0)


def trait_bytes(matrix: Matrix, n_rows: int, n_splits: int, n_components: int, is_dense: bool) -> float:
    """About what one trait's paths hold: a hundred vectors each, the facts of all columns, and a panel a split."""
    p = matrix.shape[1]
    n_working = p if is_dense else min(max(p // 100, 2000), p)
    return n_splits * (n_components * 800 * n_rows + 60 * p + n_working * (matrix.column_bytes(n_rows) + 400))


def usual_home(matrix: Matrix, n_rows: int) -> float:
    """The room in which a worker can be home to a distribution on large data."""
    return trait_bytes(matrix, n_rows, 2, 2, False) / OWN_SHARE


def spare_for_passes(x_bytes: float, limit: float | None) -> float:
    """A twentieth of a worker's share of X, and enough for small problems, so that it never grows with their number."""
    return min(max(x_bytes / 20, 2**27), np.inf if limit is None else limit / 20)


def plan(
    pieces: Sequence[Piece], n_rows: int, n_threads: int, limit: float, in_use: float, held: float, all_at_once: bool
) -> Plan:
    """For a worker that used `in_use` bytes before it held anything, and now holds `held`."""
    column = pieces[0].matrix.column_bytes(n_rows)
    room = _room(pieces[0], min(n_threads, len(pieces)), limit, in_use)
    besides = _SAFE_SHARE * limit - room
    size = column * sum(len(piece.features) for piece in pieces)
    if held + size <= _RESIDENT * room:
        return Plan(len(pieces), 0, room - held - size)
    cache = min(_CACHE * room, (room - held) / 2)
    if all_at_once or not pieces[0].matrix.on_disk or cache < _FEWEST_COLUMNS * column:
        if all_at_once:
            why = "this fit works on all features at once (alpha=0 or solver='ppa-plain')"
        elif not pieces[0].matrix.on_disk:
            why = "only a store (see write_store) can be streamed from disk"
        else:
            least = (besides + held) / _SAFE_SHARE + limit_to_cache(_FEWEST_COLUMNS * column)
            why = f"streaming it needs {gigabytes(least)}"
        raise MemoryError(
            f"A memory limit of {gigabytes(limit)} is too small: holding this share of X needs "
            f"{gigabytes(limit_to_hold(held + size, besides))}, and {why}. Give it more memory or add workers."
        )
    spare = max(_RESIDENT_IF_STREAMING * room - held, 0)
    return Plan(int(spare / size * len(pieces)), int(cache / column), room - held - spare - cache)


def claimed_by(made: Plan, pieces: Sequence[Piece], n_rows: int, n_threads: int) -> float:
    """What other fits must leave to one with that plan. Its panels seldom take over a quarter of what X does."""
    column, sizes = pieces[0].matrix.column_bytes(n_rows), [len(piece.features) for piece in pieces]
    columns = column * (sum(sizes[: made.n_resident]) + made.cache_columns)
    return columns + min(made.panel_bytes, column * sum(sizes) / 4) + min(n_threads, len(pieces)) * pieces[0].read_peak
