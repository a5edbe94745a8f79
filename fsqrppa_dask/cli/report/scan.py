"""The page about a scan."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import plots
from ...stats.scan.results import GENOME_WIDE, Summary, span_of, top_hits, untried_remedies
from ..summary import hits_table, scan_facts
from . import html

_MOST_ROWS, _FLAT = 20, 0.01


def scan_page(scan: pd.DataFrame, loci: pd.DataFrame | None) -> str:
    summary = Summary.of(scan)
    factors, high, facts = (
        summary.inflation,
        summary.high,
        scan_facts(summary, {"n_samples": scan["n"].max()} | scan.attrs),
    )
    if not (tested := int(scan["p"].notna().sum())):
        raise ValueError("No feature of this scan could be tested, so there is nothing to show. See its column reason.")
    significant = scan[scan["p"] < GENOME_WIDE]
    leads = None if loci is None or loci.empty else loci.sort_values("neg_log10_p", ascending=False)
    best = top_hits(scan, _MOST_ROWS) if leads is None else leads[:_MOST_ROWS]
    findings = [
        _trust(span_of(factors), bool(high), scan.attrs),
        (f"{len(significant):,} of {tested:,} features have an effect at some level", _where(significant, loci)),
    ]
    draw = partial(plots.plot_manhattan, scan, leads=None if leads is None else leads["feature"])
    figures = [html.figure(draw, "The dashed line is p = 5e-8.", wide=True)]
    if scan["heterogeneity_p"].notna().any():
        findings.append(_heterogeneity(scan[scan["heterogeneity_p"] < GENOME_WIDE]))
        draw = partial(plots.plot_manhattan, scan, "heterogeneity")
        figures.append(html.figure(draw, "The test that the effect differs between the levels.", wide=True))
    drawn = best[best["p"] < GENOME_WIDE][:3] if len(significant) else best[:3]
    pair = [
        html.figure(partial(plots.plot_qq, scan), "The p-values beside those of no effect."),
        html.figure(
            partial(plots.plot_hits, scan, drawn["feature"].tolist() or None),
            f"Approximate effects of the strongest features, with 95% bands.{_of_scales(drawn)}",
        ),
    ]
    body = [
        html.verdict(findings, bool(high)),
        html.facts(facts),
        *figures,
        html.side_by_side(pair),
        html.heading("The best feature of each region" if leads is None else "The signals, each given its neighbours"),
        html.table(hits_table(best)),
    ]
    return html.page(f"Quantile association scan of {facts['Response']}", body)


def _where(significant: pd.DataFrame, loci: pd.DataFrame | None) -> str:
    if loci is not None:
        return f"(p < 5e-8). They make {len(loci):,} independent signal{'s' * (len(loci) != 1)}."
    if len(significant) < 2:
        return "(p < 5e-8)."
    regions = len(top_hits(significant, 1000))
    where = f", in {'about' if regions < 1000 else 'over'} {regions:,} regions" * (regions > 1)
    return f"(p < 5e-8){where}. The command loci tells how many signals are independent."


def _is_a_shift(hits: pd.DataFrame) -> pd.Series:
    """On some scale."""
    return hits.get("flattest_heterogeneity_p", pd.Series(np.nan, hits.index)) > _FLAT


def _heterogeneity(differing: pd.DataFrame) -> tuple[str, str]:
    if differing.empty:
        return "No effect clearly differs between the levels.", "This test needs more individuals."
    gist, shifts = f"For {len(differing):,} the effect differs between the levels,", int(_is_a_shift(differing).sum())
    if shifts:
        scale = differing["flattest_scale"][_is_a_shift(differing)].mode()[0]
        return gist, f"but for {shifts:,} of them it is a plain shift on another scale, such as the {scale} one."
    survives = " No change of scale that was tried removes that." * ("flattest_scale" in differing)
    return gist, f"which a linear GWAS cannot show.{survives}"


def _of_scales(hits: pd.DataFrame) -> str:
    return "".join(
        f" On the {hit.flattest_scale} scale, {hit.feature} has about the same effect at all levels."
        for hit in hits[_is_a_shift(hits)].itertuples()
    )


def _trust(span: str, high: bool, done: dict[Any, Any]) -> tuple[str, str]:
    if not span:
        return "Inflation cannot be judged,", "because no feature is common enough."
    detail = f"The genomic inflation factor is {span}; without any effect it is 1."
    if not high:
        return "The p-values show no clear inflation.", detail
    detail += " Many true effects raise it, but so do relatives and ancestry."
    if left := " or ".join(untried_remedies(done)).replace("loco=True (--loco)", "--loco"):
        detail += f" {'Allow' if 'loco' in done else 'If you have not yet, allow'} for them with {left}."
    return "The p-values may be too small.", f"{detail} Confirm the hits in other data."
