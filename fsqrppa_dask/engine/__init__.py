"""Place blocks on workers, run requests there, and recover from their loss: on threads or on Dask actors."""

from collections.abc import Callable, Sequence
from typing import Any

from .._runtime import usable_cores
from .._types import Indices
from ..data.matrix import Piece
from .base import Engine, Needs


def start_engine(
    cut: Callable[[int], Sequence[Piece]],
    rows: Indices | None,
    needs: Needs,
    group: Indices | None,
    client: Any,
    n_threads: int | None,
    progress: bool | None,
) -> Engine:
    """Load `rows` of the pieces that `cut` gives for a number of threads; on `client`'s workers if there is one.

    Features with the same positive `group` go to the same worker.
    """
    if client is not None:
        from .cluster import ClusterEngine

        return ClusterEngine(client, cut, rows, needs, group, n_threads, progress)
    from .local import LocalEngine

    n_threads = n_threads or usable_cores()
    matrix = (pieces := cut(n_threads))[0].matrix
    small = matrix.shape[0] * matrix.shape[1] < 3e6  # then each further block costs more than its thread gains
    return LocalEngine(cut(1) if small else pieces, rows, needs, n_threads, progress)
