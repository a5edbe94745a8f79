"""Xᵀθ for a θ that is dense: estimated for all columns in bytes, and exact only for those that may reach their bounds.

The estimate of a standardized column x is off by xᵀe, where e is what rounding takes from θ, and by what its missing
calls are taken for. The Cauchy–Schwarz inequality bounds the first and their number the second, so a certificate
holds as if every product were exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..blocks import Block, GenotypeBlock, rough, simd_bytes
from ..blocks.estimating import Rounded
from ..blocks.jit import kernel
from ..engine.columns import Share
from ..engine.requests import in_order
from ..engine.worker import Worker
from ..penalties import Penalty

_LEAST_ENTRIES = 5e7
"""With fewer on a worker, rounding and sifting cost more than they save."""
_ROWS_FOR_ONE_DIGIT = 50_000
"""The bound grows with √n beside the noise in Xᵀθ. With more rows, one digit would leave too many columns in doubt."""
_LIKELY = 6.0
"""Standard deviations of an error, where it need not be bounded for certain."""


class Sought(NamedTuple):
    """One product. Its vectors have all the loaded rows, and the others a value for each of the worker's columns."""

    theta: Floats
    weights: Floats
    mean: Floats
    scale: Floats
    penalty: Callable[[], Penalty]
    """Its ℓ1 terms are the bounds."""
    certain: bool
    only_worst: bool
    """Whether only the greatest size, beside its bound, matters."""


def can_estimate(worker: Worker) -> bool:
    blocks = worker.columns.resident_blocks()
    if not blocks or not simd_bytes.AVAILABLE or not all(isinstance(block, GenotypeBlock) for block in blocks):
        return False
    return blocks[0].n_rows <= rough.MOST_ROWS and blocks[0].n_rows * worker.columns.n_columns >= _LEAST_ENTRIES


def estimates(worker: Worker, vectors: Rounded) -> tuple[Floats, Floats]:
    """The products with the uncentred columns; and the number of their missing calls, and what those stand for."""
    products, gaps = np.empty((len(vectors.values), worker.columns.n_columns)), np.empty((2, worker.columns.n_columns))

    def of_block(block: Block, places: Indices) -> None:
        assert isinstance(block, GenotypeBlock)
        at = slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places
        products[:, at], gaps[:, at] = block.estimate(vectors), block.gaps[:2]

    worker.columns.scan(of_block)
    return products, gaps


def sifted(worker: Worker, sought: Sequence[Sought]) -> list[Floats]:
    """The products with the centred and scaled columns."""
    n_digits = [1 + (one.certain and len(one.theta) > _ROWS_FOR_ONE_DIGIT) for one in sought]
    vectors = Rounded.of([one.theta for one in sought], n_digits, worker.threads.map)
    products, gaps = estimates(worker, vectors)

    def mend(k: int) -> Floats:
        one, product = sought[k], products[k]
        of_theta = _sizes(one.theta, vectors.values[k], one.weights, one.certain)
        of_columns = one.mean, one.scale, one.penalty().l1
        doubtful = _centre(product, gaps, *of_theta, *of_columns, one.certain, one.only_worst)
        if len(doubtful):
            product[doubtful] = _exact(worker, one, doubtful) * one.scale[doubtful]
        return np.asarray(product)

    return worker.threads.map(mend, range(len(sought))) if len(sought) > 1 else [mend(0)]


def _exact(worker: Worker, one: Sought, at: Indices) -> Floats:
    own, mean, dot = worker.columns, one.mean[at], GenotypeBlock.dotting(one.theta)

    def of_share(share: Share) -> Floats:
        return dot(share.block, share.slots, mean[share.positions])

    return in_order(*own.map_shares(own.features[at], of_share, own.cost(at)))


@kernel
def _sizes(theta: Floats, rounded: Floats, weights: Floats, certain: bool) -> tuple[float, float, float]:
    """The sum and the greatest size of the `rounded` θ, and the error of its product with a standardized column."""
    total = weight = squares = 0.0
    largest = count = 0
    for i in range(len(theta)):
        total, weight, count = total + rounded[i], weight + weights[i], count + (weights[i] > 0)
        squares += (theta[i] - rounded[i]) ** 2 / max(weights[i], 1e-300)
        largest = max(largest, int(np.float64(abs(rounded[i])).view(np.int64)))
    error = np.sqrt(weight * squares) * (1.0 if certain else min(_LIKELY / np.sqrt(count), 1.0))
    return total, np.int64(largest).view(np.float64), error


@kernel
def _centre(
    product: Floats, gaps: Floats, total: float, largest: float, error: float, mean: Floats, scale: Floats,
    bound: Floats, certain: bool, only_worst: bool,
) -> Indices:  # fmt: skip
    """Centre and scale the estimates in place. Returns the columns in doubt."""
    reach, worst = np.empty(len(product)), 1.0
    for j in range(len(product)):
        product[j] = (product[j] - mean[j] * total) * scale[j]
        count = gaps[0, j] if certain else min(gaps[0, j], _LIKELY * np.sqrt(gaps[0, j]))
        margin = 1.001 * (error + count * largest * abs(gaps[1, j] - mean[j]) * scale[j]) + 1e-9 * largest
        reach[j] = abs(product[j]) + margin if scale[j] > 0 else -1.0
        if only_worst and bound[j] > 0:
            worst = max(worst, (abs(product[j]) - margin) / bound[j])
    return np.flatnonzero(reach >= worst * bound)
