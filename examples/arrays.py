"""Three quantiles from arrays, on this machine's threads."""

import numpy as np

from fsqrppa_dask import DaskFSQR

rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 5000))
X[:, 2] = rng.uniform(size=1000)
y = 2 * X[:, 0] - X[:, 1] + 2 * X[:, 2] * rng.normal(size=1000)  # column 2 changes only the spread

model = DaskFSQR([0.1, 0.5, 0.9], penalty="mcp").fit(X, y)
print(model.selected_features().round(2))
print("duality gaps:", model.dual_gap_)
