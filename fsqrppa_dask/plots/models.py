"""Figures of a fitted model and of its effects."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import examples
from ..estimators.base import model_of
from ..models.paths import Paths, coefficient_rows
from .genome import lay_out
from .style import (
    BLUE,
    GREY,
    MARKERS,
    MOST_VECTOR_POINTS,
    ORANGE,
    PAGE,
    SMALL,
    TEXT,
    axes,
    colours,
    label,
    legend,
    literal,
    trait_name,
)  # fmt: skip

_SCORES = {"hbic": "HBIC", "validation": "Validation loss", "cv": "Cross-validation loss"}
_MOST_LINES = 300


def _paths_of(model: Any) -> Paths:
    if (paths := model_of(model).paths) is None:
        raise TypeError(
            f"This needs a DaskFSQR or a ConformalInterval, which has a path, not a {type(model).__name__}."
        )
    return paths


def plot_path(model: Any, tau: float | None = None, ax: Any = None) -> Any:
    """Draw the coefficients along the penalty α, the score that selects α, and the choice.

    `tau` picks one of the model's levels, by default the first. At most the 300 largest coefficients are drawn, in
    blue if the selected model has them.
    """
    fitted = _paths_of(model)
    level = 0 if tau is None else int(np.argmin(np.abs(fitted.taus - tau)))
    if tau is not None and not np.isclose(fitted.taus[level], tau):
        raise ValueError(f"The model has the levels {fitted.taus.tolist()}, not {tau}.")
    fits, ax = fitted.fits[level], axes(ax)
    alphas, coefs = np.array([fit.alpha for fit in fits]), coefficient_rows(fits, model_of(model).scores.n_features)
    largest = abs(coefs).max(axis=0).toarray().ravel()
    shown = np.argsort(-largest)[: min(np.count_nonzero(largest), _MOST_LINES)]
    chosen, marker = np.isin(shown, fits[fitted.selected[level]].support), "o" if len(fits) == 1 else None
    for part, colour in (shown[~chosen], "#C4C4C4"), (shown[chosen], BLUE):
        lines = np.vstack([coefs[:, part].toarray(), np.full(len(part), np.nan)])  # one line with gaps is a small file
        look = {"color": colour, "linewidth": 0.5, "marker": marker, "markersize": 3}
        ax.plot(np.tile(np.r_[alphas, np.nan], len(part)), lines.T.ravel(), **look)
    ax.axvline(alphas[fitted.selected[level]], color="black", linestyle=":", linewidth=0.8)
    if alphas.all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min(initial=1))
    ax.invert_xaxis()
    ticks = alphas[np.unique(np.linspace(0, len(alphas) - 1, 4).round().astype(int))]
    ax.set_xticks(ticks, [f"{alpha:.2g}" for alpha in ticks])
    ax.set_xticks([], minor=True)
    ax.set_title("All levels" if fitted.shared else f"τ = {fitted.taus[level]:g}", fontsize=TEXT, loc="left")
    scores = ax.twinx()
    scores.plot(alphas, [fit.score for fit in fits], color=ORANGE, linewidth=1.5, marker=marker, markersize=3)
    scores.set_ylabel(_SCORES[fitted.selection], color=ORANGE, fontsize=TEXT)
    scores.tick_params(axis="y", colors=ORANGE, labelsize=SMALL, width=0.6)
    scores.spines[["top", "left", "bottom"]].set_visible(False)
    scores.spines["right"].set(color=ORANGE, linewidth=0.6)
    return label(ax, "Penalty α (dotted: selected)", f"Effect on {trait_name(model_of(model).scores.response)}")


def plot_convergence(model: Any, ax: Any = None) -> Any:
    """Draw the duality gap along the path. It jumps at every new α, and the dots are the final gaps.

    Rings mark the selected points. With shared levels only those have to reach `tol`.
    """
    fitted, ax, least = _paths_of(model), axes(ax), 1e-16
    names = ["All levels"] if fitted.shared else [f"τ = {tau:g}" for tau in fitted.taus]
    rings = []
    for name, fits, k, colour in zip(names, fitted.fits, fitted.selected, colours(len(names)), strict=False):
        ends = np.cumsum([fit.n_iter for fit in fits])
        history = np.concatenate(
            [fit.history + np.array([end - fit.history[-1, 0], 0]) for fit, end in zip(fits, ends, strict=True)]
        )
        ax.plot(
            history[:, 0], np.clip(history[:, 1], least, 10), color=colour, linewidth=0.4, alpha=0.5 / len(names) ** 0.5
        )
        ax.plot(ends, np.clip([fit.gap for fit in fits], least, 10), "o", color=colour, markersize=2, label=name)
        rings.append((ends[k], np.clip(fits[k].gap, least, 10)))
    ax.plot(*np.transpose(rings), "o", color="black", fillstyle="none", markersize=5, mew=0.6, label="Selected")
    ax.axhline(fitted.tol, color="black", linestyle=":", linewidth=0.8, label="tol")
    ax.set_yscale("log")
    legend(ax, 4)
    return label(ax, "Iterations and pivots", "Relative duality gap")


def plot_effects(effects: pd.DataFrame, feature: Any = None, ax: Any = None) -> Any:
    """Draw one `feature` of the table of `quantile_effects` against τ, with its confidence band.

    By default it is the feature whose effect varies most between the levels.
    """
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
    ax = axes(ax)
    ax.fill_between(rows["tau"], rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(rows["tau"], rows["coef"], "o-", color=BLUE, markersize=3, linewidth=1)
    ax.axhline(0, color=GREY, linestyle="--", linewidth=0.8)
    ax.set_title(literal(feature), fontsize=TEXT, loc="left")
    return label(ax, "Quantile level τ", f"Effect on {trait_name(effects.attrs.get('response'))}")


def plot_genome(model: Any, ax: Any = None) -> Any:
    """Draw the model's coefficients along the genome, or by column number if the features have no positions."""
    fitted, paths, ax = model_of(model).scores, model_of(model).paths, axes(ax, PAGE)
    places, _, x_name = lay_out(ax, fitted.features, fitted.n_features)
    names = ["All levels"] if paths and paths.shared else [n.replace("tau_", "τ = ") for n in fitted.names]
    for k, (name, colour) in enumerate(zip(names, colours(len(names)), strict=True)):
        used = np.flatnonzero(fitted.weights[:, k])
        look = {"color": colour, "markersize": 3 if len(used) < 300 else 1.8, "markeredgewidth": 0, "label": name}
        dense = len(used) > MOST_VECTOR_POINTS
        ax.plot(places[fitted.support[used]], fitted.weights[used, k], MARKERS[k % 5], rasterized=dense, **look)
    ax.axhline(0, color=GREY, linewidth=0.6)
    legend(ax, 10)
    return label(ax, x_name, f"Effect on {trait_name(fitted.response)}")
