"""One self-contained HTML page for a model."""

import base64
import io
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from .._runtime import optional
from .._types import Floats
from .._version import __version__
from ..data.cohort import Cohort
from ..estimator import DaskFSQR
from ..estimator.evaluation import SEEN, Assessment
from ..loading import AnyModel, scores_of
from ..stats.conformal import ConformalInterval, estimator_of, interval_metrics
from ..stats.distribution import CalibratedQuantiles
from ..stats.distribution.estimator import interval_levels
from .summary import fit_table, model_facts

_MOST_ROWS = 100
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1, dd { overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem }
dt { color: #555 }
dd { margin: 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
th { position: sticky; top: 0; background: #fff }
img { width: 100%; height: auto; margin-top: 1rem }
.scroll { overflow: auto; max-height: 32rem }
.alert { background: #fde8dc; padding: .7rem 1rem }
"""


def report_page(model: AnyModel, cohort: Cohort | None) -> str:
    """With a `cohort`, also how the model does on it."""
    fitted, facts = scores_of(model), model_facts(model)
    features = (model if isinstance(model, CalibratedQuantiles) else estimator_of(model)).selected_features()
    features = features.iloc[np.argsort(-np.abs(fitted.weights).max(axis=1, initial=0), kind="stable")]
    title = escape(f"Quantile regression of {facts['Response']}")
    body = [
        f"<h1>{title}</h1>",
        "" if fitted.converged else '<p class="alert">This fit did not converge: see its duality gaps.</p>',
        "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts.items()) + "</dl>",
        _table(fit_table(model)),
        "<h2>Selected features</h2>",
        _figure(partial(plots.plot_genome, model), "Coefficients of the selected features"),
        f"<p>The {min(len(features), _MOST_ROWS)} largest of {len(features)}. "
        "Penalized coefficients are shrunk towards zero.</p>",
        _table(features.head(_MOST_ROWS)),
        "<h2>Intercept and covariates</h2>",
        _table(fitted.unpenalized_effects()),
        *([] if cohort is None else _intervals(model, cohort)),
        *([] if isinstance(model, CalibratedQuantiles) else _paths(model)),
        f"<p>Made by fsqrppa-dask {__version__}.</p>",
    ]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )


def _paths(model: DaskFSQR | ConformalInterval) -> list[str]:
    fitted = estimator_of(model)._model
    taus = fitted.taus[: 1 if fitted.shared else None]
    return [
        "<h2>Choice of α</h2>",
        *(_figure(partial(plots.plot_path, model, tau), f"Coefficient path at level {tau:g}") for tau in taus),
        "<h2>Convergence</h2><p>The relative duality gap bounds how far the objective is above its minimum.</p>",
        _figure(partial(plots.plot_convergence, model), "Duality gap against iterations"),
    ]


def _bounds(model: AnyModel, cohort: Cohort) -> tuple[Assessment, dict[str, Floats], float]:
    """The model's intervals by name, and their nominal coverage."""
    if isinstance(model, CalibratedQuantiles):
        test, taus = Assessment.of(model._model, cohort, None, None, model._resources()), interval_levels(0.8)
        baseline, bounds = model._model.baseline(test.encoded, taus), model._quantiles(test.scores, test.encoded, taus)
        return test, {"covariates alone": baseline, "distribution": bounds}, 0.8
    estimator = estimator_of(model)
    if len(taus := estimator._model.taus) < 2:
        raise ValueError("Intervals need a model with two or more levels. Leave out --test, or fit with --coverage.")
    test = estimator._assess(cohort, None, None, model._seen if isinstance(model, ConformalInterval) else None)
    named = {"fitted quantiles": np.sort(test.scores, axis=1)[:, [0, -1]]}
    if isinstance(model, ConformalInterval):
        return test, named | {"conformal": model._bounds(test.scores)}, model.coverage
    return test, named, float(np.ptp(taus))


def _intervals(model: AnyModel, cohort: Cohort) -> list[str]:
    test, named, coverage = _bounds(model, cohort)
    y = test.y
    metrics = pd.DataFrame({name: interval_metrics(y, bounds, coverage) for name, bounds in named.items()}).T
    return [
        "<h2>Prediction intervals</h2>",
        f'<p class="alert">{escape(SEEN)}</p>' if test.was_seen else "",
        "<p>On the test cohort. These are fair only for people that the fit did not see. "
        "This section shows individuals' values.</p>",
        _table(metrics.astype({"n": int}).reset_index(names="interval")),
        _figure(partial(plots.plot_coverage, y, named, coverage), "Coverage of the intervals"),
        _figure(partial(plots.plot_intervals, y, list(named.values())[-1]), "Intervals of single people"),
    ]


def _table(frame: pd.DataFrame) -> str:
    return (
        f'<div class="scroll">{frame.to_html(index=False, escape=True, border=0, float_format="{:.4g}".format)}</div>'
    )


def _figure(draw: Callable[..., Any], description: str) -> str:
    figure, png = optional("matplotlib.figure", "plot").Figure(figsize=(9, 3.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(png, format="png", dpi=130)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
