"""One block's share of the paper's Algorithm 1, in float64."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._types import Floats
from ..penalties import Penalty
from .calls import Reply

Product = Callable[[Floats], Floats]


class PlainPart:
    """β_g of a block X_g that is given by its products `times` (X_g β) and `transposed` (X_gᵀθ)."""

    def __init__(self, times: Product, transposed: Product, beta: Floats, penalty: Penalty, mu: float) -> None:
        self._times, self._transposed, self._penalty = times, transposed, penalty
        self.beta = beta.copy()
        self.eta = 1.01 * mu * self._top_eigenvalue()

    def step(self, theta: Floats) -> Reply:
        """The β update with M_g = η_g I; returns X_g β_g."""
        pull = self.eta * self.beta + self._transposed(theta)
        l1, l2 = self._penalty.l1, self._penalty.l2
        self.beta = (np.maximum(pull - l1, 0) - np.maximum(-pull - l1, 0)) / (self.eta + l2)
        return Reply(None, self._times(self.beta))

    def _top_eigenvalue(self) -> float:
        size = len(self.beta)
        gram = LinearOperator((size, size), lambda v: self._transposed(self._times(v.ravel())), dtype=float)
        if size <= 2:
            return float(np.linalg.eigvalsh(gram @ np.eye(size))[-1])
        start = np.random.default_rng(0).normal(size=size)
        return float(eigsh(gram, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0])
