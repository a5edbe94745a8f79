"""Groups of rows, told apart by their covariates, whose scores behave differently.

A variant may be found mostly in one of them, such as an ancestry that is noisier or less often at a floor.
"""

import numpy as np

from ..._types import Floats, Indices

_MOST_STRATA, _FEWEST_ROWS, _LEAST_SHARE = 8, 50, 0.005
_BEYOND_CHANCE, _LEAST_EXPLAINED = 20, 1e-3
"""A split must explain so much of the variance of one target: as χ², besides twice the covariates, and as a share."""


def find_strata(targets: Floats, basis: Floats) -> Indices:
    """The leaves of a small tree on what least squares predicts of each row of `targets`. `basis` is orthonormal."""
    (m, n), targets = basis.shape, targets[targets.std(axis=1) > 1e-9 * np.abs(targets).mean(axis=1)]
    targets = (targets - targets.mean(axis=1, keepdims=True)) / targets.std(axis=1, keepdims=True)
    loadings, least = targets @ basis.T, max(_BEYOND_CHANCE + 2 * m, _LEAST_EXPLAINED * n)
    if not (varies := np.square(loadings).sum(axis=1) > least).any():
        return np.zeros(n, np.intp)
    from sklearn.tree import DecisionTreeRegressor

    tree = DecisionTreeRegressor(
        max_leaf_nodes=_MOST_STRATA,
        min_samples_leaf=max(_FEWEST_ROWS, int(_LEAST_SHARE * n)),
        min_impurity_decrease=least / n / varies.sum(),
        random_state=0,
    )
    predicted = (loadings[varies] @ basis).T.round(5)
    return np.unique(tree.fit(predicted, targets[varies].T).apply(predicted), return_inverse=True)[1]
