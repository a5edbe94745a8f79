"""Warnings before a fit, about what will be slow or ill-founded, and after it, about what needs attention."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime import warn
from .._types import Floats
from ..solver.polygenic import looks_polygenic
from ..solver.problem import effective_size
from ..solver.termination import Stop
from .runs import Run
from .settings import Settings
from .trait import Trait

_FEWEST_BEYOND = 5
_MANY_TIES, _LONG_WORK = 0.25, 1e6
"""Ties slow a fit once this share of the rows has one value, and that is felt from this many entries of X."""
_BY_PREDICTION = "select by prediction: fit(..., validation=0.2) or selection='cv' (--validation 0.2 or --cv 5)."


def warn_of_thin_tails(trait: Trait, taus: Floats) -> None:
    train = trait.splits[0]
    n = effective_size(trait.weights[train])
    for tau in taus:
        if (beyond := n * min(tau, 1 - tau)) < min(_FEWEST_BEYOND, n / 4) - 1e-9:
            warn(
                f"At tau={tau:g}, only about {beyond:.2g} of the {train.sum()} training rows lie beyond the quantile, "
                "too few to estimate it. Use a level nearer the median, or more samples."
            )


def warn_of_ties(trait: Trait, n_features: int) -> None:
    train = trait.splits[0]
    counts, entries = np.unique(trait.y[train], return_counts=True)[1], int(train.sum()) * n_features
    if len(counts) == 2 and train.sum() > 100:
        warn(
            "The response is binary. Its quantiles say little, and its ties can make the fit 30 times slower. "
            "This method suits continuous traits; for cases and controls use logistic regression."
        )
    elif len(counts) > 1 and counts.max() > _MANY_TIES * train.sum() and entries > _LONG_WORK:
        warn(
            f"{counts.max() / train.sum():.0%} of the rows tie at one value of the response. The fit stays exact, but "
            "at levels within the tie it can be many times slower. Fit the unrounded trait if you have it."
        )


def review_selection(run: Run) -> None:
    is_penalized = run.paths[0].problem.design.weighting.factor.any()
    if run.settings.selects and is_penalized and (advice := _selection_advice(run)):
        warn(f"At tau={run.levels}, {advice}")


def warn_of_shortfall(run: Run) -> None:
    if shortfall := _shortfall(run, run.settings):
        warn(
            f"The fit at tau={run.levels} did not converge to tol={run.settings.tol:g}: {shortfall}", ConvergenceWarning
        )


def _shortfall(run: Run, settings: Settings) -> str | None:
    missed = [fit for state in run.states for fit in state.fits if fit.stop in (Stop.MAX_ITER, Stop.ROUNDING)]
    if not missed:
        return None
    worst = next((fit for fit in missed if fit is run.chosen), max(missed, key=lambda fit: fit.gap))
    found = (
        f"its duality gap is {worst.gap:.2g}"
        if worst is run.chosen
        else f"the path has a duality gap of {worst.gap:.2g}"
    )
    if worst.stop is Stop.ROUNDING:
        return f"{found} (stop reason: {worst.stop}). Float64 allows no smaller one on these data, so loosen tol."
    remedy = "use solver='auto', or tune mu" if settings.solver == "ppa-plain" else "or loosen tol"
    return f"{found} (stop reason: {worst.stop}). Raise max_iter (--max-iter; now {settings.max_iter}), {remedy}."


def _selection_advice(run: Run) -> str | None:
    path, problem, chosen, settings = run.states[0], run.paths[0].problem, run.chosen, run.settings
    empty = not problem.design.weighting.factor[chosen.support].any()
    if empty and settings.selection == "hbic":
        return f"HBIC chose the empty model. It favours a few strong effects; for many weak ones, {_BY_PREDICTION}"
    edge = f"the selected alpha={chosen.alpha:.4g} is on the edge of the grid"
    if path.selected == 0:
        return (
            f"{edge}, and the model is empty: no feature improves prediction. More samples may help."
            if empty
            else f"{edge}. Pass larger values as alpha."
        )
    saturated = settings.alphas is None and len(chosen.support) >= run.paths[0].marks.n_usable
    if path.selected == len(path.fits) - 1 and chosen.alpha > 0 and not saturated:
        return f"{edge}, so a smaller one may be better. Pass a sequence that goes lower as alpha."
    outlooks, price = (
        [fit.outlook for fit in path.fits if fit.outlook],
        problem.loss.optimism / problem.sample.n_effective,
    )
    if len(outlooks) == len(path.fits) and looks_polygenic(outlooks, path.selected, len(chosen.support), price):
        size = len(chosen.support)
        return (
            f"HBIC kept {size} feature{'s' * (size != 1)}, but the trait looks polygenic: models with less penalty "
            f"promise clearly better prediction. For many weak effects, {_BY_PREDICTION}"
        )
    return None
