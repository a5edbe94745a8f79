"""Present fitted paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Floats, Indices
from ..solver.state import Fit
from ..solver.termination import Stop


def coefficient_rows(fits: Sequence[Fit], n_features: int) -> sp.csr_array:
    starts = np.cumsum([0] + [len(fit.support) for fit in fits])
    parts = np.concatenate([fit.coef for fit in fits]), np.concatenate([fit.support for fit in fits]), starts
    return sp.csr_array(parts, shape=(len(fits), n_features))


def joint_support(fits: Sequence[Fit], n_features: int) -> tuple[Indices, Floats]:
    """The features that any of the fits uses, and their coefficients with a column for each fit."""
    support = np.unique(np.concatenate([fit.support for fit in fits]))
    return support, coefficient_rows(fits, n_features)[:, support].toarray().T


def path_dataset(paths: Sequence[Sequence[Fit]], taus: Any, selection: str) -> Any:
    """Along `alpha`; for several levels along `tau` too, with NaN at the α that a level did not visit."""
    import xarray as xr

    datasets = []
    for fits in paths:
        columns = {name: [getattr(fit, name) for fit in fits] for name in ("objective", "gap", "score", "n_iter")}
        columns["stop"] = [str(fit.stop) for fit in fits]
        columns["support_size"] = [len(fit.support) for fit in fits]
        columns["certified"] = [fit.stop is Stop.CONVERGED for fit in fits]
        variables = {name: ("alpha", values) for name, values in columns.items()}
        datasets.append(xr.Dataset(variables, {"alpha": [fit.alpha for fit in fits]}, {"selection": selection}))
    if np.ndim(taus) == 0:
        return datasets[0].assign_coords(tau=taus)
    return xr.concat(datasets, "tau", join="outer").assign_coords(tau=taus).sortby("alpha", ascending=False)
