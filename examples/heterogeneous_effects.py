"""Features whose effect changes sign across quantiles: python examples/heterogeneous_effects.py [PICTURE.png]"""

import sys

import numpy as np

from fsqrppa_dask import DaskFSQR, quantile_effects

rng = np.random.default_rng(0)
X = rng.binomial(2, 0.3, (4000, 2000)).astype(np.int8)
y = X[:, 0] + (1 + X[:, 1]) * rng.normal(size=4000)  # variant 0 shifts the trait; variant 1 widens it

selecting = np.arange(4000) < 2000
models = [DaskFSQR([0.1, 0.9], penalty=name).fit(X[selecting], y[selecting]) for name in ("lasso", "scad", "mcp")]
effects = quantile_effects(X, y, features=models, rows=~selecting)  # other rows, so that the intervals are honest
print(effects[effects["tau"].isin([0.1, 0.5, 0.9])].round(2))

if len(sys.argv) > 1:
    from fsqrppa_dask.plots import plot_effects

    plot_effects(effects).figure.savefig(sys.argv[1])
