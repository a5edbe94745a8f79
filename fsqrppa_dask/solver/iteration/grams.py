"""The metric of the β step: the Gram matrices of runs of neighbouring columns, plus a ridge."""

import numpy as np

from ..._types import Array, Floats
from ...blocks import packed, panels
from ...blocks.buffers import aligned
from ..tuning import TUNING

RUN = 64
_TILE = 256
"""Rows in a cache line of a packed column."""
_FEW_CARRIERS = 4
"""With so many in a sample of the rows, a variant's correlations there count half."""


def run_grams(panel: panels.Panel, scale: Floats, shift: Floats, row_weights: Floats) -> Array:
    """Row j holds column j's products with the columns of its run. A column is `scale` × the panel's + `shift`."""
    if isinstance(panel, panels.PackedPanel) and len(row_weights) > 1.5 * TUNING.gram_rows:
        gram = _from_a_sample(panel, scale, shift, row_weights)
    else:
        gram = _products(panel, scale, shift, row_weights)
    diagonal = _diagonal(gram)
    gram[diagonal] += TUNING.metric_ridge * np.maximum(gram[diagonal], row_weights.sum())
    return gram


def _diagonal(gram: Array) -> tuple[Array, Array]:
    return np.arange(len(gram)), np.arange(len(gram)) % RUN


def _products(panel: panels.Panel, scale: Floats, shift: Floats, row_weights: Floats) -> Array:
    buffer = aligned((RUN + 1, panels.vector_length(panel, len(row_weights))), np.float32)
    panels.reorder(panel, np.sqrt(row_weights, dtype=np.float32), root := buffer[RUN])
    plain = (row_weights == 1).all() and not shift.any()
    gram = np.zeros((len(scale), RUN), np.float32)
    for first in range(0, len(scale), RUN):
        here = slice(first, first + RUN)
        values = buffer[: len(scale[here])]
        panels.expand(panel, first, scale[here], values)
        if not plain:
            values += shift[here, None].astype(np.float32)
            values *= root
        gram[here, : len(values)] = values @ values.T
    return gram


def _from_a_sample(panel: panels.PackedPanel, scale: Floats, shift: Floats, row_weights: Floats) -> Array:
    """All rows would cost as much as fifty steps. The diagonal is exact, and the result positive semidefinite."""
    count, weights = len(scale), aligned((1, panels.vector_length(panel, len(row_weights))), np.float32)[0]
    tiles = np.linspace(0, len(row_weights) // _TILE - 1, TUNING.gram_rows // _TILE).astype(np.intp)
    sampled = row_weights[(tiles[:, None] * _TILE + np.arange(_TILE)).ravel()]
    words = panel.words.reshape(count, -1, _TILE // 16).take(tiles, axis=1).reshape(count, -1)
    gram, squares = _products(panel._replace(words=words), scale, shift, sampled), np.empty(count)
    panels.reorder(panel, row_weights.astype(np.float32), weights)
    tables = np.square(panel.tables * scale[:, None] + shift[:, None], dtype=np.float32)
    packed.dot(panel.words, np.arange(count), tables, weights, squares)
    seen = gram[_diagonal(gram)]
    factor = np.zeros(-(-count // RUN) * RUN, np.float32)
    factor[:count] = np.sqrt(squares / (seen + _FEW_CARRIERS * sampled.mean() * scale**2))
    gram *= factor[:count, None]
    gram *= np.repeat(factor.reshape(-1, RUN), RUN, axis=0)[:count]
    gram[_diagonal(gram)] = squares
    return gram
