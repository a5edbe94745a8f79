"""The values of features as the few atoms that a saddlepoint approximation takes."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks.dosage import PER_COPY
from .saddlepoint import Atoms, binned

_BINS = 32


def of_calls(n: Floats, mean: Floats, squares: Floats) -> Atoms:
    """Three sums tell how many calls have 0, 1 and 2 copies."""
    two = np.rint((squares + n * mean * (mean - 1)) / 2)
    one = np.rint(n * mean - 2 * two)
    values, counts = np.arange(3) - mean[:, None], np.column_stack([n - one - two, one, two])
    return Atoms(values[:, None], counts[:, None], np.zeros((len(n), 1)), np.where(one > 0, 1.0, 2.0))


def of_dosages(counts: Array) -> Atoms:
    """From how often each code occurs."""
    codes, is_there, n = np.arange(counts.shape[1]), counts > 0, counts.sum(axis=1, keepdims=True)
    low, high = is_there.argmax(axis=1)[:, None], codes[-1] - is_there[:, ::-1].argmax(axis=1)[:, None]
    bins = ((codes - low) * _BINS // (high - low + 1)).clip(0, _BINS - 1) + _BINS * np.arange(len(counts))[:, None]
    values = (codes - (counts * codes).sum(axis=1, keepdims=True) / n) / PER_COPY
    sizes, sums = (
        np.bincount(bins.ravel(), own.ravel(), _BINS * len(counts)).reshape(-1, _BINS)
        for own in (counts, counts * values)
    )
    means = sums / np.maximum(sizes, 1)
    blur = np.maximum((counts * values**2).sum(axis=1) - (sums * means).sum(axis=1), 0)
    median = (2 * counts.cumsum(axis=1) < n).sum(axis=1, keepdims=True)
    return Atoms(
        means[:, None],
        sizes[:, None].astype(float),
        blur[:, None],
        _steps(np.abs(codes - median) * is_there, counts) / PER_COPY,
    )


def of_values(centred: Floats, adjusted: Floats, groups: Indices) -> Atoms:
    distance = np.abs(centred - np.median(centred[:, :: centred.shape[1] // 1000 + 1], axis=1, keepdims=True))
    return binned(adjusted, _BINS, groups)._replace(step=_steps(distance, np.broadcast_to(1, distance.shape)))


def _steps(distance: Floats, counts: Array) -> Floats:
    """How far carriers lie from the median, for features that are nearly calls. Zero for any other."""
    carriers = counts * (distance > distance.max(axis=1, keepdims=True) / 4)
    theirs, count = np.einsum("ij,ij->i", distance, carriers), carriers.sum(axis=1)
    others = (np.einsum("ij,ij->i", distance, counts) - theirs) / np.maximum(counts.sum(axis=1) - count, 1)
    return np.where(others < 0.1 * theirs / count, theirs / count, 0)


def gathered(found: Sequence[tuple[Indices, Atoms]], n_features: int, n_groups: int) -> Atoms:
    """For all features, from those of some. The others have none."""
    shape = n_features, n_groups, max((own.values.shape[2] for _, own in found), default=1)
    whole = Atoms(np.zeros(shape), np.zeros(shape), np.zeros(shape[:2]), np.zeros(n_features))
    for cols, (values, counts, blur, step) in found:
        whole.values[cols, :, : values.shape[2]], whole.counts[cols, :, : values.shape[2]] = values, counts
        whole.blur[cols], whole.step[cols] = blur, step
    return whole
