"""The paths that a model of separate or shared levels keeps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Floats, Indices
from ..solver.state import Fit
from ..solver.termination import Stop


class Paths(NamedTuple):
    taus: Floats
    fits: list[list[Fit]]
    """For each level. Shared levels differ only in their intercepts."""
    selected: list[int]
    selection: str
    tol: float
    n_passes: int

    @property
    def shared(self) -> bool:
        return self.fits[0][0].intercepts is not None

    @property
    def chosen(self) -> list[Fit]:
        return [fits[i] for fits, i in zip(self.fits, self.selected, strict=True)]

    def to_plain(self) -> dict[str, Any]:
        return self._asdict() | {"fits": [[fit._asdict() for fit in fits] for fits in self.fits[: self.shared or None]]}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Paths":
        paths = [[Fit.from_plain(fit, plain["tol"]) for fit in fits] for fits in plain["fits"]]
        return Paths(**plain)._replace(fits=by_level(paths))

    def dataset(self, several: bool) -> Any:
        """Along `alpha`; for several levels along `tau` too, with NaN at the α that a level did not visit."""
        import xarray as xr

        datasets = []
        for fits in self.fits:
            columns = {name: [getattr(fit, name) for fit in fits] for name in ("objective", "gap", "score", "n_iter")}
            columns["stop"] = [str(fit.stop) for fit in fits]
            columns["support_size"] = [len(fit.support) for fit in fits]
            columns["certified"] = [fit.stop is Stop.CONVERGED for fit in fits]
            variables = {name: ("alpha", values) for name, values in columns.items()}
            datasets.append(
                xr.Dataset(variables, {"alpha": [fit.alpha for fit in fits]}, {"selection": self.selection})
            )
        if not several:
            return datasets[0].assign_coords(tau=self.taus[0])
        return xr.concat(datasets, "tau", join="outer").assign_coords(tau=self.taus).sortby("alpha", ascending=False)


def by_level(paths: Sequence[Sequence[Fit]]) -> list[list[Fit]]:
    """A shared path becomes one for each level."""
    return [list(fits) for path in paths for fits in zip(*(fit.by_level() for fit in path), strict=True)]


def coefficient_rows(fits: Sequence[Fit], n_features: int) -> sp.csr_array:
    starts = np.cumsum([0] + [len(fit.support) for fit in fits])
    parts = np.concatenate([fit.coef for fit in fits]), np.concatenate([fit.support for fit in fits]), starts
    return sp.csr_array(parts, shape=(len(fits), n_features))


def joint_support(fits: Sequence[Fit]) -> tuple[Indices, Floats]:
    """The features that any of the fits uses, and their coefficients with a column for each fit."""
    support = np.unique(np.concatenate([fit.support for fit in fits]))
    weights = np.zeros((len(support), len(fits)))
    for column, fit in zip(weights.T, fits, strict=True):
        column[support.searchsorted(fit.support)] = fit.coef
    return support, weights


def unpenalized_effects(fits: Sequence[Fit]) -> Floats:
    return np.column_stack([[fit.intercept, *fit.covariate_coef] for fit in fits])
