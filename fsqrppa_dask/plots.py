"""Pictures of models and results. Each function takes the axes to draw on, or makes them, and returns them.

They need matplotlib, the extra "plot".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._runtime import optional
from .data.cohort import examples
from .estimator import DaskFSQR
from .estimator.results import coefficient_rows
from .loading import AnyModel, scores_of
from .stats.conformal import ConformalInterval, estimator_of, interval_metrics

__all__ = ["plot_convergence", "plot_coverage", "plot_effects", "plot_genome", "plot_intervals", "plot_path"]

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#777777"
_SCORES = {"hbic": "HBIC", "validation": "validation loss", "cv": "cross-validation loss"}
_MOST_LINES = 300


def _axes(ax: Any) -> Any:
    return optional("matplotlib.pyplot", "plot").subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax


def _literal(text: object) -> str:
    """Users' names are not mathematics."""
    return str(text).replace("$", r"\$")


def _colours(count: int) -> list[Any]:
    if count <= 3:
        return {1: [_BLUE], 2: [_BLUE, _ORANGE], 3: [_BLUE, "#009E73", _ORANGE]}[count]
    return list(optional("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, count)))


def plot_path(model: DaskFSQR | ConformalInterval, tau: float | None = None, ax: Any = None) -> Any:
    """Coefficients along α (the 300 largest), the score and the choice, at `tau` (by default the first level)."""
    fitted = estimator_of(model)._model
    level = 0 if tau is None else int(np.argmin(np.abs(fitted.taus - tau)))
    if tau is not None and not np.isclose(fitted.taus[level], tau):
        raise ValueError(f"The model has the levels {fitted.taus.tolist()}, not {tau}.")
    fits, ax = fitted.paths[level], _axes(ax)
    alphas, coefs = np.array([fit.alpha for fit in fits]), coefficient_rows(fits, len(fitted.means))
    largest = abs(coefs).max(axis=0).toarray().ravel()
    shown = np.argsort(-largest)[: min(np.count_nonzero(largest), _MOST_LINES)]
    chosen, marker = np.isin(shown, fits[fitted.selected[level]].support), "o" if len(fits) == 1 else None
    for part, colour, width in (shown[~chosen], "#BBBBBB", 0.6), (shown[chosen], _BLUE, 1.0):
        if len(part):
            ax.plot(alphas, coefs[:, part].toarray(), color=colour, linewidth=width, marker=marker)
    ax.axvline(alphas[fitted.selected[level]], color="black", linestyle=":", linewidth=1)
    if alphas.all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min(initial=1))
    ax.invert_xaxis()
    ticks = alphas[np.unique(np.linspace(0, len(alphas) - 1, 6).round().astype(int))]
    ax.set_xticks(ticks, [f"{alpha:.3g}" for alpha in ticks])
    ax.set_xticks([], minor=True)
    ax.set(
        xlabel="α (dotted: selected)",
        ylabel="coefficient (blue: selected)",
        title=f"Path at τ = {fitted.taus[level]:g}",
    )
    scores = ax.twinx()
    scores.plot(alphas, [fit.score for fit in fits], color=_ORANGE, linewidth=2, marker=marker)
    scores.set_ylabel(_SCORES[fitted.selection], color=_ORANGE)
    scores.tick_params(axis="y", colors=_ORANGE)
    return ax


def plot_convergence(model: DaskFSQR | ConformalInterval, ax: Any = None) -> Any:
    """The duality gap at each exact evaluation along the path. It jumps at every new α; dots are the certified gaps."""
    fitted, ax, least = estimator_of(model)._model, _axes(ax), 1e-16
    for tau, fits, colour in zip(fitted.taus, fitted.paths, _colours(len(fitted.taus)), strict=True):
        ends = np.cumsum([fit.n_iter for fit in fits])
        history = np.concatenate(
            [fit.history + np.array([end - fit.history[-1, 0], 0]) for fit, end in zip(fits, ends, strict=True)]
        )
        ax.plot(history[:, 0], np.clip(history[:, 1], least, 10), color=colour, linewidth=0.6, alpha=0.5)
        ax.plot(
            ends, np.clip([fit.gap for fit in fits], least, 10), "o", color=colour, markersize=3, label=f"τ = {tau:g}"
        )
    ax.axhline(fitted.tol, color="black", linestyle=":", linewidth=1, label="tol")
    ax.set(
        yscale="log", xlabel="iterations and pivots", ylabel="relative duality gap", title="Convergence along the path"
    )
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def plot_effects(effects: pd.DataFrame, feature: Any = None, ax: Any = None) -> Any:
    """One feature of `quantile_effects` against τ, with its confidence band; by default the one that varies most."""
    if effects.empty:
        raise ValueError("There are no effects to plot: quantile_effects was given no features to refit.")
    if feature is None:
        by_feature = effects.groupby("feature", sort=False)
        feature = ((by_feature["coef"].max() - by_feature["coef"].min()) / by_feature["se"].mean()).idxmax()
    rows = effects[effects["feature"] == feature].sort_values("tau")
    if rows.empty:
        raise ValueError(
            f"There is no feature {feature!r} among the effects, only {examples(effects['feature'].unique())}."
        )
    ax = _axes(ax)
    ax.fill_between(rows["tau"], rows["lower"], rows["upper"], color=_BLUE, alpha=0.2)
    ax.plot(rows["tau"], rows["coef"], "o-", color=_BLUE, markersize=3)
    ax.axhline(0, color=_ORANGE, linestyle="--", linewidth=1)
    ax.set(xlabel="τ", ylabel="effect", title=_literal(feature))
    return ax


def plot_intervals(y: ArrayLike, intervals: ArrayLike, group_size: int = 100, ax: Any = None) -> Any:
    """Each person's interval and value, for the people with the lowest, the middle and the highest values."""
    interval_metrics(y, intervals, 0.5)  # checks the shapes
    values, bounds, ax = np.asarray(y, float), np.asarray(intervals, float), _axes(ax)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    size = max(min(group_size, len(order) // 3), 1)
    people = np.concatenate([order[first:][:size] for first in (0, (len(order) - size) // 2, len(order) - size)])
    places = np.arange(3 * size) + np.repeat([0, 1, 2], size) * size / 8
    missed = (values[people] < bounds[people, 0]) | (values[people] > bounds[people, 1])
    ax.vlines(places, *bounds[people].T, color=_BLUE, alpha=0.4, linewidth=1, label="interval")
    for which, colour, label in (~missed, "black", "value, inside"), (missed, _ORANGE, "value, outside"):
        ax.plot(places[which], values[people][which], ".", color=colour, markersize=3, label=label)
    ax.set_xticks(places.reshape(3, size).mean(axis=1), [f"{size} {name}" for name in ("lowest", "middle", "highest")])
    ax.set(ylabel="response", title="Prediction intervals, person by person")
    ax.legend(loc="upper left", frameon=False)
    return ax


def plot_coverage(y: ArrayLike, intervals: ArrayLike | Mapping[str, ArrayLike], coverage: float, ax: Any = None) -> Any:
    """The shares below, inside and above the intervals, or several named sets of them, with 95% error bars."""
    named, ax = intervals if isinstance(intervals, Mapping) else {"observed": intervals}, _axes(ax)
    width, nominal = 0.8 / len(named), [(1 - coverage) / 2, coverage, (1 - coverage) / 2]
    for i, ((name, bounds), colour) in enumerate(zip(named.items(), _colours(len(named)), strict=True)):
        metrics = interval_metrics(y, bounds, coverage)
        shares = metrics[["below", "coverage", "above"]].to_numpy()
        errors = 1.96 * np.sqrt(shares * (1 - shares) / metrics["n"])
        bars = ax.bar(
            np.arange(3) - 0.4 + width * (i + 0.5),
            shares,
            width * 0.9,
            yerr=errors,
            color=colour,
            ecolor=_GREY,
            label=_literal(name),
        )
        ax.bar_label(bars, fmt="%.3f", padding=6)
    ax.hlines(nominal, np.arange(3) - 0.45, np.arange(3) + 0.45, color="black", linestyle=":", label="nominal")
    ax.set_xticks(range(3), ["below", "inside", "above"])
    ax.set(ylim=(0, 1.08), ylabel="share of people", title="Coverage")
    ax.legend(loc="upper left", frameon=False)
    return ax


def plot_genome(model: AnyModel, ax: Any = None) -> Any:
    """The selected features' coefficients along the genome, or by column number if they have no positions."""
    fitted, ax = scores_of(model), _axes(ax)
    places = np.arange(len(fitted.means), dtype=float)
    if on_genome := "position" in fitted.features:
        start, ticks = 0.0, {}
        for i, (name, positions) in enumerate(fitted.features.groupby("chromosome", sort=False)["position"]):
            length = max(float(positions.max()), 1.0)
            places[positions.index] = start + positions.clip(lower=0)
            ax.axvspan(start, start + length, color="#000000", alpha=0.05 * (i % 2), linewidth=0)
            ticks[start + length / 2], start = _literal(name), start + length
        every = len(ticks) // 30 + 1
        ax.set_xticks(list(ticks)[::every], list(ticks.values())[::every], fontsize="small")
    for name, weights, colour in zip(fitted.names, fitted.weights.T, _colours(len(fitted.names)), strict=True):
        ax.plot(
            places[fitted.support[weights != 0]],
            weights[weights != 0],
            "o",
            color=colour,
            markersize=4 if np.count_nonzero(weights) < 300 else 2,
            alpha=0.7,
            label=name.replace("tau_", "τ = "),
        )
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.set(
        xlim=(-0.01 * places.max() - 1, 1.01 * places.max() + 1),
        xlabel="chromosome" if on_genome else "feature",
        ylabel="coefficient",
        title="Selected features",
    )
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
