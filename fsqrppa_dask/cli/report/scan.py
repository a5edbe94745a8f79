"""The page about a scan."""

from functools import partial

import numpy as np
import pandas as pd

from ... import plots
from ...stats.scan.results import GENOME_WIDE, inflation_factors, top_hits
from ..summary import scan_facts, scan_hits
from . import html

_MOST_ROWS = 20


def scan_page(scan: pd.DataFrame) -> str:
    (factors, high), facts = inflation_factors(scan), scan_facts(scan)
    if not (tested := int(scan["p"].notna().sum())):
        raise ValueError("No feature of this scan could be tested, so there is nothing to show. See its column reason.")
    significant, differing = scan[scan["p"] < GENOME_WIDE], scan[scan["heterogeneity_p"] < GENOME_WIDE]
    regions = len(top_hits(significant, 1000))
    where = f", in {'about' if regions < 1000 else 'over'} {regions:,} regions" * (regions > 1)
    findings = [
        _trust([factor for factor in factors.values() if not np.isnan(factor)], bool(high)),
        (f"{len(significant):,} of {tested:,} features have an effect at some level", f"(p < 5e-8){where}."),
    ]
    figures = [html.figure(partial(plots.plot_manhattan, scan), "The dashed line is p = 5e-8.", wide=True)]
    if scan["heterogeneity_p"].notna().any():
        if len(differing):
            gist = f"For {len(differing):,} the effect differs between the levels,"
            findings.append((gist, "which a linear GWAS cannot show."))
        else:
            findings.append(("No effect clearly differs between the levels.", "This test needs more individuals."))
        draw = partial(plots.plot_manhattan, scan, "heterogeneity")
        figures.append(html.figure(draw, "The test that the effect differs between the levels.", wide=True))
    pair = [
        html.figure(partial(plots.plot_qq, scan), "The p-values beside those of no effect."),
        html.figure(partial(plots.plot_hits, scan), "Approximate effects of the strongest features, with 95% bands."),
    ]
    body = [
        html.verdict(findings, bool(high)),
        html.facts(facts),
        *figures,
        html.side_by_side(pair),
        html.heading("The best feature of each region"),
        html.table(scan_hits(scan, _MOST_ROWS)),
    ]
    return html.page(f"Quantile association scan of {facts['Response']}", body)


def _trust(factors: list[float], high: bool) -> tuple[str, str]:
    if not factors:
        return "Inflation cannot be judged,", "because no feature is common enough."
    span = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (min(factors), max(factors))))
    detail = f"The genomic inflation factor is {span}; without any effect it is 1."
    if high:
        return "The p-values may be too small.", (
            f"{detail} Many true effects raise it, but so do relatives and ancestry. "
            "If you have not yet, allow for them with principal components or --loco. Confirm the hits in other data."
        )
    return "The p-values show no clear inflation.", detail
