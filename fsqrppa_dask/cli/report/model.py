"""The page about a model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ... import plots
from ..._types import Floats
from ...data.cohort import Cohort
from ...estimators.base import resources_of
from ...models.base import Model, Wanted
from ...models.evaluation import SEEN, Trial
from ...models.paths import Paths
from . import html
from .verdict import judge

_MOST_ROWS, _MOST_SUBGROUPS, _MOST_SPLITS = 30, 8, 4
_UNCHECKED = (
    "This model has not been checked on new individuals.",
    "A model file cannot show whether it is calibrated, for whom, or how much better it is than the covariates alone. "
    "Make this page again with --test and a cohort that the fit did not see.",
)
_UNCONVERGED = "The fit did not converge.", "Its coefficients are not those of the optimum. Raise --max-iter."
_MEASURES = {
    "coverage": "Inside", "expected_coverage": "Expected inside",
    "below": "Below", "above": "Above", "width": "Mean width",
    "baseline_width": "With covariates alone", "gain": "Gain", "gain_se": "Its standard error",
}  # fmt: skip
_OF_THE_CENTRE = {
    "r2": "R²", "baseline_r2": "With covariates alone", "r2_gain": "Gain", "correlation": "Correlation",
    "slope": "Slope",
}  # fmt: skip


def model_page(
    model: Model, cohort: Cohort | None, response: str | None, by: list[str] | None, censored: str | None = None
) -> str:
    """With a `cohort`, also how the model does on it."""
    fitted, facts = model.scores, model.facts()
    findings, alert, checks = [_UNCHECKED], False, []
    if cohort is not None:
        trial = Trial.of(model, cohort, response, None, Wanted(), resources_of(model), censored)
        by = by or subgroups_of(model, cohort)
        results = trial.judge(by)
        findings, alert = judge(results, trial.taus, facts["Response"])
        if trial.was_seen:
            findings, alert = [("This is no fair test.", SEEN), *findings], True
        checks = list(_checks(model, trial, results, by))
    body = [
        html.verdict([_UNCONVERGED] * (not model.converged) + findings, alert or not model.converged),
        *checks,
        html.heading("The model"),
        html.facts(facts),
        html.table(model.fit_table()),
        *_features(model),
        html.heading("Intercept and covariates"),
        html.table(fitted.unpenalized_effects().rename(columns=_plain)),
        *(_paths(model, model.paths) if model.paths else []),
    ]
    return html.page(f"Quantile regression of {facts['Response']}", body)


def _plain(name: str) -> str:
    return name.replace("tau_", "τ = ").replace("feature_id", "feature")


def subgroups_of(model: Model, cohort: Cohort) -> list[str]:
    """Those that the model was fitted by, and its covariates that have a few values."""
    few = [own.name for own in model.scores.codings if 1 < cohort.phenotype(own.name).nunique() <= _MOST_SUBGROUPS]
    return list(dict.fromkeys([*model.subgroups, *few[:_MOST_SPLITS]]))


def _checks(model: Model, trial: Trial, results: pd.DataFrame, by: list[str]) -> Iterator[str]:
    yield html.heading("On the test cohort")
    yield html.paragraph(
        "The gain is the share of the pinball loss, the error of a quantile, that the model removes from one with "
        "the covariates alone. This section shows individuals' values, so share it only as you would the data."
    )
    shown = {
        title: results[name] if "width" in name else results[name].map("{:.1%}".format)
        for name, title in _MEASURES.items()
        if name in results
    }
    yield html.table(pd.DataFrame({"n": results["n"].astype(int), **shown}).rename_axis("Subgroup").reset_index())
    cohort, y = trial.cohort, pd.Series(trial.forecast.y, name=model.scores.response)
    yield from _accuracy(y, trial.forecast.centres, results)
    if len(trial.taus) < 2:
        return
    bounds, coverage = trial.forecast.quantiles[:, [0, -1]], round(float(trial.taus[-1] - trial.taus[0]), 10)
    if trial.forecast.expected is not None:
        yield html.paragraph(
            "Values that tie with a bound count as inside, so an interval holds more than its nominal share. The "
            "figures' dotted lines are that share, and the table says what the model expects."
        )
    if np.allclose(trial.taus[0], 1 - trial.taus[-1]):
        calibration = partial(plots.plot_calibration, y, bounds, coverage)
        columns = {**cohort.samples, **cohort.phenotypes}
        figures = [html.figure(calibration, "Calibration in fifths of the predicted value, with 95% error bars.")]
        figures += [html.figure(partial(calibration, columns[name]), f"Calibration by {name}.") for name in by]
        named = {"Model": bounds, "Covariates alone": trial.forecast.baseline[:, [0, -1]]}
        figures.append(html.figure(partial(plots.plot_coverage, y, named, coverage), "Coverage in the whole cohort."))
        if model.gives_every_level:
            person = int(np.argmax(trial.scored.scores[:, 0]))
            draw = partial(plots.plot_distribution, model, cohort, person=person)
            figures.append(html.figure(draw, "The distribution of the individual with the highest prediction."))
        yield html.side_by_side(figures)
    yield html.figure(partial(plots.plot_intervals, y, bounds), "The intervals of single individuals.", wide=True)


def _accuracy(y: pd.Series, centres: Floats, results: pd.DataFrame) -> Iterator[str]:
    yield html.paragraph("The next table is about the median, or the middle level. Standard errors are in brackets.")
    shown = {
        title: [
            f"{value:.3f} ({se:.3f})" if np.isfinite(value) else "–"
            for value, se in results[[name, f"{name}_se"]].to_numpy()
        ]
        for name, title in _OF_THE_CENTRE.items()
    }
    yield html.table(pd.DataFrame({"Subgroup": results.index, **shown}))
    if y.count() > 1 and np.isfinite(centres).all():
        predicted, tenths = (
            partial(plots.plot_predicted, y, centres[:, 0]),
            partial(plots.plot_tenths, y, centres @ [1, -1]),
        )
        by_tenth = html.figure(tenths, "The trait by tenth of what the features add to the covariates.")
        yield html.side_by_side([html.figure(predicted, "Observed against predicted values."), by_tenth])


def _features(model: Model) -> Iterator[str]:
    fitted, features = model.scores, model.selected_features()
    yield html.heading("Selected features")
    if features.empty:
        yield html.paragraph("The model uses no feature.")
        return
    yield html.figure(
        partial(plots.plot_genome, model), "The coefficients, which the penalty shrinks towards zero.", True
    )
    features = features.iloc[np.argsort(-np.abs(fitted.weights).max(axis=1), kind="stable")[:_MOST_ROWS]]
    if "position" in features:
        sites = features["chromosome"] + ":" + features["position"].astype(str).where(features["position"] > 0, "?")
        features = features.assign(chromosome=sites).drop(columns=["position", "other_allele"], errors="ignore")
    if model.paths and model.paths.shared:
        features = features.drop(columns=fitted.names[1:]).rename(columns={fitted.names[0]: "all levels"})
    yield html.paragraph(
        f"These are the {len(features)} largest of {len(fitted.support):,}; fsqr features lists them all."
    )
    yield html.table(features.rename(columns={"chromosome": "site"}).rename(columns=_plain))


def _paths(model: Model, fitted: Paths) -> list[str]:
    taus = fitted.taus[: (1 if fitted.shared else None) if len(fitted.fits[0]) > 1 else 0]
    figures = [html.figure(partial(plots.plot_path, model, tau), "The coefficients along the path.") for tau in taus]
    gaps = "The duality gap bounds how far the objective is above its minimum."
    gaps += " With shared levels only the selected point has to reach tol." * fitted.shared
    return [
        html.heading("The path"),
        html.side_by_side([*figures, html.figure(partial(plots.plot_convergence, model), gaps)]),
    ]
