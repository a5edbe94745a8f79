"""Present fitted paths, and warn about those that need attention."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from .._runtime import warn
from ..solver.path import Fit, PathResult
from .fitting import Fitted, Task


def coefficient_rows(fits: Sequence[Fit], n_features: int) -> sp.csr_array:
    starts = np.cumsum([0] + [len(fit.support) for fit in fits])
    parts = np.concatenate([fit.coef for fit in fits]), np.concatenate([fit.support for fit in fits]), starts
    return sp.csr_array(parts, shape=(len(fits), n_features))


def path_dataset(paths: Sequence[Sequence[Fit]], taus: Any, selection: str) -> Any:
    """Along `alpha`; for several levels along `tau` too, with NaN at the α that a level did not visit."""
    import xarray as xr

    datasets = []
    for fits in paths:
        columns = {name: [getattr(fit, name) for fit in fits] for name in ("objective", "gap", "score", "n_iter")}
        columns["support_size"] = [len(fit.support) for fit in fits]
        variables = {name: ("alpha", values) for name, values in columns.items()}
        datasets.append(xr.Dataset(variables, {"alpha": [fit.alpha for fit in fits]}, {"selection": selection}))
    if np.ndim(taus) == 0:
        return datasets[0].assign_coords(tau=taus)
    return xr.concat(datasets, "tau", join="outer").assign_coords(tau=taus).sortby("alpha", ascending=False)


def warn_about(task: Task, fitted: Fitted) -> None:
    settings = task.settings
    for tau, path, fold_gap in zip(settings.taus, fitted.paths, fitted.fold_gaps, strict=True):
        if shortfall := _shortfall(path, fold_gap, settings.tol):
            remedy = "use solver='auto', or tune mu" if settings.solver == "ppa-plain" else "or loosen tol"
            warn(
                f"The fit at tau={tau:g} did not converge to tol={settings.tol:g}: {shortfall}. "
                f"Raise max_iter (--max-iter; now {settings.max_iter}), {remedy}.",
                ConvergenceWarning,
            )
        if settings.selects and (advice := _selection_advice(path, task, fitted.n_usable)):
            warn(f"At tau={tau:g}, {advice}")


def _shortfall(path: PathResult, fold_gap: float, tol: float) -> str | None:
    """A gap of NaN counts as too large."""
    if not (gap := path.fits[path.selected].gap) <= tol:
        return f"its duality gap is {gap:.2g}"
    if not (worst := np.max([fold_gap, *(fit.gap for fit in path.fits)])) <= 10 * tol:
        return f"the path has a duality gap of {worst:.2g}"
    return None


def _selection_advice(path: PathResult, task: Task, n_usable: int) -> str | None:
    chosen, settings, factor = path.fits[path.selected], task.settings, task.family.factor
    empty = not factor[chosen.support].any()
    if not factor.any():
        return None
    if empty and settings.selection == "hbic":
        return (
            "HBIC chose the empty model. It favours a few strong effects; for many weak ones, select by prediction: "
            "fit(..., validation=0.2) or selection='cv' (--validation 0.2 or --cv 5)."
        )
    edge = f"the selected alpha={chosen.alpha:.4g} is on the edge of the grid"
    if path.selected == 0:
        return (
            f"{edge}, and the model is empty: no feature improves prediction. More samples may help."
            if empty
            else f"{edge}. Pass larger values as alpha."
        )
    saturated = settings.alphas is None and len(chosen.support) >= n_usable
    if path.selected == len(path.fits) - 1 and chosen.alpha > 0 and not saturated:
        return f"{edge}, so a smaller one may be better. Pass a sequence that goes lower as alpha."
    return None
