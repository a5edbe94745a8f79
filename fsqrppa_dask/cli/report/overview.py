"""The page about the models of many traits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._remarks import alike
from ...models.evaluation import SEEN, Trial
from ...models.folder import Folder
from . import html
from .verdict import Finding, judge

_UNCHECKED = (
    "These models have not been checked on new individuals.",
    "Make this page again with --test and a cohort that the fit did not see.",
)
_GAIN = (
    "The gain is the share of the pinball loss, the error of a quantile, that a model removes from one with the "
    "covariates alone. Here it comes from rows that the fit left out. They also chose α, so it is a little hopeful."
)


def overview_page(folder: Folder, trials: dict[str, Trial], subgroups: dict[str, list[str]]) -> str:
    """With `trials`, also how the models do on a cohort and in its `subgroups`."""
    summary = folder.summary()
    troubles = [
        (f"{len(names):,} of {len(summary):,} traits {what}:", html.some(names))
        for status, what in (
            ("failed", "could not be fitted"), ("waiting", "have no model yet"), ("not converged", "did not converge"),
        )
        if (names := summary["trait"][summary["status"] == status].tolist())
    ]  # fmt: skip
    findings, alert, checks = _on_the_test(trials, subgroups) if trials else ([_UNCHECKED], False, [])
    shown = summary[["trait", "status", "rows", "variants"]].assign(gain=summary["gain"].map(_percent))
    body = [
        html.verdict([*troubles, *findings], alert or bool(troubles)),
        *checks,
        html.heading("The models"),
        html.paragraph(f"{_GAIN} fsqr report of one model's file gives its details."),
        *_gains(summary),
        html.table(shown.rename(columns=str.capitalize)),
        *_remarks(folder),
    ]
    return html.page(f"Quantile regression of {len(summary):,} traits", body)


def _percent(share: float) -> str:
    return f"{share:.1%}" if np.isfinite(share) else "–"


def _on_the_test(trials: dict[str, Trial], subgroups: dict[str, list[str]]) -> tuple[list[Finding], bool, list[str]]:
    rows, alerts = [], []
    for trait, trial in trials.items():
        results = trial.judge(subgroups[trait])
        findings, alert = judge(results, trial.taus, trait, len(trials))
        everyone = results.iloc[0]
        shares = {"Inside": "coverage", "Below": "below", "Above": "above", "Gain": "gain", "Its error": "gain_se"}
        cells = {title: _percent(everyone.get(name, np.nan)) for title, name in shares.items()}
        said = " ".join(gist.replace(":", ".").rstrip(",") for gist, _ in findings)
        rows.append({"Trait": trait, "n": int(everyone["n"]), **cells, "Verdict": said})
        alerts += [trait] * alert
    rows.sort(key=lambda row: row["Trait"] not in alerts)
    unfair = [("This is no fair test.", SEEN)] * any(trial.was_seen for trial in trials.values())
    if alerts:
        gist = f"{len(alerts):,} of the {len(trials):,} models that were checked need attention:", html.some(alerts)
    else:
        gist = f"None of the {len(trials):,} models that were checked is clearly off.", "The table has each verdict."
    return [*unfair, gist], bool(alerts or unfair), [html.heading("On the test cohort"), html.table(pd.DataFrame(rows))]


def _gains(summary: pd.DataFrame) -> Iterator[str]:
    if len(known := summary.dropna(subset="gain")) > 1:
        yield html.figure(partial(_draw_gains, known), "Each trait's gain, by the size of its model.", wide=True)


def _draw_gains(known: pd.DataFrame, ax: Any) -> None:
    ax.scatter(known["variants"].to_numpy(float), 100 * known["gain"], s=18, color="#0072B2", alpha=0.7)
    ax.set(xscale="symlog", xlabel="Variants in the model", ylabel="Gain on left-out rows (%)")
    ax.spines[["top", "right"]].set_visible(False)


def _remarks(folder: Folder) -> Iterator[str]:
    warned = ((name, text) for name in folder.stems if (record := folder.record(name)) for text in record.warnings)
    for title, texts in ("Traits that were not fitted", alike(folder.failed.items())), ("Warnings", alike(warned)):
        if texts:
            yield html.heading(title)
            yield from map(html.paragraph, texts.values())
