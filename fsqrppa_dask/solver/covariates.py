"""An orthonormal basis of the intercept and the covariates, with an account of what rounding costs it."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices

_EPSILON = float(np.finfo(float).eps)
_RESOLVED = 30.0
"""A direction shorter than this many times its rounding error is taken for an exact collinearity."""
_CLEAR_CUT = 1e-9
"""If a kept direction is less accurate than this, those that were dropped may be real too."""
_FAR = 1e3
"""Training deviations. A held-out row that far out dominates the held-out loss."""


class CovariateBasis(NamedTuple):
    rows: Floats
    """Q, transposed. Each row has mean square 1 under the training weights."""
    to_original: Floats
    """Maps γ to an intercept and the coefficients of the covariates."""
    errors: Floats
    """For each covariate, the relative error that rounding may leave in the directions it takes part in."""
    far: Indices
    """Covariates that hardly vary in the training rows, compared with the held-out ones."""


def orthonormalise(covariates: Floats, weights: Floats, fit_intercept: bool) -> CovariateBasis:
    """Constant covariates get a coefficient of zero, and collinear ones share their effect."""
    train, n = weights > 0, weights.sum()
    centre = np.zeros(covariates.shape[1])
    if fit_intercept:
        origin = covariates[np.argmax(train)]
        centre = origin + weights @ (covariates - origin) / n
    centred = covariates - centre
    scale = _inverse_norms(centred[train], weights[train] / n)
    _, singular, rotation = np.linalg.svd((centred * scale * np.sqrt(weights / n)[:, None])[train], full_matrices=False)
    rounding = _EPSILON * np.maximum(np.linalg.norm(rotation * np.hypot(centre * scale, 1), axis=1), singular[:1])
    kept = singular > np.minimum(_RESOLVED * rounding, 0.1)
    mixing = scale[:, None] * rotation[kept].T / singular[kept]
    basis, to_original = (centred @ mixing).T, np.vstack([-centre @ mixing, mixing])
    involved, errors = np.abs(rotation) > 1e-3, np.ones(len(kept))
    errors[kept] = rounding[kept] / singular[kept]
    errors[~kept] = (involved[~kept] @ involved[kept & (errors > _CLEAR_CUT)].T).any(axis=1)
    far = np.flatnonzero(np.abs(centred[~train]).max(axis=0, initial=0) * scale > _FAR)
    if fit_intercept:
        basis = np.vstack([np.ones(len(weights)), basis])
        to_original = np.column_stack([np.eye(len(to_original), 1), to_original])
    by_covariate = (involved * errors[:, None]).max(axis=0, initial=0)
    return CovariateBasis(np.ascontiguousarray(basis), to_original, by_covariate, far)


def _inverse_norms(columns: Floats, shares: Floats) -> Floats:
    """Zero for a column of zeros. Dividing by the largest value first keeps the squares within range."""
    largest = np.abs(columns).max(axis=0)
    norm = largest * np.sqrt(shares @ (columns / np.where(largest > 0, largest, 1)) ** 2)
    return np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
