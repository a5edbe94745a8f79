"""X β, block by block, wherever X is."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Floats, Indices
from ..blocks import Block
from ..data.matrix import InMemory, Matrix, Piece
from ..engine import start_engine
from ..engine.base import Needs
from ..engine.requests import ColumnRequest
from ..engine.worker import Worker
from ..solver.scheduling import ask, run_alone
from .task import Resources


@dataclass(eq=False)
class Predict(ColumnRequest[Floats]):
    """A row of the centred X times each column of `coef`, in one pass that keeps nothing."""

    mean: Floats
    coef: Floats
    is_pass = True

    def part(self, positions: Indices) -> "Predict":
        return Predict(self.columns[positions], self.mean[positions], self.coef[positions])

    def run(self, worker: Worker) -> Floats:
        total: list[Floats] = []
        lock = threading.Lock()

        def multiply(block: Block, at: Indices) -> None:
            used = np.flatnonzero(self.coef[at].any(axis=1))
            part, slots, mean = block.take(used), np.arange(len(used)), self.mean[at[used]]
            fit = np.array([part.combine(slots, mean, np.ascontiguousarray(coef)) for coef in self.coef[at[used]].T])
            with lock:
                total[:] = [sum(total, fit)]

        worker.columns.scan(self.columns, multiply)
        return total[0]

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return sum(replies[1:], replies[0])


def centred_product(matrix: Matrix, columns: Indices, mean: Floats, coef: Floats, resources: Resources) -> Floats:
    """(X[:, columns] − mean) coef, with zero for missing values. Only blocks that hold one of `columns` are read."""
    if not len(columns):
        return np.zeros((matrix.shape[0], coef.shape[1]))
    means, coefs = np.zeros(matrix.shape[1]), np.zeros((matrix.shape[1], coef.shape[1]))
    means[columns] = mean
    np.add.at(coefs, columns, coef)

    def cut(n_threads: int) -> list[Piece]:
        return [
            piece for piece in matrix.pieces(resources.n_blocks, n_threads) if coefs[piece.start : piece.stop].any()
        ]

    client = None if isinstance(matrix, InMemory) else resources.client  # sending X would cost more than multiplying it
    with start_engine(cut, None, Needs.ONE_PASS, None, client, resources.n_threads, resources.progress) as engine:
        features = np.concatenate([piece.features for piece in engine.pieces])
        product = run_alone(engine, ask(Predict(features, means[features], coefs[features]))).T
    if not (finite := np.isfinite(product).all(axis=1)).all():
        raise ValueError(f"X holds an infinite value in row {np.argmin(finite)}. Use NaN for missing values.")
    return product
