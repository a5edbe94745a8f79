"""X β, block by block, wherever X is."""

import numpy as np

from .._types import Floats, Indices
from ..data.matrix import InMemory, Matrix, Piece
from ..engine import start_engine
from ..engine.calls import Call, Needs
from .task import Resources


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
    with start_engine(cut, None, Needs.ONE_PASS, None, client, resources.n_threads) as engine:
        features = np.concatenate([piece.features for piece in engine.pieces])
        (reply,) = engine.run([Call("predict", features, (means[features], coefs[features]))])
    assert not isinstance(reply, Exception)
    product: Floats = reply.vector.T
    if not (finite := np.isfinite(product).all(axis=1)).all():
        raise ValueError(f"X holds an infinite value in row {np.argmin(finite)}. Use NaN for missing values.")
    return product
