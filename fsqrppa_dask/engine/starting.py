"""Start the engine that the resources call for."""

from .._runtime import usable_cores
from .._types import Indices, Mask
from ..data.matrix import InMemory, Matrix, Piece
from .base import Engine, Resources
from .processes import ProcessEngine
from .worker import Briefing, Needs


def start_engine(
    matrix: Matrix, briefing: Briefing, resources: Resources, wanted: Mask | None = None, widest: int | None = None
) -> Engine:
    """Load X, or only those of its blocks that have a `wanted` column. No block has more columns than `widest`."""

    def cut(n_threads: int) -> list[Piece]:
        pieces = matrix.pieces(resources.n_blocks, n_threads)
        if widest and pieces[0].stop > widest:
            pieces = matrix.pieces(-(-matrix.shape[1] // widest), n_threads)
        return pieces if wanted is None else [piece for piece in pieces if wanted[piece.start : piece.stop].any()]

    is_quicker_here = briefing.needs is Needs.ONE_PASS and isinstance(matrix, InMemory)  # than sending it
    if resources.client is not None and not is_quicker_here:
        from .cluster import ClusterEngine

        return ClusterEngine(cut, briefing, resources)
    n_threads = resources.n_threads or usable_cores()
    small = matrix.shape[0] * matrix.shape[1] < 3e6  # then each further block costs more than its thread gains
    return ProcessEngine(cut(1 if small else n_threads), briefing, n_threads, resources.progress)


def one_pass(matrix: Matrix, rows: Indices | None = None) -> Briefing:
    return Briefing(matrix.shape[1], None if rows is None or len(rows) == matrix.shape[0] else rows, Needs.ONE_PASS)
